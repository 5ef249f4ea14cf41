"""An atomic potential's V₀ and F_max as smooth functions of its smoothing u, and the way back.

At a scale of 1, V₀ = V₁(u) and F_max = F₁(u). The ratio F₁/V₁ falls as u grows, so it fixes u, and V₀ then fixes the
scale. Splines stand for these functions, so that a fit in V₀ and F_max searches for no extremum.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.numerics import clamp
from vrjax.core.pytree import Real
from vrjax.units import GeV, angstrom

_KNOTS = 160
_POINTS = 16384  # of the period
_LEAST_FALL = 1e-3  # of ln(F₁/V₁) for each unit of ln u. Below it the well is a sinusoid, and the ratio says nothing


class Spline(NamedTuple):
    knots: np.ndarray
    coefficients: np.ndarray  # (4, pieces), from the cube down

    @classmethod
    def through(cls, x: np.ndarray, y: np.ndarray) -> "Spline":
        from scipy.interpolate import CubicSpline

        order = np.argsort(x)
        return cls(x[order], CubicSpline(x[order], y[order]).c)

    def __call__(self, x: Real) -> Array:
        """Constant beyond its ends."""
        x = clamp(x, self.knots[0], self.knots[-1])
        piece = (x[..., None] >= jnp.expand_dims(self.knots[1:-1], range(x.ndim))).sum(-1)
        t = x - jnp.asarray(self.knots)[piece]
        cube, square, slope, value = jnp.asarray(self.coefficients)[:, piece]
        return value + t * (slope + t * (square + t * cube))


class Strengths(NamedTuple):
    """The variance u² is in Å², V₁ in eV, and F₁ in GeV/m."""

    log_depth: Spline  # by the variance
    log_force: Spline
    variance: Spline  # by ln(F₁/V₁)

    @classmethod
    def of(cls, spectrum: Callable[[float], np.ndarray], spacing: float, least: float, most: float) -> "Strengths":
        """`spectrum` gives the Fourier coefficients at a variance. The amplitude runs from `least` to `most` metres."""
        offset = 1e-3 * (least == 0)
        variances = np.geomspace((least / angstrom) ** 2 + offset, (most / angstrom) ** 2 + offset, _KNOTS) - offset
        series = np.array([spectrum(each) for each in variances]) * _POINTS
        values = np.fft.irfft(series, _POINTS)
        slopes = np.fft.irfft(series * (2j * np.pi / spacing * np.arange(series.shape[1]))[None], _POINTS)
        depths, forces = np.log(_summit(values) + _summit(-values)), np.log(_summit(np.abs(slopes)) / GeV)
        ratios = forces - depths
        falls = -np.diff(ratios) / np.diff(variances) * 2 * variances[1:] > _LEAST_FALL
        last = np.argmax(falls) + np.argmin(np.append(falls[np.argmax(falls) :], False))
        inverse = Spline.through(ratios[: last + 1], variances[: last + 1])
        return cls(Spline.through(variances, depths), Spline.through(variances, forces), inverse)

    @property
    def ratios(self) -> tuple[float, float]:
        """The least and the greatest F_max/V₀, per metre."""
        low, high = GeV * np.exp(self.variance.knots[[0, -1]])
        return float(low), float(high)

    def amplitude(self, depth: Real, max_force: Real) -> Array:
        variance = self.variance(jnp.log(max_force * (1 / GeV) / depth))
        return jnp.sqrt(clamp(variance, self.log_depth.knots[0] + 1e-12, self.log_depth.knots[-1])) * angstrom

    def scale(self, name: str, value: Real, amplitude: Real) -> Array:
        """That gives the depth or the max_force this value."""
        variance = jnp.square(amplitude * (1 / angstrom))
        if name == "depth":
            return value * jnp.exp(-self.log_depth(variance))
        return value * (1 / GeV) * jnp.exp(-self.log_force(variance))


def _summit(rows: np.ndarray) -> np.ndarray:
    """The top of the parabola through each periodic row's largest value and its neighbours."""
    at = rows.argmax(1)[:, None] + np.array([[-1, 0, 1]])
    before, middle, after = np.take_along_axis(rows, at % rows.shape[1], 1).T
    return middle + (after - before) ** 2 / (8 * (2 * middle - before - after) + 1e-300)
