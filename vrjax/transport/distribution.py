"""A distribution of angles that is held as its Fourier series: its shares below any angle, and its peak."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.numerics import at_least, clamp, normal_cdf, normal_pdf, safe_sqrt
from vrjax.core.pytree import Node, Real, static
from vrjax.transport.grid import Grid, harmonics, shift

_WAVES_AT_ONCE = 1 << 20  # edges times wavenumbers
_PEAK_BINS = 24
_PEAK_ITERATIONS = 40
_MOMENT_BINS = 64


def never_falling(below: Real) -> Array:
    """Ringing makes a distribution function fall here and there. The mean of its two envelopes does not.

    That moves a share only to its neighbours. Cutting off the negative bins would move the mean.
    """
    axis, last = below.ndim - 1, below.shape[-1] - 1
    fixed = jax.lax.stop_gradient(below)
    highest, lowest = jax.lax.cummax(fixed, axis), jax.lax.cummin(fixed, axis, reverse=True)
    rising = (highest + lowest) / 2
    # The slopes come from look-ups, which compile far faster than those of a running maximum. XLA may compute
    # `below` twice and round it differently, so the places are not found by an exact comparison.
    rounding = 16 * jnp.finfo(below.dtype).eps
    places = jax.lax.broadcasted_iota(np.int32, below.shape, axis)
    of_highest = jax.lax.cummax(jnp.where(fixed >= highest - rounding, places, 0), axis)
    of_lowest = jax.lax.cummin(jnp.where(fixed <= lowest + rounding, places, last), axis, reverse=True)
    slopes = jnp.take_along_axis((below - fixed)[None], jnp.stack([of_highest, of_lowest]), -1).mean(0)
    first = below[..., :1]
    end = at_least(below[..., -1:], first)
    return jnp.concatenate([first, clamp((rising + slopes)[..., 1:-1], first, end), end], -1)


class Gaussian(NamedTuple):
    centre: Array
    sigma: Array


class Distribution(Node):
    """`spectrum` is Σ p(φ) exp(−iκφ) along its last axis, for φ in `unit`. Its methods take and give radians."""

    grid: Grid = static()
    spectrum: Array
    unit: Array

    @property
    def kappa(self) -> np.ndarray:
        return self.grid.wavenumbers(self.grid.far_cells)[: self.spectrum.shape[-1]]

    @property
    def ends(self) -> tuple[float, float]:
        return self.grid.ends

    def _scaled(self, angles: Real) -> Array:
        return clamp(angles, -1.0, 1.0) * 1e6 / (self.unit * 1e6)

    def blurred(self, rms: Real) -> "Distribution":
        return self.replace(spectrum=self.spectrum * jnp.exp(-((self.kappa * self._scaled(rms)) ** 2) / 2))

    def below(self, edges: Real) -> Array:
        """The share below each edge: the series integrated term by term."""
        (low, high) = self.ends
        kappa = self.kappa[1:]
        terms = self.spectrum[..., 1:] * jnp.expand_dims(2j / (kappa * (low - high)), range(self.spectrum.ndim - 1))
        terms = jnp.stack([terms.real, -terms.imag], -2)
        at_low = jnp.tensordot(terms, np.stack([np.cos(kappa * low), np.sin(kappa * low)]))
        # `harmonics` works out a square number of them, and to cut off the rest would take a copy.
        count = (math.isqrt(kappa.size) + 1) ** 2
        terms = jnp.pad(terms, [(0, 0)] * (terms.ndim - 1) + [(1, count - 1 - kappa.size)])

        def at(edge: Array) -> Array:
            series = jnp.tensordot(terms, harmonics(kappa[0] * edge, count))
            return self.spectrum[..., 0].real * (edge - low) / (high - low) + (series - at_low)

        scaled = clamp(self._scaled(edges), low, high)
        at_once = max(_WAVES_AT_ONCE // kappa.size, 64)
        if scaled.size <= at_once:
            found = jax.vmap(at)(scaled)
        else:
            found = jax.lax.map(jax.checkpoint(at), scaled, batch_size=at_once)
        return jnp.moveaxis(found, 0, -1)

    def shares(self, edges: Real) -> Array:
        """In each bin. None is negative."""
        return jnp.diff(never_falling(self.below(edges)))

    def density(self) -> tuple[Real, Array]:
        """The centres of the far grid's cells, and the share in each."""
        cells = self.grid.far_cells
        low = self.ends[0]
        back = jnp.expand_dims(shift(self.kappa, -low), range(self.spectrum.ndim - 1))
        return (low + self.grid.cell * np.arange(cells)) * self.unit, jnp.fft.irfft(self.spectrum * back, cells)

    def mean(self) -> Array:
        angles, shares = self.density()
        return angles @ shares / shares.sum()

    def moments(self, low: Real, high: Real) -> Gaussian:
        """The mean and the rms between two angles."""
        edges = low + (high - low) * np.linspace(0, 1, _MOMENT_BINS + 1)
        shares = jnp.diff(self.below(edges))
        shares = shares / at_least(shares.sum(), 1e-12)
        centres = (np.arange(_MOMENT_BINS) + 0.5) / _MOMENT_BINS
        mean = shares @ centres
        return Gaussian(low + (high - low) * mean, (high - low) * safe_sqrt(shares @ (centres - mean) ** 2))

    def misfit(self, gaussian: Gaussian) -> Array:
        """The share of the entries within two sigma that would have to move for the Gaussian to fit."""
        z = np.linspace(-2, 2, _PEAK_BINS // 2 + 1)
        seen = jnp.diff(self.below(gaussian.centre + gaussian.sigma * z))
        expected = jnp.diff(normal_cdf(z))
        return jnp.abs(seen / seen.sum() - expected / expected.sum()).sum() / 2

    def peak(self, highest: Real = 1.0) -> Gaussian:
        """What `measure_peak` finds in very many entries: a χ² fit within two sigma of the highest peak below
        `highest`."""
        angles, shares = jax.lax.stop_gradient(self.density())
        shares = jnp.where(angles < highest, shares, 0.0)
        top = jnp.argmax(shares)
        cells = np.arange(shares.size)
        is_low = shares < shares[top] / 2
        left, right = (
            jnp.where(is_low & (cells < top), cells, 0).max(),
            jnp.where(is_low & (cells > top), cells, cells.size).min(),
        )
        z = np.linspace(-2, 2, _PEAK_BINS + 1)
        gaussian = jnp.diff(normal_cdf(z))
        slopes = jnp.stack([gaussian, -jnp.diff(normal_pdf(z)), -jnp.diff(z * normal_pdf(z))])

        def refine(now: Gaussian, _: None) -> tuple[Gaussian, None]:
            """Gauss–Newton in the area, the centre and ln sigma, with the bins moving along.

            On a skewed peak the moving bins overshoot, and whole steps would swing for ever. Half ones converge.
            """
            seen = at_least(jnp.diff(self.below((now.centre + now.sigma * z) * self.unit)), 1e-9)
            area, moved, widened = jnp.linalg.solve(slopes / seen[None] @ slopes.T, slopes.sum(1))
            return Gaussian(
                now.centre + now.sigma * clamp(moved / area / 2, -0.5, 0.5),
                now.sigma * jnp.exp(clamp(widened / area / 2, -0.3, 0.3)),
            ), None

        start = Gaussian(self.ends[0] + self.grid.cell * (left + right) / 2.0, self.grid.cell * (right - left) / 2.355)
        found, _ = jax.lax.scan(
            refine, jax.tree.map(lambda each: jnp.asarray(each, float), start), length=_PEAK_ITERATIONS
        )
        return Gaussian(found.centre * self.unit, found.sigma * self.unit)
