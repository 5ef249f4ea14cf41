"""The engine for any periodic potential: one period of U(x) = u(x) − tilt·x.

x is in periods, and U and the squared speed are in one energy unit. The particle comes from large x. The
period is cut at its barriers and wells into pieces on which U is monotonic, so each integrand is at its
steepest at one known end, and the nodes crowd there.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core.lean import inverse_root, look_up, stored
from vrjax.core.numerics import at_least, clamp, epsilon, gauss_legendre, in_float32, largest, safe_sqrt
from vrjax.core.pytree import Real
from vrjax.core.roots import implicit_root
from vrjax.core.special import hurwitz_zeta
from vrjax.potentials.curve import Curve, where_slope_is

_NUDGE = 8  # rounding errors: far enough from a corner to be on one side of it
_NEAR_START = 0.02  # periods, within which two-point Gauss integrates the force to float32's precision
_SHARPEST_ROUNDED_TOP = 2000  # a slope that changes faster than this, per period, marks a corner


def bank_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """x = t² takes out the root at a pocket's end. What is left is smoother than a time, and needs fewer nodes."""
    t, weights = gauss_legendre(nodes * 3 // 4)
    return t**2, 2 * t * weights


class _Pieces(NamedTuple):
    """Each runs from a barrier down to a well. Arrays have axes for the piece, ν and the node.

    There are four for each pocket: from the barrier before it and from the one after, in the last period and then in
    a whole one. Those of one kind lie together. They come first, since XLA unrolls a short inner axis.
    """

    kinds: np.ndarray
    barriers: Array
    wells: Array
    tops: Array  # U at the barriers
    bottoms: Array
    last_tops: Array  # U at the barrier from which the energy counts


class Terrain(NamedTuple):
    """One period, from its highest barrier to the same barrier a period on."""

    curve: Curve
    fixed: Curve  # the same with no gradient, for placing the nodes
    tilt: Array
    points: Array  # barriers, with a well between each pair
    heights: Array  # U at them
    has_barrier: Array
    nodes: int

    @classmethod
    def survey(cls, curve: Curve, fixed: Curve, turns: Array, tilt: Array, nodes: int) -> "Terrain":
        extrema, real = where_slope_is(curve, turns, tilt)
        count = extrema.shape[0]
        # The barrier that is highest before tilting is never hidden behind another.
        first = 1 + 2 * jnp.argmax(fixed.value(lax.stop_gradient(extrema[1::2]))) if count > 2 else 1
        points = stored(lax.dynamic_slice(jnp.concatenate([extrema, extrema + 1]), [first], [count + 1]))
        return cls(curve, fixed, tilt, points, curve.value(points) - tilt * points, real[first], nodes)

    def height(self, x: Array) -> Array:
        return self.curve.value(x) - self.tilt * x

    def rims(self) -> Array:
        """W: for each well, the highest barrier on the side that the particle comes from."""
        tops = self.heights[2::2]
        return largest(jnp.where(np.tri(tops.size, dtype=bool).T, tops[None], -jnp.inf)) if tops.size > 1 else tops

    def _turning_points(self, barriers: Array, wells: Array, level: Array) -> Array:
        """Where U falls to `level` on the way from each barrier to its well, if it does."""

        def above(x: Array) -> Array:
            return self.height(x) - level

        return implicit_root(above, level.shape, lambda: self.curve.root(above, barriers, wells, level.shape))

    def banks(self) -> tuple[Array, Array, Array]:
        """For each side of each pocket: where it starts, the way from there to its well, and the rim's height."""
        rims, barriers, wells = self.rims(), self.points[::2], self.points[1::2]
        shores = jnp.where(self.heights[:-1:2] <= rims, barriers[:-1], self._turning_points(barriers[:-1], wells, rims))
        starts = jnp.concatenate([jnp.where(self.heights[1::2] >= rims, wells, shores), barriers[1:]])
        return starts, jnp.tile(wells, 2) - starts, jnp.tile(rims, 2)

    def pockets(self) -> tuple[Array, Array, Array]:
        """Nodes, weights and the speeds √(W − U) on the rim of the pockets."""
        (starts, spans, rims) = self.banks()
        (places, weights) = bank_rule(self.nodes)
        x = starts[:, None] + spans[:, None] * places[None]
        return x, jnp.abs(spans)[:, None] * weights[None], safe_sqrt(rims[:, None] - self.height(x), 4 * epsilon())

    def breaks(self) -> Real:
        """The values of ν at which the particle grazes a barrier, with 0 and 1."""
        if self.points.size == 3:
            return np.array([0.0, 1.0])
        inner = jnp.sort(clamp((self.heights[2:-1:2] - self.heights[-1]) / self.tilt, 0.0, 1.0))
        return jnp.concatenate([jnp.zeros(1), inner, jnp.ones(1)])

    def _nodes(self, starts: Array, span: Array, bottoms: Array, head: Array) -> tuple[Array, Array, Array]:
        """U at each start, and nodes and weights as shares of the way from there to its well, all with no gradient.

        x − start = 2a sinh²(s/2) takes out a turning point's square root and a barrier's logarithm alike,
        if a is roughly the distance to the nearest other zero of the speed. Its square is `head` at the start.
        """
        starts, span, bottoms, head, tilt = lax.stop_gradient((starts, span, bottoms, head, self.tilt))
        top = self.fixed.value(starts) - tilt * starts
        drop = at_least(top - bottoms, epsilon())
        pull = jnp.abs((self.fixed.slope(starts + jnp.sign(span) * (_NUDGE * epsilon())) - tilt) * span)
        below = jnp.where(head > 0, pull + jnp.sqrt(4 * head * drop) + epsilon(), 4 * drop)
        twice = 2 * clamp(jnp.where(head > 0, head, pull) / below, epsilon() ** 0.75, 1.0)  # 2a

        t, rule = (np.reshape(each, (1, 1, -1)) for each in gauss_legendre(self.nodes))
        t_max = jnp.log((1 + jnp.sqrt(1 + twice)) * lax.rsqrt(twice))  # where 2a sinh² is 1
        growth = jnp.expm1(t_max * t)
        sinh = growth * (growth + 2) / (2 * (growth + 1))
        return top, twice * sinh**2, 2 * twice * t_max * rule * sinh * (growth + 1 - sinh)

    def _pieces(self) -> _Pieces:
        size = self.points.size
        kinds, pockets = np.indices((4, size // 2)).reshape(2, -1, 1, 1)
        wells = 2 * pockets + 1
        barriers = wells + 2 * (kinds % 2) - 1
        places = np.stack([barriers, wells, size + barriers, size + wells, np.where(kinds < 2, 2 * size - 1, size)])
        return _Pieces(kinds, *jnp.unstack(look_up(jnp.concatenate([self.points, self.heights]), places)))

    def _descend(self, pieces: _Pieces, step: Array) -> tuple[Array, Array]:
        """Weights and squared speeds along the pieces, for an energy that lies `step` above their last tops."""
        energies, heads = pieces.last_tops + step, at_least(pieces.last_tops - pieces.tops + step, 0.0)
        first = np.s_[: self.points.size // 2]
        turning = self._turning_points(pieces.barriers[first], pieces.wells[first], energies[first])
        is_turning = (pieces.kinds == 0) & (pieces.tops > energies)
        starts = stored(jnp.where(is_turning, jnp.concatenate([turning] * 4), pieces.barriers))
        span = pieces.wells - starts
        top, places, weights = self._nodes(starts, span, pieces.bottoms, heads)
        offsets = span * places
        # The values count from the start, which keeps their digits. The derivatives count from the energy.
        squared = lax.stop_gradient(heads) + (energies - lax.stop_gradient(energies))
        squared += top - self.height(stored(starts + offsets))
        if in_float32():
            # Near the start that difference is all rounding, so integrate the force instead.
            inside = starts + jnp.sign(span) * _NUDGE * epsilon()
            force = sum(self.tilt - self.curve.slope(inside + offsets * f) for f in gauss_legendre(2)[0].tolist()) / 2
            squared = jnp.where(jnp.abs(offsets) < _NEAR_START, heads + force * offsets, squared)
        is_reached = (pieces.kinds >= 2) | (jnp.tile(self.rims(), 4)[:, None, None] <= energies)
        least = epsilon() ** 2 if in_float32() else epsilon()
        return stored(jnp.where(is_reached, jnp.abs(span) * weights, 0.0)), at_least(squared, least)

    def angles(self, nu: Array) -> Array:
        """tilt · Σ ∫ dx/√(E − U) over the periods, less the straight flight. ν = (E − U at the last top)/tilt.

        Summed over the whole periods at fixed x, that is a Hurwitz zeta function.
        """
        # With a tilt for each ν, a gradient sums over them once.
        tilt = jnp.broadcast_to(self.tilt, (1, nu.size, 1))
        step = tilt * clamp(nu, epsilon() ** 2, 1.0)[None, :, None]
        weights, squared = self._replace(tilt=tilt)._descend(self._pieces(), step)
        per_root, whole = inverse_root(tilt), np.s_[self.points.size - 1 :]
        further = weights[whole] * hurwitz_zeta(0.5, 1 + squared[whole] * per_root**2)
        times, further = (each.sum((0, 2), keepdims=True) for each in (weights * inverse_root(squared), further))
        return (tilt * (times + per_root * further)).ravel()

    def angle_at_public_nu(self, nu: Array) -> Array:
        """The same, but infinite where the particle comes to rest on a rounded top."""
        step = epsilon() ** 0.5
        jump = self.curve.slope(self.points[0] - step) - self.curve.slope(self.points[0] + step)
        orbits = self.has_barrier & (jump < _SHARPEST_ROUNDED_TOP * step) & ((nu == 0) | (nu == 1))
        return jnp.where(orbits, jnp.inf, self.angles(nu[None])[0])
