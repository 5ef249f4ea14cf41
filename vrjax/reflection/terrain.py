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
    follow_root,
    gauss_legendre,
    in_float32,
    largest,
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
    tilt: Array
    barriers: Array  # pockets + 1 of them
    wells: Array  # one between each pair of barriers
    tops: Array  # U at the barriers
    has_barrier: Array
    nodes: int

    @classmethod
    def survey(cls, curve: Curve, turns: Array, tilt: Array, nodes: int) -> "Terrain":
        extrema, real = where_slope_is(curve, turns, tilt)
        count = extrema.shape[0]
        # The barrier that is highest before tilting is never hidden behind another.
        first = 1 + 2 * jnp.argmax(curve.value(extrema[1::2])) if count > 2 else 1
        order = first + np.arange(count + 1)
        points = extrema[order % count] + order // count
        barriers = points[::2]
        tops = curve.value(barriers) - tilt * barriers
        return cls(curve, tilt, barriers, points[1::2], tops, real[first], nodes)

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

        root = follow_root(above, self.curve.root(above, barriers, wells))
        return jnp.where(above(wells) >= 0, wells, jnp.where(above(barriers) <= 0, barriers, root))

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

    def _descend(self, starts: Array, wells: Array, head: Array) -> tuple[Array, Array]:
        """Weights and squared speeds from each start, where the squared speed is `head`, down to its well.

        x − start = 2a sinh²(s/2) takes out a turning point's square root and a barrier's logarithm alike,
        if a is roughly the distance to the nearest other zero of the speed.
        """
        span = wells - starts
        top = self.height(starts)
        direction = jnp.sign(span)
        drop = at_least(top - self.height(wells), epsilon())
        pull = jnp.abs(self.curve.slope(starts + direction * _NUDGE * epsilon()) - self.tilt) * jnp.abs(span)
        scale = jnp.where(head > 0, head / (pull + jnp.sqrt(4 * head * drop) + epsilon()), pull / (4 * drop))
        scale = lax.stop_gradient(clamp(scale, epsilon() ** 0.75, 1.0))[:, None]

        t, rule = gauss_legendre(self.nodes)
        t_max = jnp.arcsinh(lax.rsqrt(2 * scale))
        growth = jnp.expm1(t_max * t[None])
        sinh = growth * (growth + 2) / (2 * (growth + 1))
        offsets = span[:, None] * 2 * scale * sinh**2
        weights = jnp.abs(span)[:, None] * 4 * scale * sinh * (growth + 1 - sinh) * t_max * rule[None]

        fall = top[:, None] - self.height(starts[:, None] + offsets)
        if in_float32():
            # Near the start that difference is all rounding, so integrate the force instead.
            inside = (starts + direction * _NUDGE * epsilon())[:, None]
            force = sum(self.tilt - self.curve.slope(inside + offsets * f) for f in gauss_legendre(2)[0].tolist()) / 2
            fall = jnp.where(jnp.abs(offsets) < _NEAR_START, force * offsets, fall)
        return weights, at_least(head[:, None] + fall, epsilon() ** 2 if in_float32() else epsilon())

    def angle(self, nu: Array) -> Array:
        """tilt · Σ ∫ dx/√(E − U) over the periods, less the straight flight. ν = (E − U at the last top)/tilt.

        Summed over the whole periods at fixed x, that is a Hurwitz zeta function.
        """
        nu = clamp(nu, epsilon() ** 2, 1.0)
        count = self.wells.shape[0]
        tilt = self.tilt
        tops = self.tops
        energy = tops[-1] + tilt * nu
        heads = jnp.concatenate([tops[-1] - tops[:-1], tops[-1] - tops[1:]]) + tilt * nu
        barriers = jnp.concatenate([self.barriers[:-1], self.barriers[1:]])
        turning = jnp.concatenate([self.shore(self.barriers[:-1], self.wells, energy), self.barriers[1:]])
        whole_heads = jnp.concatenate([tops[0] - tops[:-1], tops[0] - tops[1:]]) + tilt * nu

        weights, squared = self._descend(
            jnp.concatenate([turning, barriers]),
            jnp.tile(self.wells, 4),
            jnp.concatenate([at_least(heads, 0.0), whole_heads]),
        )
        times = (weights * lax.rsqrt(squared)).sum(1)
        reached = jnp.concatenate([jnp.tile(self.rims() <= energy, 2), jnp.ones(2 * count, bool)])
        further = weights[2 * count :] * hurwitz_zeta(0.5, 1 + squared[2 * count :] / tilt)
        return tilt * jnp.where(reached, times, 0.0).sum() + jnp.sqrt(tilt) * further.sum()

    def angle_at_public_nu(self, nu: Array) -> Array:
        """The same, but infinite where the particle comes to rest on a rounded top."""
        step = epsilon() ** 0.5
        jump = self.curve.slope(self.barriers[0] - step) - self.curve.slope(self.barriers[0] + step)
        orbits = self.has_barrier & (jump < _SHARPEST_ROUNDED_TOP * step) & ((nu == 0) | (nu == 1))
        return jnp.where(orbits, jnp.inf, self.angle(nu))
