"""The fitted mean angle against curvature, with its error band."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.crystal import Crystal
from vrjax.fitting.likelihood import AngleBlock, Likelihood
from vrjax.fitting.result import FitResult
from vrjax.quantities import show
from vrjax.reflection.angles import mean_angle

_MOST_CURVES = 8


class Curve(NamedTuple):
    setting: str
    curvature: np.ndarray
    angle: np.ndarray
    error: np.ndarray | None
    linear: np.ndarray | None  # the paper's Eq. `lin`, for a positive charge


def mean_angle_curves(result: FitResult, largest_curvature: float) -> list[Curve]:
    """One for each plane, particle and momentum in the data."""
    likelihood, values = result._live().likelihood, np.array(list(result.values.values()))
    curvature, family = largest_curvature * np.linspace(0.02, 1, 80) ** 2, likelihood.family
    targets = [block.target for block in likelihood.blocks if isinstance(block, AngleBlock)]
    settings = dict.fromkeys(
        (each.setup, each.beam.particle, p) for each in targets for p in each.beam.momentum.tolist()
    )
    curves = []
    for setup, particle, momentum in list(settings)[:_MOST_CURVES]:
        beam, (material, plane), count = Beam(momentum, particle), family.setups[setup], len(family.names)
        slopes, angle = map(np.asarray, _angles(values[:count], likelihood, setup, beam, 1 / curvature))
        error = None
        if result.covariance is not None:
            at = np.flatnonzero(likelihood.free_at < count)
            slopes = slopes[:, likelihood.free_at[at]]
            error = np.sqrt(np.einsum("ni,ij,nj->n", slopes, np.nan_to_num(result.covariance)[np.ix_(at, at)], slopes))
        depth, force = (
            result.values.get(name) or result.values[f"{material}{plane}.{name}"] for name in ("depth", "max_force")
        )
        rigidity = beam.pv / abs(beam.charge)
        linear = (
            -np.pi / 2 * np.sqrt(2 * depth / rigidity) * (1 - 2 * curvature * rigidity / force)
            if beam.charge > 0
            else None
        )
        curves.append(
            Curve(f"{material} ({plane}), {show('momentum', momentum)} {particle}", curvature, angle, error, linear)
        )
    return curves


def _angles_with_slopes(
    values: Array, likelihood: Likelihood, setup: int, beam: Beam, radii: Array
) -> tuple[Array, Array]:
    def angles(values: Array) -> tuple[Array, Array]:
        return 2 * (mean_angle(Crystal(likelihood.family.potential(values, setup), radii), beam),)

    return jax.jacfwd(angles, has_aux=True)(jnp.asarray(values))


_angles = jax.jit(_angles_with_slopes, static_argnums=2)
