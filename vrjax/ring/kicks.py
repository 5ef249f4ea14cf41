"""The crystal as a matrix along Q: the chance that a particle in each cell leaves in each other cell."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.fourier import irfft
from vrjax.core.numerics import at_least, clamp, cubic_weights, normal_cdf
from vrjax.core.pytree import Real
from vrjax.crystal import Crystal
from vrjax.scattering.amorphous import collision_lengths, scattering_angle
from vrjax.scattering.nuclear import NuclearScattering
from vrjax.transport.detector import Detector
from vrjax.transport.distribution import Distribution
from vrjax.transport.grid import Grid
from vrjax.transport.kernels import Effects
from vrjax.transport.maps import observe
from vrjax.transport.methods import equation_of
from vrjax.transport.profile import finished
from vrjax.transport.response import Response
from vrjax.transport.scales import per_angle
from vrjax.units import GeV

_POINTS_PER_CELL = 2
_NUCLEAR_NODES = 256
_MOST_SHARPENING = 0.5
# In squared cells, for each pass. Each move between a place and its cell adds 1/12: three times in Q and twice in D.
_VARIANCE_OF_CELLS = 5 / 12
_NEAR = 1.5  # θ_c about alignment, and twice that about the bend, where the deflection changes with the incidence
_ROWS = (2, 4, 20, 5, 3, 10, 1)  # that are solved for, between the knots of `_knots`


class Cells(NamedTuple):
    """The edges of Q, in radians."""

    arriving: np.ndarray
    leaving: np.ndarray
    reached: slice  # the arriving cells that hold any particles

    @property
    def middles(self) -> np.ndarray:
        return (self.arriving[1:] + self.arriving[:-1]) / 2

    @property
    def centres(self) -> np.ndarray:
        return self.middles[self.reached]


class _Deflections(NamedTuple):
    """For each arriving cell. Many cells, and many incidences, are blends of a few solved rows."""

    solved: Distribution
    weights: Array | None  # (cells, rows), or None if each cell has a row of its own

    def in_each_cell(self, of_rows: Array) -> Array:
        return of_rows if self.weights is None else self.weights @ of_rows


def _below(deflections: _Deflections, angles: Array) -> Array:
    """For each cell, the share below each of its own angles: Hermite's cubics through the integrated series."""
    seen = deflections.solved
    low, high = seen.ends
    count = _POINTS_PER_CELL * seen.grid.far_cells
    step, kappa = (high - low) / count, seen.kappa[None]
    series = seen.spectrum * np.exp(1j * kappa * low) * (kappa < kappa.max())
    density = deflections.in_each_cell(irfft(series, count))
    waves = deflections.in_each_cell(irfft(series * np.append(0, -1j / (seen.kappa[1:] * step))[None], count))
    places = clamp((angles / seen.unit - low) / step, 0.0, count - 1e-3)
    cells = places.astype(jnp.int32)
    t = places - cells
    mean = deflections.in_each_cell(series[:, :1].real) / count
    starts = np.arange(len(angles), dtype=np.int32)[:, None] * count
    ends = starts + cells, starts + jnp.where(cells < count - 1, cells + 1, 0)
    first, second = (waves.ravel().at[each].get(mode="promise_in_bounds", wrap_negative_indices=False) for each in ends)
    rise, fall = (
        density.ravel().at[each].get(mode="promise_in_bounds", wrap_negative_indices=False) - mean for each in ends
    )
    cubic = first + (second - first) * t * t * (3 - 2 * t) + t * (1 - t) * (rise * (1 - t) - fall * t)
    return mean * places + cubic - waves[:, :1]


def _nuclear_kicks(crystal: Crystal, beam: Beam, angles: np.ndarray) -> tuple[Array, Array]:
    """The elastic and diffractive collisions for each inelastic one, and the share of them below each angle."""
    rates, kicks = NuclearScattering.of(crystal.potential.material, beam, jnp).gaussians(jnp)
    widths = jnp.hypot(kicks / (beam.momentum * (1 / GeV)), scattering_angle(crystal, beam))
    # On a table in asinh, since the matrix has far more angles than the curve has detail.
    scale = np.abs(angles[np.abs(angles) > 1e-6 * np.abs(angles).mean()]).min()
    places = np.arcsinh(angles / scale)
    nodes = np.linspace(places.min(), places.max(), _NUCLEAR_NODES)
    table = normal_cdf(scale * np.sinh(nodes)[:, None] / widths[None]) @ rates / (rates.sum() + 1e-30)
    lower, share = np.divmod(np.clip((places - nodes[0]) / (nodes[1] - nodes[0]), 0, _NUCLEAR_NODES - 1.001), 1)
    below = table[lower.astype(int)] * (1 - share) + table[lower.astype(int) + 1] * share
    return rates.sum() * crystal.length / (collision_lengths(crystal, beam) + 1e-30), below


