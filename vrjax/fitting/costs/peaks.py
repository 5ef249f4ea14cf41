"""A table's peaks with scattering: from the averaged model, plus the resolved one's difference from it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.compiling import solver_jit
from vrjax.core.numerics import at_least, gauss_legendre, matmul
from vrjax.core.pytree import Node, Real, static
from vrjax.crystal import Crystal
from vrjax.errors import InputError, warn_of_data
from vrjax.fitting.costs.base import Context
from vrjax.fitting.likelihood import Block, Target, pick
from vrjax.fitting.parameters import Family
from vrjax.measured.measurements import Measurements
from vrjax.text.progress import Report
from vrjax.transport.averaged.grid import OrbitGrid
from vrjax.transport.distribution import Distribution
from vrjax.transport.grid import Grid
from vrjax.transport.kernels import Effects
from vrjax.transport.methods import equation_of
from vrjax.transport.plan import grids_for_peaks
from vrjax.transport.profile import finished
from vrjax.transport.scales import scales_of

MOST_PEAKS = 100
_WINDOW_NODES = 4


class Runs(Node):
    """How each row was measured."""

    length: Real
    incidences: Real  # (rows, nodes) across its window
    resolution: Real  # NaN if it follows from the amorphous sigma, or is unknown
    amorphous_sigma: Real


def _peak(crystal: Crystal, beam: Beam, run: Runs, grid: Grid) -> Array:
    """The centre and sigma of one row's reflected peak, as its detector sees it."""
    equation = equation_of(crystal, beam, grid, Effects())
    unit = equation.scales.unit
    amorphous = Distribution(grid, equation.amorphous_spectrum(), unit).peak().sigma
    from_amorphous = at_least(jnp.nan_to_num(run.amorphous_sigma) ** 2 - amorphous**2, 0.0)
    variance = jnp.where(jnp.isnan(run.resolution), from_amorphous, jnp.nan_to_num(run.resolution) ** 2)
    # Each track has half of that variance. The incoming one's acts as a divergence.
    track = jnp.sqrt(variance / 2 + 1e-24)
    spectra = equation.solve_each(run.incidences / unit, equation.beam_spectrum(track / unit))
    return jnp.stack(finished(equation, matmul(gauss_legendre(_WINDOW_NODES)[1], spectra)).blurred(track).peak(unit))


@solver_jit
def _peaks(target: Target, runs: Runs, values: Array, family: Family, grid: Grid) -> Array:
    """(rows, 2)."""
    crystals = target.crystal(values, family)

    def one(row: tuple[Array, Array, Runs]) -> Array:
        radius, momentum, run = row
        return _peak(Crystal(crystals.potential, radius, run.length), target.beam.replace(momentum=momentum), run, grid)

    return jax.lax.map(one, (crystals.radius, target.beam.momentum, runs))


class PeakBlock(Block):
    grid: OrbitGrid = static()
    resolved_grid: Grid | None = static()
    is_width: bool = static()
    target: Target
    runs: Runs
    offset_at: Real
    scale_at: Real
    correction: Real

    uses_solver = True

    def expected(self, values: Array, family: Family) -> Array:
        found = _peaks(self.target, self.runs, values, family, self.grid)[:, int(self.is_width)] + self.correction
        return found * (1 + pick(values, self.scale_at, 0.0)) + pick(values, self.offset_at, 0.0)

    def corrected(
        self, values: np.ndarray, family: Family, free_at: np.ndarray, expected: np.ndarray, report: Report
    ) -> Block:
        if self.resolved_grid is None:
            return self
        resolved = np.asarray(_peaks(self.target, self.runs, values, family, self.resolved_grid))[:, int(self.is_width)]
        averaged = (expected - pick(values, self.offset_at, 0.0)) / (1 + pick(values, self.scale_at, 0.0))
        correction = resolved - np.asarray(averaged)
        return self.replace(correction=correction) if np.isfinite(correction).all() else self


def peak_block(
    table: Measurements,
    rows: np.ndarray,
    target: Target,
    context: Context,
    is_width: bool,
    offset_at: int,
    scale_at: int,
) -> PeakBlock:
    """For rows of one particle and plane, which share a grid."""
    if len(table) > MOST_PEAKS:
        raise InputError(f"{table.source}: has {len(table)} rows. With scattering the limit is {MOST_PEAKS}")
    if np.isnan(table.length).any():
        raise InputError(
            f"{table.source}: scattering needs each crystal's length. Add a 'length [mm]' column or --length"
        )
    resolution, low, high, amorphous, length = (
        np.broadcast_to(getattr(table, name), len(table))[rows]
        for name in ("resolution", "window_low", "window_high", "amorphous_sigma", "length")
    )
    if np.any(np.isnan(resolution) & np.isnan(amorphous)):
        warn_of_data(
            f"{table.source}: rows without a 'resolution' or an 'amorphous_sigma' are taken as measured "
            f"by a perfect detector"
        )
    incidences = low[:, None] + np.outer(high - low, gauss_legendre(_WINDOW_NODES)[0])
    if np.isnan(incidences).any():
        warn_of_data(f"{table.source}: rows without 'window_low' and 'window_high' are taken at the incidence L/2R")
        incidences = np.where(np.isnan(incidences), (length / target.radius / 2)[:, None], incidences)
    scales = scales_of(Crystal(context.family.templates[target.setup], target.radius, length), target.beam)
    sigma = np.nan_to_num(np.fmax(resolution, amorphous)).max()
    grids = grids_for_peaks(scales, target.beam, sigma, _WINDOW_NODES, context.refinement)
    runs = Runs(length, incidences, resolution, amorphous)
    return PeakBlock(*grids, is_width, target, runs, offset_at, scale_at, np.zeros(rows.size))
