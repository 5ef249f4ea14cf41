"""The crystal as a matrix along Q: the chance that a particle in each cell leaves in each other cell."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.numerics import at_least, clamp, matmul, normal_cdf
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
from vrjax.units import GeV

_POINTS_PER_CELL = 2
_NUCLEAR_NODES = 256
_MOST_SHARPENING = 0.5


def _below(seen: Distribution, angles: Array) -> Array:
    """For each row, the share below each of that row's own angles: Hermite's cubics through the integrated series."""
    low, high = seen.ends
    count = _POINTS_PER_CELL * seen.grid.far_cells
    step, kappa = (high - low) / count, seen.kappa[None]
    series = seen.spectrum * np.exp(1j * kappa * low) * (kappa < kappa.max())
    density = jnp.fft.irfft(series, count)
    waves = jnp.fft.irfft(series * np.append(0, -1j / (seen.kappa[1:] * step))[None], count)
    places = clamp((angles / seen.unit - low) / step, 0.0, count - 1e-3)
    cells = places.astype(jnp.int32)
    t = places - cells
    mean = series[:, :1].real / count
    first, second = (jnp.take_along_axis(waves, (cells + each) % count, 1, mode="promise_in_bounds") for each in (0, 1))
    rise, fall = (
        jnp.take_along_axis(density - mean, (cells + each) % count, 1, mode="promise_in_bounds") for each in (0, 1)
    )
    cubic = first + (second - first) * t * t * (3 - 2 * t) + t * (1 - t) * (rise * (1 - t) - fall * t)
    return mean * places + cubic - waves[:, :1]


def _nuclear_kicks(crystal: Crystal, beam: Beam, angles: np.ndarray) -> tuple[Array, Array]:
    """The elastic and diffractive collisions for each inelastic one, and the share of them below each angle."""
    rates, kicks = NuclearScattering.of(crystal.potential.material, beam, jnp).gaussians(jnp)
    widths = jnp.hypot(kicks / (beam.momentum * (1 / GeV)), scattering_angle(crystal, beam))
    # On a table in asinh, since the matrix has far more angles than the curve has detail.
    scale = np.abs(angles[angles != 0]).min()
    places = np.arcsinh(angles / scale)
    nodes = np.linspace(places.min(), places.max(), _NUCLEAR_NODES)
    table = normal_cdf(scale * np.sinh(nodes)[:, None] / widths[None]) @ rates / (rates.sum() + 1e-30)
    lower, share = np.divmod(np.clip((places - nodes[0]) / (nodes[1] - nodes[0]), 0, _NUCLEAR_NODES - 1.001), 1)
    below = table[lower.astype(int)] * (1 - share) + table[lower.astype(int) + 1] * share
    return rates.sum() * crystal.length / (collision_lengths(crystal, beam) + 1e-30), below


def _deflections(
    crystal: Crystal, beam: Beam, grid: Grid, incidence: Real, edges: np.ndarray, blur: float
) -> Distribution:
    """For each cell. The loss at alignment is a small remainder, which rows that are interpolated would raise."""
    centres, effects = (edges[1:] + edges[:-1]) / 2, Effects(absorption=1.0)
    if grid.method == "resolved":
        response = Response.of(crystal, beam, grid, 0.0, effects)
        return observe(response, Detector(blur=blur), incidence + centres, np.zeros(centres.size))
    equation: Any = equation_of(crystal, beam, grid, effects)
    pencil = equation.beam_spectrum(0.0)
    spectra = equation.solve_each((incidence + centres) * 1e6 / (equation.scales.unit * 1e6), pencil)
    # The solver widens a pencil that its cells could not hold. Here that would count as scattering.
    spectra /= at_least(pencil, _MOST_SHARPENING)[None]
    if blur:
        from scipy.special import ndtr

        mixing = np.diff(ndtr((edges[None] - centres[:, None]) / blur))
        spectra = matmul(mixing / mixing.sum(1, keepdims=True), spectra)
    return finished(equation, spectra)


def kick_matrix(
    crystal: Crystal, beam: Beam, grid: Grid, incidence: Real, edges: np.ndarray, blur: float
) -> tuple[Array, Array]:
    """The matrix, and each cell's chance of an inelastic collision. `edges` are the cells', in radians."""
    centres = (edges[1:] + edges[:-1]) / 2
    seen = _deflections(crystal, beam, grid, incidence, edges, blur)
    surviving = seen.spectrum[:, 0].real
    kicks = edges[None, 1:-1] - centres[:, None]
    for_each_loss, nuclear = _nuclear_kicks(crystal, beam, kicks)
    # A particle meets nuclei elastically as often as it meets them inelastically, in a channel and out of it.
    scattered = -jnp.expm1(for_each_loss * jnp.log(clamp(surviving, 1e-9, 2.0)))[:, None]
    below = (1 - scattered) * _below(seen, kicks) + scattered * surviving[:, None] * nuclear
    return jnp.diff(below, prepend=0.0, append=surviving[:, None]), 1 - surviving
