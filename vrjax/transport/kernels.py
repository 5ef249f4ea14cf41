"""Collisions as exponents ψ(κ) = ∫ (cos κa − 1) dP(a), over the whole length.

a is the kick in the bending plane, in the unit of angle. Kicks are split smoothly into soft and hard ones, so that none
wraps round the grid that applies it.

With y the squared kick in space, the rate is dP = f(y) dy/y². f is smooth in ln y, so it is held at fixed nodes,
and every exponent is f times a constant matrix.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from vrjax.beam import Beam
from vrjax.core.lean import reciprocal, recomputed, spread_together
from vrjax.core.numerics import at_least, fresh
from vrjax.core.pytree import Real
from vrjax.crystal import Crystal
from vrjax.scattering.amorphous import collision_lengths
from vrjax.scattering.collisions import Collisions, log_electron_starts, rough_densities
from vrjax.transport.grid import Grid
from vrjax.units import angstrom, keV

_SOFT = 0.6  # a kick q in space counts as soft with the weight exp(−(q/_SOFT)⁴)
_SOFT_END = 1.8 * _SOFT  # where that weight is 3e-5
_NODE_SPACING = 1 / 3
_NODES = np.arange(-32, 12, _NODE_SPACING)  # ln y
_STEP_WIDTH = 0.25  # in ln y, of the ends of a spectrum
_POINTS_PER_NODE = 20
_ACROSS_NODES = 24
_SOFT_TERMS = 44  # of the Chebyshev series, per 16 cells per θ_c


class Effects(NamedTuple):
    """Factors on what happens in the crystal: 1 counts an effect in full, and 0 leaves it out."""

    scattering: Real = 1.0
    absorption: Real = 0.0
    nuclear_rate: Real = 1.0
    electronic_rate: Real = 1.0


class Targets(NamedTuple):
    """What a particle can hit, at evenly spaced places in one period. Kicks are in the unit of angle."""

    collisions: Collisions  # its strengths are over the whole length, and `electron_start` is the mean one
    nuclei: Array  # (places,), over the mean density
    electrons: Array  # (places,), likewise
    log_starts: Array  # (places,): the logarithm of the least squared kick on an electron
    absorbed: Array  # the length over the inelastic collision length

    @classmethod
    def of(
        cls, crystal: Crystal, beam: Beam, unit: Array, effects: Effects, places: np.ndarray, curvatures: Array
    ) -> "Targets":
        """`curvatures` are the potential's second derivatives at the `places`, in one row."""
        both = rough_densities(crystal.potential, places.ravel(), curvatures)
        nuclei, electrons = jnp.unstack((both * reciprocal(both.mean(1, keepdims=True))).reshape(2, *places.shape))
        kick = beam.momentum * (1 / keV) * unit
        per_square = reciprocal(kick) ** 2  # dividing by kick² loses the gradient in float32
        log_starts = log_electron_starts(crystal.potential, electrons) + jnp.log(per_square)
        per_length = effects.scattering * crystal.length * (1 / angstrom) * per_square
        rates = Collisions.of(crystal.potential, beam)
        scaled = Collisions(
            nuclear_strength=rates.nuclear_strength * per_length * effects.nuclear_rate,
            electron_strength=rates.electron_strength * per_length * effects.electronic_rate,
            screening=rates.screening * per_square,
            vibration=rates.vibration * kick**2,
            nuclear_limit=rates.nuclear_limit * per_square,
            electron_start=jnp.exp((electrons * log_starts).mean()),
            electron_limit=rates.electron_limit * per_square,
        )
        return cls(scaled, nuclei, electrons, log_starts, collision_lengths(crystal, beam) * effects.absorption)


@recomputed
def spectra(collisions: Collisions, log_starts: Array | None = None) -> tuple[Array, Array]:
    """f at the nodes, for nuclei and for electrons. With `log_starts`, the electrons have a row for each."""
    y, c = np.exp(_NODES), collisions
    nodes = fresh(_NODES)
    scalars = [c.nuclear_strength, c.vibration, c.screening, jnp.log(c.nuclear_limit)]
    scalars += [c.electron_strength, reciprocal(c.electron_limit), jnp.log(c.electron_start)]
    nuclei, vibration, screening, log_limit, electrons, per_limit, log_start = spread_together(scalars, y.size)

    def above(excess: Array) -> Array:
        """A smooth step in ln y, which keeps the gradient smooth."""
        return (1 + lax.erf(excess / (2**0.5 * _STEP_WIDTH))) / 2

    nuclear = nuclei * -jnp.expm1(-y * vibration) * (y * reciprocal(y + screening)) ** 2 * above(log_limit - nodes)
    electronic = electrons * at_least(1 - y * per_limit, 0.0)
    if log_starts is None:
        return nuclear, electronic * above(nodes - log_start)
    return nuclear, electronic[None] * above(nodes[None] - log_starts[:, None])


