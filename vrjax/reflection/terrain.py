"""The engine for any periodic potential: one period of U(x) = u(x) − tilt·x.

x is in periods, and U and the squared speed are in one energy unit. The particle comes from large x. The
period is cut at its barriers and wells into pieces on which U is monotonic, so each integrand is at its
steepest at one known end, and the nodes crowd there.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core.numerics import (
    at_least,
    clamp,
    epsilon,
    gauss_legendre,
    in_float32,
    inverse_root,
    largest,
    look_up,
    reciprocal,
    safe_sqrt,
)
from vrjax.core.special import hurwitz_zeta
from vrjax.potentials.curve import Curve, where_slope_is

_NUDGE = 8  # rounding errors: far enough from a corner to be on one side of it
_NEAR_START = 0.02  # periods, within which two-point Gauss integrates the force to float32's precision
_SHARPEST_ROUNDED_TOP = 2000  # a slope that changes faster than this, per period, marks a corner


def bank_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """x = t² takes out the root at a pocket's end. What is left is smoother than a time, and needs fewer nodes."""
    t, weights = gauss_legendre(nodes * 3 // 4)
    return t**2, 2 * t * weights


class Terrain(NamedTuple):
    """One period, from its highest barrier to the same barrier a period on."""

    curve: Curve
    fixed: Curve  # the same with no gradient, for placing the nodes
    tilt: Array
    barriers: Array  # pockets + 1 of them
    wells: Array  # one between each pair of barriers
    tops: Array  # U at the barriers
    has_barrier: Array
    nodes: int

    @classmethod
    def survey(cls, curve: Curve, fixed: Curve, turns: Array, tilt: Array, nodes: int) -> "Terrain":
        extrema, real = where_slope_is(curve, turns, tilt)
        count = extrema.shape[0]
        # The barrier that is highest before tilting is never hidden behind another.
        if count > 2:
            first = 1 + 2 * jnp.argmax(fixed.value(lax.stop_gradient(extrema[1::2])))
            order = first + np.arange(count + 1)
            points = extrema[order % count] + order // count
            barriers, wells, has_barrier = points[::2], points[1::2], real[first]
        else:
            well, barrier = jnp.split(extrema, 2)
            barriers, wells, has_barrier = barrier + np.arange(2), well + 1, real[1]
        return cls(curve, fixed, tilt, barriers, wells, curve.value(barriers) - tilt * barriers, has_barrier, nodes)

    def _fixed_height(self, x: Array) -> Array:
        x, tilt = lax.stop_gradient((x, self.tilt))
        return self.fixed.value(x) - tilt * x

    def height(self, x: Array) -> Array:
        return self.curve.value(x) - self.tilt * x

    def rims(self) -> Array:
        """W: for each well, the highest barrier on the side that the particle comes from."""
        count = self.wells.shape[0]
        return largest(jnp.where(np.triu(np.ones((count, count), bool)), self.tops[None, 1:], -jnp.inf))

    def shore(self, barriers: Array, wells: Array, level: Array) -> Array:
        """Where U falls to `level` on the way from each barrier to its well, or the end that is nearer to it."""

        def above(x: Array) -> Array:
            return self.height(x) - level

        root = self.curve.root(above, barriers, wells)
        at_barriers, at_wells = self._fixed_height(jnp.stack([barriers, wells]))
        return jnp.where(at_wells >= level, wells, jnp.where(at_barriers <= level, barriers, root))

    def banks(self) -> tuple[Array, Array, Array]:
        """For each side of each pocket: where it starts, the way from there to its well, and the rim's height."""
        rims = self.rims()
        starts = jnp.concatenate([self.shore(self.barriers[:-1], self.wells, rims), self.barriers[1:]])
        return starts, jnp.tile(self.wells, 2) - starts, jnp.tile(rims, 2)

    def pockets(self) -> tuple[Array, Array, Array]:
        """Nodes, weights and the speeds √(W − U) on the rim of the pockets."""
        (starts, spans, rims) = self.banks()
        (places, weights) = bank_rule(self.nodes)
        x = starts[:, None] + spans[:, None] * places[None]
        return x, jnp.abs(spans)[:, None] * weights[None], safe_sqrt(rims[:, None] - self.height(x), 4 * epsilon())

    def breaks(self) -> Array:
        """The values of ν at which the particle grazes a barrier, with 0 and 1."""
        inner = jnp.sort(clamp((self.tops[1:-1] - self.tops[-1]) / self.tilt, 0.0, 1.0))
        return jnp.concatenate([jnp.zeros(1), inner, jnp.ones(1)])

    def _nodes(self, starts: Array, wells: Array, head: Array) -> tuple[Array, Array, Array]:
        """U at each start, and nodes and weights as shares of the way from there to its well, all with no gradient.

        x − start = 2a sinh²(s/2) takes out a turning point's square root and a barrier's logarithm alike,
        if a is roughly the distance to the nearest other zero of the speed. Its square is `head` at the start.
        """
        starts, wells, head, tilt = lax.stop_gradient((starts, wells, head, self.tilt))
        span = wells - starts
        top = self._fixed_height(starts)
        drop = at_least(top - self._fixed_height(wells), epsilon())
        pull = jnp.abs((self.fixed.slope(starts + jnp.sign(span) * _NUDGE * epsilon()) - tilt) * span)
        scale = jnp.where(head > 0, head, pull) / jnp.where(
            head > 0, pull + jnp.sqrt(4 * head * drop) + epsilon(), 4 * drop
        )
        scale = clamp(scale, epsilon() ** 0.75, 1.0)[:, None]

        t, rule = gauss_legendre(self.nodes)
        t_max = jnp.log((1 + jnp.sqrt(1 + 2 * scale)) * lax.rsqrt(2 * scale))  # where 2a sinh² is 1
        growth = jnp.expm1(t_max * t[None])
        sinh = growth * (growth + 2) / (2 * (growth + 1))
        return top, 2 * scale * sinh**2, 4 * scale * sinh * (growth + 1 - sinh) * t_max * rule[None]

    def _descend(self, starts: Array, wells: Array, head: Array, energy: Array) -> tuple[Array, Array]:
        """Weights and squared speeds from each start down to its well. There they are `head`, or `energy` less U."""
        top, places, weights = self._nodes(starts, wells, head)
        span = (wells - starts)[:, None]
        offsets = span * places
        # The values count from the start, which keeps their digits. The derivatives count from the energy.
        change = energy - lax.stop_gradient(energy)
        squared = (lax.stop_gradient(head) + change)[:, None] + (top[:, None] - self.height(starts[:, None] + offsets))
        if in_float32():
            # Near the start that difference is all rounding, so integrate the force instead.
            inside = starts[:, None] + jnp.sign(span) * _NUDGE * epsilon()
            force = sum(self.tilt - self.curve.slope(inside + offsets * f) for f in gauss_legendre(2)[0].tolist()) / 2
            squared = jnp.where(jnp.abs(offsets) < _NEAR_START, head[:, None] + force * offsets, squared)
        return jnp.abs(span) * weights, at_least(squared, epsilon() ** 2 if in_float32() else epsilon())

    def angle(self, nu: Array) -> Array:
        """tilt · Σ ∫ dx/√(E − U) over the periods, less the straight flight. ν = (E − U at the last top)/tilt.

        Summed over the whole periods at fixed x, that is a Hurwitz zeta function.
        """
        count = self.wells.shape[0]
        tilt = self.tilt
        step = tilt * clamp(nu, epsilon() ** 2, 1.0)
        # The pieces run from each barrier to the wells on either side: in the last period, and in the whole ones.
        sides = np.tile(np.append(np.arange(count), np.arange(1, count + 1)), 2)
        is_whole = np.arange(4 * count) >= 2 * count
        # Each has the energy of `step` above a last top, and starts at its own.
        last_tops, own_tops = jnp.unstack(look_up(self.tops, np.stack([np.where(is_whole, 0, count), sides])))
        energy = self.tops[-1] + step
        turning = self.shore(self.barriers[:-1], self.wells, energy)
        starts = jnp.concatenate([turning, look_up(self.barriers, sides[count:])])
        heads, energies = at_least(last_tops - own_tops + step, 0.0), last_tops + step
        weights, squared = self._descend(starts, jnp.tile(self.wells, 4), heads, energies)

        is_reached = is_whole | jnp.tile(self.rims() <= energy, 4)
        times = (weights * inverse_root(squared)).sum(1)
        further = weights[2 * count :] * hurwitz_zeta(0.5, 1 + squared[2 * count :] * reciprocal(tilt))
        return tilt * (jnp.where(is_reached, times, 0.0).sum() + inverse_root(tilt) * further.sum())

    def angle_at_public_nu(self, nu: Array) -> Array:
        """The same, but infinite where the particle comes to rest on a rounded top."""
        step = epsilon() ** 0.5
        jump = self.curve.slope(self.barriers[0] - step) - self.curve.slope(self.barriers[0] + step)
        orbits = self.has_barrier & (jump < _SHARPEST_ROUNDED_TOP * step) & ((nu == 0) | (nu == 1))
        return jnp.where(orbits, jnp.inf, self.angle(nu))
