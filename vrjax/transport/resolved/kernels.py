"""The exponents of collisions, split by the grid that applies them."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.transport.kernels import (
    Targets,
    amorphous_kernel,
    cosine_transform,
    hard_kernel,
    soft_kernel,
    spectra,
)
from vrjax.transport.resolved.grid import PhaseGrid


class Kernels(NamedTuple):
    """All over the whole length."""

    nuclei: Array  # (x,), over the mean density
    soft: Array  # (x, κ) on the near grid, for every step
    middle: Array  # (x, κ) on the near grid padded to twice its size, once a block
    leaving: Array  # (x,): the number of kicks too large for that
    landing: Array  # the transform of their distribution, on the far grid
    whole: Array  # (κ,) on the far grid, at the mean density

    @classmethod
    def of(cls, targets: Targets, grid: PhaseGrid) -> "Kernels":
        """`targets` has the shape (x cells, places in a cell)."""
        collisions = targets.collisions
        near = grid.near_cells
        far = grid.far_cells
        densities = jnp.stack([targets.nuclei.mean(1), targets.electrons.mean(1)], 1)
        weights = targets.electrons + 1e-9
        log_starts = (weights * targets.log_starts).sum(1) / weights.sum(1)
        soft = jnp.vstack(spectra(collisions, log_starts)) @ soft_kernel(grid, near)

        means = jnp.stack(spectra(collisions))
        hard = hard_kernel(grid, far)
        stays = np.vectorize(math.erfc)((np.arange(far // 2 + 1) - 0.4 * near) / (0.025 * near * 2**0.5)) / 2
        middle = cosine_transform(hard * stays, 2 * near)
        rest = means @ cosine_transform(hard * (1 - stays), far)
        return cls(
            nuclei=densities[:, 0],
            soft=densities[:, :1] * soft[:1] + densities[:, 1:] * soft[1:],
            middle=densities @ (means @ (middle - middle[:, :1])),
            leaving=densities @ rest[:, 0],
            landing=(rest.sum(0) + 1e-20) / (rest[:, 0].sum() + 1e-20),
            whole=means.sum(0) @ amorphous_kernel(grid),
        )
