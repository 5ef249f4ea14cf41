"""The distribution function of θ(ν) after a Gaussian smearing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.lean import fenced, reciprocal
from vrjax.core.numerics import normal_cdf, normal_pdf
from vrjax.core.pytree import Real
from vrjax.reflection.reduced import Indicatrix


def smeared_shares_below(indicatrix: Indicatrix, edges: Array, width: Array, sides: Real = 1.0) -> Array:
    """∫ Φ((edge − θ)/width) dν for each edge, exact for θ linear between the nodes, so that any width is resolved.

    With a side of −1 it is the share above that edge.
    """
    lengths = indicatrix.shares[:, None] * np.diff(indicatrix.positions())[None]
    per_width = jnp.reshape(sides * reciprocal(width), (-1, 1, 1))
    z = (edges[:, None, None] - indicatrix.angles[None]) * per_width
    return _integral_of_cdf(z, -jnp.diff(indicatrix.angles)[None] * per_width, lengths[None])


class _Cells(NamedTuple):
    """Φ and its density φ at the two ends of each cell, and Φ's mean over it."""

    cdf: tuple[Array, Array]
    pdf: tuple[Array, Array]
    is_long: Array
    per_step: Array
    mean: Array

    @classmethod
    def of(cls, z: Array, step: Array) -> "_Cells":
        (z0, z1), cdf, pdf = map(_ends, (z, normal_cdf(z), normal_pdf(z)))
        is_long = (jnp.abs(step) > 0.1) & (jnp.minimum(z0, z1) < 8)
        per_step = 1 / jnp.where(is_long, step, 1.0)
        by_antiderivative = (z1 * cdf[1] + pdf[1] - (z0 * cdf[0] + pdf[0])) * per_step
        by_trapezoid = (cdf[0] + cdf[1]) / 2 - step * (pdf[1] - pdf[0]) / 12
        return cls(cdf, pdf, is_long, per_step, jnp.where(is_long, by_antiderivative, by_trapezoid))


def _ends(values: Array) -> tuple[Array, Array]:
    return values[..., :-1], values[..., 1:]


@jax.custom_jvp
def _integral_of_cdf(z: Array, step: Array, lengths: Array) -> Array:
    """Over the cells of the last two axes. `step` holds the differences of z, with more digits."""
    return (lengths * _Cells.of(z, step).mean).sum((1, 2))


@_integral_of_cdf.defjvp
def _integral_of_cdf_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The slopes of both formulas by a cell's ends, gathered at each node."""
    (z, step, lengths), (d_z, _, d_lengths) = primals, tangents
    (cdf0, cdf1), (pdf0, pdf1), is_long, per_step, mean = _Cells.of(z, step)
    z0, z1 = _ends(z)
    by_start = jnp.where(is_long, (mean - cdf0) * per_step, pdf0 / 2 + (pdf1 - pdf0 - step * z0 * pdf0) / 12)
    by_end = jnp.where(is_long, (cdf1 - mean) * per_step, pdf1 / 2 - (pdf1 - pdf0 - step * z1 * pdf1) / 12)
    at_nodes = jnp.pad(lengths * by_start, ((0, 0), (0, 0), (0, 1))) + jnp.pad(
        lengths * by_end, ((0, 0), (0, 0), (1, 0))
    )
    return (lengths * mean).sum((1, 2)), (fenced(at_nodes) * d_z).sum((1, 2)) + (mean * d_lengths).sum((1, 2))
