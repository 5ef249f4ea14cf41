"""Collisions as exponents ψ(κ) = ∫ (cos κa − 1) dP(a), over the whole length and at the mean density.

a is the kick in the bending plane, in the unit of angle. Each exponent has one row for nuclei and one for electrons.
Kicks are split smoothly by their size, so that none wraps round the grid that applies it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.numerics import normal_cdf
from vrjax.crystal import Crystal
from vrjax.scattering.collisions import Collisions
from vrjax.transport.grid import PhaseGrid
from vrjax.units import angstrom, keV

_SOFT = 0.6  # a kick q in space counts as soft with the weight exp(−(q/_SOFT)⁴)
_SOFT_END = 1.8 * _SOFT  # where that weight is 3e-5
_SOFT_NODES, _ACROSS_NODES = 64, 24
_SOFT_TABLE = 44  # Chebyshev nodes in κ² per 16 cells per θ_c


def wavenumbers(cells: int, grid: PhaseGrid) -> np.ndarray:
    return 2 * np.pi * np.fft.rfftfreq(cells, grid.cell)


def _softness(squared: Array | np.ndarray) -> Array:
    return jnp.exp(-((squared / _SOFT**2) ** 2))


class Kernels(NamedTuple):
    soft: Array  # on the near grid, for every step
    middle: Array  # on the near grid padded to twice its size, once a block
    leaving: Array  # the number of kicks too large for that
    landing: Array  # the transform of their distribution, on the far grid
    whole: Array  # on the far grid, nuclei and electrons together

    @classmethod
    def of(cls, crystal: Crystal, beam: Beam, unit: Array, grid: PhaseGrid) -> "Kernels":
        collisions = Collisions.of(crystal.potential, beam)
        kick, path = beam.momentum * (1 / keV) * unit, crystal.length * (1 / angstrom)
        near, far = grid.near_cells, grid.far_cells
        kicks = np.arange(far // 2 + 1) * grid.cell
        hard = path * grid.cell * _hard_density(collisions, kick, kicks)
        stays = normal_cdf((near * grid.cell * 0.4 - kicks) / (near * grid.cell * 0.025))[None]

        def transform(rates: Array, cells: int) -> Array:
            return cells * jnp.fft.irfft(rates[..., : cells // 2 + 1].astype(complex), cells)[..., : cells // 2 + 1]

        middle, rest, every = (
            transform(hard * stays, 2 * near),
            transform(hard * (1 - stays), far),
            transform(hard, far),
        )
        soft, far_soft = (path * each for each in _soft(collisions, kick, grid))
        landing = (rest.sum(0) + 1e-20) / (rest[:, 0].sum() + 1e-20)
        return cls(soft, middle - middle[:, :1], rest[:, 0], landing, (far_soft + every - every[:, :1]).sum(0))


def _soft(collisions: Collisions, kick: Array, grid: PhaseGrid) -> tuple[Array, Array]:
    """Σ rate · (J₀(κq) − 1) per ångström on the near and far grids, with J₀(z) − 1 = −2 ⟨sin²(z sin φ / 2)⟩."""
    spectra = [kind(0.0, (_SOFT_END * kick) ** 2, _SOFT_NODES) for kind in (collisions.nuclear, collisions.electronic)]
    squared = jnp.stack([each.squared_kicks for each in spectra]) / kick / kick
    rates = jnp.stack([each.rates for each in spectra]) * _softness(squared)
    # ψ/κ² is smooth and even, so a Chebyshev series in κ² gives it everywhere from a few values.
    largest, count, chebyshev = np.pi / grid.cell, int(_SOFT_TABLE * grid.cells_per_angle / 16), np.polynomial.chebyshev
    known = chebyshev.chebpts1(count)
    at = largest * np.sqrt((known + 1) / 2)
    sines = np.sin((np.arange(count // 2) + 0.5) * np.pi / (count // 2 * 2))
    phases = jnp.sqrt(squared + 1e-30)[:, :, None, None] * np.outer(at, sines / 2)[None, None]
    ratios = -2 * (rates[:, :, None] * (jnp.sin(phases) ** 2).mean(-1)).sum(1) / at[None] ** 2

    def on(cells: int) -> Array:
        kappa = wavenumbers(cells, grid)
        basis = chebyshev.chebvander(2 * (kappa / largest) ** 2 - 1, count - 1) * kappa[:, None] ** 2
        return ratios @ (basis @ np.linalg.inv(chebyshev.chebvander(known, count - 1))).T

    return on(grid.near_cells), on(grid.far_cells)


def _hard_density(collisions: Collisions, kick: Array, along: np.ndarray) -> Array:
    """dP/da per ångström: (2/π) ∫ dP/dq² db over the kick b across the bending plane, with b = c tan φ."""
    angles = (np.arange(_ACROSS_NODES) + 0.5) * np.pi / 2 / _ACROSS_NODES
    scale = np.hypot(along, _SOFT)[:, None]
    squared = along[:, None] ** 2 + (scale * np.tan(angles)) ** 2
    y = squared * kick * kick

    def below(limit: Array | float) -> Array:
        """A smooth step, which keeps the gradient smooth."""
        return normal_cdf(4 * jnp.log(limit / y))

    nuclear = collisions.nuclear_rate(y) / (1 + collisions.screening / y) * below(collisions.nuclear_limit)
    electronic = collisions.electronic_rate(y) * (below(collisions.electron_limit) - below(collisions.electron_start))
    weights = (1 - _softness(squared)) * (scale / np.cos(angles) ** 2 / squared / _ACROSS_NODES)
    return (jnp.stack([nuclear, electronic]) * weights[None]).sum(-1)
