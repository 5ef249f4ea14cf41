"""Collisions as exponents ψ(κ) = ∫ (cos κa − 1) dP(a), over the whole length.

a is the kick in the bending plane, in the unit of angle. Kicks are split smoothly into soft and hard ones, so that none
wraps round the grid that applies it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.numerics import clamp, gauss_legendre, largest, normal_cdf
from vrjax.core.pytree import Real
from vrjax.crystal import Crystal
from vrjax.scattering.amorphous import collision_lengths
from vrjax.scattering.collisions import Collisions, densities, electron_starts
from vrjax.transport.grid import Grid
from vrjax.units import angstrom, keV

_SOFT = 0.6  # a kick q in space counts as soft with the weight exp(−(q/_SOFT)⁴)
_SOFT_END = 1.8 * _SOFT  # where that weight is 3e-5
_SOFT_NODES = 64
_ACROSS_NODES = 24
_SOFT_TABLE = 44  # Chebyshev nodes in κ² per 16 cells per θ_c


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
    electron_starts: Array  # (places,): the least squared kick on an electron
    absorbed: Array  # the length over the inelastic collision length

    @classmethod
    def of(cls, crystal: Crystal, beam: Beam, unit: Array, effects: Effects, places: np.ndarray) -> "Targets":
        nuclei, electrons = densities(crystal.potential, jnp.asarray(places))
        nuclei = nuclei / nuclei.mean()
        electrons = electrons / electrons.mean()
        kick = beam.momentum * (1 / keV) * unit
        per_square = (1 / kick) ** 2  # dividing by kick² loses the gradient in float32
        starts = electron_starts(crystal.potential, electrons) * per_square
        per_length = effects.scattering * crystal.length * (1 / angstrom) * per_square
        rates = Collisions.of(crystal.potential, beam)
        scaled = Collisions(
            nuclear_strength=rates.nuclear_strength * per_length * effects.nuclear_rate,
            electron_strength=rates.electron_strength * per_length * effects.electronic_rate,
            screening=rates.screening * per_square,
            vibration=rates.vibration * kick**2,
            nuclear_limit=rates.nuclear_limit * per_square,
            electron_start=jnp.exp((electrons * jnp.log(starts)).mean()),
            electron_limit=rates.electron_limit * per_square,
        )
        return cls(scaled, nuclei, electrons, starts, collision_lengths(crystal, beam) * effects.absorption)


def amorphous_exponent(collisions: Collisions, grid: Grid, cells: int) -> Array:
    """ψ at the mean density, on the wavenumbers of so many cells."""
    soft = soft_exponents(collisions, grid, cells, jnp.reshape(collisions.electron_start, 1)).sum(0)
    hard = cosine_transform(hard_rates(collisions, grid, cells).sum(0), cells)
    return soft + hard - hard[0]


def cosine_transform(rates: Array, cells: int) -> Array:
    """Σ rate · cos κa over kicks of either sign, from their rates at a = 0, 1, 2, … cells."""
    return cells * jnp.fft.irfft(rates[..., : cells // 2 + 1].astype(complex), cells)[..., : cells // 2 + 1]


def _softness(squared: Array | np.ndarray) -> Array:
    return jnp.exp(-((squared / _SOFT**2) ** 2))


def soft_exponents(collisions: Collisions, grid: Grid, cells: int, starts: Array) -> Array:
    """Σ rate · (J₀(κq) − 1), with J₀(z) − 1 = −2 ⟨sin²(z sin φ / 2)⟩.

    Returns:
        Shape (1 + starts, wavenumbers): for nuclei, and then for electrons from each least squared kick.
    """
    least = -largest(-starts)
    nuclear = collisions.nuclear(0.0, _SOFT_END**2, _SOFT_NODES)
    electronic = collisions._replace(electron_start=least).electronic(0.0, _SOFT_END**2, _SOFT_NODES)
    squared = jnp.stack([nuclear.squared_kicks, electronic.squared_kicks])
    rates = jnp.stack([nuclear.rates, electronic.rates]) * _softness(squared)

    # ψ/κ² is smooth and even, so a Chebyshev series in κ² gives it everywhere from a few values.
    chebyshev = np.polynomial.chebyshev
    highest = np.pi / grid.cell
    count = int(_SOFT_TABLE * grid.cells_per_angle / 16)
    known = chebyshev.chebpts1(count)
    at = highest * np.sqrt((known + 1) / 2)
    sines = np.sin((np.arange(count // 2) + 0.5) * np.pi / (count // 2 * 2))
    phases = jnp.sqrt(squared + 1e-30)[:, :, None, None] * np.outer(at, sines / 2)[None, None]
    by_node = -2 * rates[:, :, None] * (jnp.sin(phases) ** 2).mean(-1) / at[None, None] ** 2

    # Each electronic node stands for a stretch of ln y, and counts with the part of it above the start.
    weights = gauss_legendre(_SOFT_NODES)[1]
    span = jnp.log(clamp(_SOFT_END**2, 1.001 * least, collisions.electron_limit + 2 * least) / least)
    above = (np.cumsum(weights)[None] - (jnp.log(starts / least) / span)[:, None]) / weights[None]
    ratios = jnp.concatenate([by_node[0].sum(0)[None], clamp(above, 0.0, 1.0) @ by_node[1]])

    kappa = grid.wavenumbers(cells)
    basis = chebyshev.chebvander(2 * (kappa / highest) ** 2 - 1, count - 1) * kappa[:, None] ** 2
    return ratios @ (basis @ np.linalg.inv(chebyshev.chebvander(known, count - 1))).T


def hard_rates(collisions: Collisions, grid: Grid, cells: int) -> Array:
    """cell · dP/da = (2 cell/π) ∫ dP/dq² db over the kick b across the bending plane, with b = c tan φ.

    Returns:
        Shape (2, cells/2 + 1): for nuclei and for electrons, at a = 0, 1, 2, … cells.
    """
    along = np.arange(cells // 2 + 1) * grid.cell
    angles = (np.arange(_ACROSS_NODES) + 0.5) * np.pi / 2 / _ACROSS_NODES
    scale = np.hypot(along, _SOFT)[:, None]
    y = along[:, None] ** 2 + (scale * np.tan(angles)) ** 2

    def below(limit: Array | float) -> Array:
        """A smooth step, which keeps the gradient smooth."""
        return normal_cdf(4 * (jnp.log(limit) - np.log(y)))

    nuclear = collisions.nuclear_rate(y) / (1 + collisions.screening / y) * below(collisions.nuclear_limit)
    electronic = collisions.electronic_rate(y) * (below(collisions.electron_limit) - below(collisions.electron_start))
    weights = -np.expm1(-((y / _SOFT**2) ** 2)) * (grid.cell * scale / np.cos(angles) ** 2 / y / _ACROSS_NODES)
    return (jnp.stack([nuclear, electronic]) * weights[None]).sum(-1)