def _knots(bend: Array, furthest: float) -> Array:
    """The incidences at which the rows' spacing changes, in θ_c. Those of a small bend close up."""
    end = at_least(bend, _NEAR) + 2 * _NEAR
    squeeze = jnp.tanh((end - _NEAR) / (8 * _NEAR))
    inner = [_NEAR + 2 * _NEAR * squeeze, end - 4 * _NEAR * squeeze]
    return jnp.stack([-furthest, -2 * _NEAR, -_NEAR, _NEAR, *inner, end, end + furthest])


def _averaged(equation: Any, incidences: Array) -> tuple[Array, Array]:
    """The spectra of a few solved rows, and their weights for each incidence in θ_c.

    The loss at alignment is a small remainder, so the rows are close there, and the interpolation is cubic.
    """
    knots, numbers = _knots(equation.scales.bend, -equation.grid.ends[0] / 2), np.cumsum([0.0, *_ROWS])
    rows = jnp.interp(np.arange(numbers[-1] + 1), numbers, knots)
    weights = cubic_weights(jnp.interp(incidences, knots, numbers), sum(_ROWS))
    return equation.solve_each(rows, equation.beam_spectrum(0.0)), weights


def _deflections(crystal: Crystal, beam: Beam, grid: Grid, incidence: Real, cells: Cells, blur: float) -> _Deflections:
    """Less the scattering that the cells themselves will add."""
    centres, effects = cells.centres, Effects(absorption=1.0)
    pencil: Real
    weights = None
    if grid.method == "resolved":
        response = Response.of(crystal, beam, grid, 0.0, effects)
        seen, pencil = observe(response, Detector(blur=blur), incidence + centres, np.zeros(centres.size)), 1.0
    else:
        equation = equation_of(crystal, beam, grid, effects)
        solved = cells.middles if blur else centres
        spectra, weights = _averaged(equation, (incidence + solved) * per_angle(equation.scales.unit))
        if blur:
            from scipy.special import ndtr

            mixing = np.diff(ndtr((cells.arriving[None] - centres[:, None]) / blur))
            weights = mixing / mixing.sum(1, keepdims=True) @ weights
        # The solver widens a pencil that its cells could not hold. Here that would count as scattering.
        seen, pencil = finished(equation, spectra), equation.beam_spectrum(0.0)
    variance = _VARIANCE_OF_CELLS * (np.diff(cells.leaving).min() * per_angle(seen.unit)) ** 2
    added = pencil * jnp.exp(-variance * seen.kappa**2 / 2)
    return _Deflections(seen.replace(spectrum=seen.spectrum / at_least(added, _MOST_SHARPENING)[None]), weights)


def kick_matrix(
    crystal: Crystal, beam: Beam, grid: Grid, incidence: Real, cells: Cells, blur: float
) -> tuple[Array, Array]:
    """The matrix (reached, leaving), and each reached cell's chance of an inelastic collision."""
    seen = _deflections(crystal, beam, grid, incidence, cells, blur)
    surviving = seen.in_each_cell(seen.solved.spectrum[:, 0].real)
    kicks = cells.leaving[None, 1:-1] - cells.centres[:, None]
    for_each_loss, nuclear = _nuclear_kicks(crystal, beam, kicks)
    # A particle meets nuclei elastically as often as it meets them inelastically, in a channel and out of it.
    scattered = -jnp.expm1(for_each_loss * jnp.log(clamp(surviving, 1e-9, 2.0)))[:, None]
    below = (1 - scattered) * _below(seen, kicks) + scattered * surviving[:, None] * nuclear
    return jnp.diff(below, prepend=0.0, append=surviving[:, None]), 1 - surviving