def _softness(squared: np.ndarray) -> np.ndarray:
    return np.exp(-((squared / _SOFT**2) ** 2))


def _on_nodes(logarithms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(nodes, rows): a sum over the points of each row, of weights times an f that is linear between the nodes."""
    places = np.clip((logarithms - _NODES[0]) / _NODE_SPACING, 0, _NODES.size - 1.000001)
    lower = places.astype(int)
    rows = np.arange(len(weights))[:, None]
    found = np.zeros(_NODES.size * len(weights))
    for node, share in ((lower, lower + 1 - places), (lower + 1, places - lower)):
        found += np.bincount((node * len(weights) + rows).ravel(), (weights * share).ravel(), found.size)
    return found.reshape(_NODES.size, -1)


@functools.lru_cache(maxsize=16)
def _soft_series(cells_per_angle: int) -> np.ndarray:
    """(terms, nodes): ψ/κ² is smooth and even, so a short Chebyshev series in κ² gives it everywhere."""
    count = int(_SOFT_TERMS * cells_per_angle / 16)
    known = chebyshev.chebpts1(count)
    kappa = np.pi * cells_per_angle * np.sqrt((known + 1) / 2)[:, None]
    step = _NODE_SPACING / _POINTS_PER_NODE
    logarithms = np.arange(_NODES[0] + step / 2, 2 * np.log(_SOFT_END), step)
    y = np.exp(logarithms)
    # J₀(z) − 1 = −2 ⟨sin²(z sin φ / 2)⟩, which keeps its digits at small z.
    sines = np.sin((np.arange(count // 2) + 0.5) * np.pi / (count // 2 * 2))
    less_one = -2 * (np.sin((kappa * np.sqrt(y))[..., None] * sines / 2) ** 2).mean(-1)
    ratios = _on_nodes(logarithms[None], less_one * _softness(y) * step / y / kappa**2)
    return np.linalg.solve(chebyshev.chebvander(known, count - 1), ratios.T)


def soft_kernel(grid: Grid, cells: int) -> np.ndarray:
    """(nodes, wavenumbers): f times this is the soft kicks' ψ = ∫ (J₀(κq) − 1) dP."""
    series = _soft_series(grid.cells_per_angle)
    kappa = grid.wavenumbers(cells)
    return series.T @ chebyshev.chebvander(2 * (kappa * grid.cell / np.pi) ** 2 - 1, len(series) - 1).T * kappa**2


def hard_kernel(grid: Grid, cells: int) -> np.ndarray:
    """(nodes, cells/2 + 1): f times this is the hard kicks' rate at a = 0, 1, 2, … cells.

    That is cell · dP/da = (2 cell/π) ∫ dP/dq² db over the kick b across the bending plane, with b = c tan φ.
    """
    along = np.arange(cells // 2 + 1)[:, None] * grid.cell
    angles = (np.arange(_ACROSS_NODES) + 0.5) * np.pi / 2 / _ACROSS_NODES
    scale = np.hypot(along, _SOFT)
    y = along**2 + (scale * np.tan(angles)) ** 2
    return _on_nodes(np.log(y), (1 - _softness(y)) * grid.cell * scale / np.cos(angles) ** 2 / y**2 / _ACROSS_NODES)


def cosine_transform(rates: np.ndarray, cells: int) -> np.ndarray:
    """Σ rate · cos κa over kicks of either sign, from their rates at a = 0, 1, 2, … cells."""
    return cells * np.fft.irfft(rates[..., : cells // 2 + 1], cells)[..., : cells // 2 + 1]


def amorphous_kernel(grid: Grid) -> np.ndarray:
    """(nodes, wavenumbers): f times this is the whole ψ on the far grid."""
    hard = cosine_transform(hard_kernel(grid, grid.far_cells), grid.far_cells)
    return soft_kernel(grid, grid.far_cells) + hard - hard[:, :1]
