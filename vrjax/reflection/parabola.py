"""The parabola's closed forms, in the units d/2, τ and θ_c.

Within an interval y'' = k ∓ y for −1 < y < 1, where k = R_c/R. Counted outwards from the turning point,
the particle crosses plane n at the speed sₙ = √(s_min² + 4k(ν + n)). Between two planes it is deflected by
4k (g(w) − w), in and out together, where w = 2/(sₙ + sₙ₊₁) and g is arctan for a positive charge and artanh
for a negative one. These are the terms of the paper's sums with the straight flight taken out, so nothing
large cancels and the sum converges.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.numerics import at_least, epsilon, gauss_legendre, in_float32, safe_sqrt
from vrjax.core.special import arctan2, horner

DIRECT_TERMS = 8
# Euler–Maclaurin through the seventh derivative, as central differences of the first.
_SLOPE_STENCIL = (
    -np.array([0, 0, 0, 1, 0, 0, 0]) / 12
    + np.array([0, 0, 1, -2, 1, 0, 0]) / 720
    - np.array([0, 1, -4, 6, -4, 1, 0]) * (1 / 8640 + 1 / 30240)
    + np.array([1, -6, 15, -20, 15, -6, 1]) * (1 / 64800 + 1 / 181440 + 1 / 1209600)
).tolist()


class Parabola(NamedTuple):
    """One bending and one charge. A `level` is ν + n, with ν measured at the last barrier or plane crossed."""

    k: Array
    sign: int

    def mean(self) -> Array:
        """−(π/2)(1 − k)² or −(1 − k + k ln k), and zero for k ≥ 1."""
        k = jnp.where(self.k < 1, self.k, 1.0)
        return -np.pi / 2 * (1 - k) ** 2 if self.sign > 0 else -(1 - k + k * jnp.log(k))

    def pockets(self) -> tuple[Array, Array, Array]:
        """Nodes in periods, weights, and the speeds on the rim of the pocket. A plane lies at x = 0."""
        k = jnp.where(self.k < 1, self.k, 1.0)
        t, weights = gauss_legendre(24)
        starts = jnp.stack([k - 1, 0 * k] if self.sign > 0 else [-((1 - jnp.sqrt(k)) ** 2) / 2, (1 - k) / 2])[:, None]
        spans = ((k - 1) / 2 if self.sign > 0 else 0.0) - starts
        x = starts + spans * t[None] ** 2
        if self.sign > 0:
            squared = (1 - k) ** 2 - (2 * x + 1 - k) ** 2
        else:
            squared = jnp.where(x < 0, (2 * x + 1 + k) ** 2 - 4 * k, (2 * x - 1 + k) ** 2)
        return x, jnp.abs(spans) * (2 * t * weights)[None], safe_sqrt(squared, 4 * epsilon())

    def breaks(self) -> Array:
        return jnp.array([0.0, 1.0])

    def angle(self, nu: Array) -> Array:
        """The thick-crystal angle."""
        return self.last_deflection(nu) + self.first_deflections(nu).sum(0) + self.tail(nu + DIRECT_TERMS)

    def angles(self, nu: Array) -> Array:
        return jax.vmap(self.angle)(nu)

    def fused_angle(self, nu: Array) -> Array:
        """The same with no axis for the terms: slower to compile, but one vectorised loop over many points."""
        speeds = [self.speed(nu + n) for n in range(DIRECT_TERMS + 5)]
        pairs = list(itertools.pairwise(speeds))
        if in_float32():
            # Each term must cancel its own straight flight, or strong bending loses a digit.
            near = sum(self._deflection(nu + n, *pairs[n]) for n in range(DIRECT_TERMS))
        else:
            times = sum(self._four_half_times(nu + n, pairs[n : n + 4]) for n in range(0, DIRECT_TERMS, 4))
            near = 4 * self.k * times - 2 * (speeds[DIRECT_TERMS] - speeds[0])  # 4k Σ w telescopes
        slopes = sum(c * self._slope(*pair) for c, pair in zip(_SLOPE_STENCIL, pairs[-7:], strict=True))
        tail = self._smooth_tail(nu + DIRECT_TERMS, *pairs[DIRECT_TERMS]) + slopes
        return self.last_deflection(nu) + near + tail

    def _four_half_times(self, level: Array, pairs: list[tuple[Array, Array]]) -> Array:
        """Σ g(w) over four intervals, as the argument or the logarithm of one product."""
        if self.sign > 0:
            x, y = jnp.add(*pairs[0]), jnp.full_like(level, 2.0)
            for inner, outer in pairs[1:]:
                x, y = x * (inner + outer) - 2 * y, y * (inner + outer) + 2 * x
            return arctan2(y, x)
        excess = self._growth(level, *pairs[0])
        for inner, outer in pairs[1:]:
            excess += (1 + excess) * (4 / at_least(inner + outer - 2, epsilon()))
        return jnp.log1p(excess) / 2

    def angle_at_public_nu(self, nu: Array) -> Array:
        """The same at the paper's ν, which for a negative charge refers to the inflection even if R < R_c."""
        if self.sign > 0:
            return self.fused_angle(nu)
        shifted = nu + (1 - self.k) ** 2 / (4 * self.k)
        angle = self.fused_angle(jnp.where(self.k > 1, shifted - jnp.floor(shifted), nu))
        return jnp.where((self.k < 1) & ((nu == 0) | (nu == 1)), jnp.inf, angle)

    def speed(self, level: Array) -> Array:
        """The speed at a plane."""
        least = 0.0 if self.sign > 0 else at_least(1 - self.k, 0.0) ** 2
        return safe_sqrt(least + 4 * self.k * level)

    def excess_speed(self, level: Array, speed: Array) -> Array:
        """For a negative charge, speed − (1 − k) without cancellation: it vanishes on the orbiting path."""
        level = at_least(level, epsilon() ** 2)
        return jnp.where(
            self.k < 1, 4 * self.k * level / (speed + jnp.abs(1 - self.k) + epsilon() ** 2), speed + self.k - 1
        )

    def _half_time(self, level: Array, inner: Array, outer: Array) -> Array:
        """g(w): half the time from one plane to the next."""
        if self.sign > 0:
            return arctan2(jnp.full_like(inner, 2.0), inner + outer)
        return jnp.log1p(self._growth(level, inner, outer)) / 2

    def _growth(self, level: Array, inner: Array, outer: Array) -> Array:
        """For a negative charge, exp(2g) − 1."""
        k = self.k
        ratio = jnp.where(k < 1, 1 + (inner + 1 - k) / (outer + 1 + k), 1.0)
        gap = jnp.where(k < 1, self.excess_speed(level, inner) * ratio, inner + outer - 2)
        return 4 / at_least(gap, epsilon() ** 2)

    def last_time(self, nu: Array) -> Array:
        """The time from the last plane to the turning point."""
        k = self.k
        speed = self.speed(nu)
        if self.sign > 0:
            return arctan2(speed, jnp.where((speed == 0) & (k == 1), 1.0, k - 1))
        return jnp.log1p(2 * speed * (1 + k + speed) / self.last_amplitude_squared(nu)) / 2

    def last_amplitude_squared(self, nu: Array) -> Array:
        """For a negative charge, (y + k)² at the turning point."""
        return at_least(4 * self.k * (1 - nu) + at_least(self.k - 1, 0.0) ** 2, epsilon() ** 2)

    def last_deflection(self, nu: Array) -> Array:
        return 2 * (self.k * self.last_time(nu) - self.speed(nu))

    def first_deflections(self, nu: Array) -> Array:
        """The deflections in the intervals nearest to the turning point, along a new first axis."""
        levels = nu + np.arange(DIRECT_TERMS + 1.0)
        speeds = self.speed(levels)
        return self._deflection(levels[:-1], speeds[:-1], speeds[1:])

    def _deflection(self, level: Array, inner: Array, outer: Array) -> Array:
        return 4 * self.k * (self._half_time(level, inner, outer) - 2 / (inner + outer))

    def tail(self, level: Array) -> Array:
        """The sum of the deflections from `level` outwards, by Euler–Maclaurin. It needs level ≥ DIRECT_TERMS."""
        speeds = self.speed(level + np.arange(-3.0, 5.0))
        slopes = self._slope(speeds[:-1], speeds[1:]) * np.array(_SLOPE_STENCIL)
        return self._smooth_tail(level, speeds[3], speeds[4]) + slopes.sum(0)

    def _slope(self, inner: Array, outer: Array) -> Array:
        """The derivative of one interval's deflection by its level."""
        total = inner + outer
        return 64 * self.sign * self.k**2 / (total * (total**2 + 4 * self.sign) * inner * outer)

    def _smooth_tail(self, level: Array, inner: Array, outer: Array) -> Array:
        """The integral of the deflections from `level` on, and half of the first."""
        k = self.k
        q = self.sign
        w = 2 / (inner + outer)
        g = self._half_time(level, inner, outer)
        small = jnp.where(w < 0.2, w, 0.0)
        series = small**5 * horner([(-q) ** j / (2 * j + 5) for j in range(10)], small**2)
        fifth_order = jnp.where(w < 0.2, series, g - w + q * w**3 / 3)
        third_order = jnp.where(w < 0.2, series - q * w**3 / 3, g - w)
        integral = -third_order * (inner + outer) ** 2 / 4 - q * g - k**2 * (w**2 * third_order + q * fifth_order)
        return integral + 2 * k * third_order

    def deflection_within(self, nu: Array, plane: Array) -> Array:
        """The deflection between crossing plane number `plane` inwards and crossing it again outwards."""
        near = jnp.where(np.arange(DIRECT_TERMS) < plane, self.first_deflections(nu), 0.0).sum(0)
        far = self.tail(nu + DIRECT_TERMS) - self.tail(nu + at_least(plane, DIRECT_TERMS))
        return self.last_deflection(nu) + near + far
