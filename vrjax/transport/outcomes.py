"""What becomes of a beam: its peak, and the shares that are reflected, channeled, dechanneled and captured."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.numerics import at_least, clamp, normal_cdf
from vrjax.core.pointwise import nan_unless
from vrjax.core.pytree import ANGLE, Real
from vrjax.crystal import Crystal
from vrjax.transport.distribution import Distribution
from vrjax.transport.grid import PhaseGrid
from vrjax.transport.profile import finished
from vrjax.transport.solver import LEAST_WIDTH, Effects, Equation

_ALIGNED = 1.25  # θ_c: no channel takes a particle at a larger incidence, or lets one out at a larger angle
_LEAST_CUT, _CUT_WIDTHS = 2.0, 3.0  # a particle is carried if it leaves above both 2θ_c and three rms of the beam


class Shares(NamedTuple):
    """Of the whole beam. They sum to 1."""

    reflected: Array  # met the planes' direction, and was not carried
    channeled: Array  # entered aligned, and leaves along the planes
    dechanneled: Array  # entered aligned and was carried, but not to the end
    captured: Array  # entered further from alignment, and was carried
    amorphous: Array  # entered outside the range of incidences from alignment to L/R


def outcomes(crystal: Crystal, beam: Beam, incidence: Real, grid: PhaseGrid) -> tuple[Shares, Distribution]:
    """The equation is linear, so the beam is split by its incidence and each part is solved alone."""
    equation = Equation.of(crystal, beam, grid, Effects())
    scales, cells = equation.scales, grid.far_cells
    axis = incidence / scales.unit
    incidences = axis - np.fft.fftfreq(cells, 1 / cells) * grid.cell

    def above(end: Real) -> Array:
        return normal_cdf((incidences - end) / (LEAST_WIDTH * grid.cell))

    aligned, in_range = above(-_ALIGNED) - above(_ALIGNED), above(_ALIGNED) - above(at_least(scales.bend, _ALIGNED))
    whole = jnp.fft.irfft(equation.beam_spectrum(scales.divergence), cells)
    parts = jnp.fft.rfft(whole[None] * jnp.stack([aligned, in_range, 1 - aligned - in_range]))
    found = finished(equation, equation.solve_each(jnp.full(3, axis), parts), crystal, beam)
    found = found.replace(spectrum=nan_unless(ANGLE.holds(incidence), found.spectrum))

    def cut(divergence: Real) -> Array:
        return at_least(_CUT_WIDTHS * jnp.hypot(divergence, scales.scattering), _LEAST_CUT)

    along_planes = scales.bend - axis - _ALIGNED
    carried = jnp.minimum(
        clamp(axis, -_ALIGNED, _ALIGNED) - axis + cut(clamp(scales.divergence, 0.0, _ALIGNED / 2)), along_planes
    )
    totals = found.spectrum[:, 0].real
    beyond = totals[:, None] - found.below(jnp.stack([along_planes, carried, cut(scales.divergence)]) * scales.unit)
    channeled, dechanneled, captured, amorphous = (
        clamp(each, 0.0, 1.0) for each in (beyond[0, 0], beyond[0, 1] - beyond[0, 0], beyond[1, 2], totals[2])
    )
    reflected = at_least(1 - channeled - dechanneled - captured - amorphous, 0.0)
    return Shares(reflected, channeled, dechanneled, captured, amorphous), found.replace(spectrum=found.spectrum.sum(0))
