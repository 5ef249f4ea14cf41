"""From a map, or a table with scattering, to parameters and blocks."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from vrjax.beam import Beam
from vrjax.core.numerics import gauss_legendre
from vrjax.crystal import Crystal
from vrjax.errors import InputError, warn_of_data
from vrjax.fitting.map_cost import MapCost
from vrjax.fitting.parameters import Parameter
from vrjax.fitting.solved import DETECTOR_TERMS, MapBlock, PeakSolve, ResponseSolve
from vrjax.measured.measurements import Measurements
from vrjax.potentials.base import Potential
from vrjax.transport.detector import MOST_BEND_SPREAD
from vrjax.transport.grid import PhaseGrid, scales_of
from vrjax.transport.maps import ROW_SHARE
from vrjax.transport.response import MARGIN, Rows

# The terms that a map may do without, and their values then.
OPTIONAL_TERMS = {
    "incidence_scale": 1.0,
    "blur": 0.0,
    "tail_share": 0.0,
    "missed_share": 0.0,
    "bend_spread": 0.0,
    "background": 0.0,
}
USUAL_TAIL_RATIO = 2.5
MOST_PEAKS = 100
_STEEPEST_SHAPE = (1.0, 1.7)  # what the grid leaves room for
_PASSED = 5.5  # κ·sigma, beyond which a Gaussian passes less than 3e-7
_WINDOW_NODES = 4
_ROW_SPACING = 0.3  # θ_c: the bins and the detector hide anything finer


def map_parameters(cost: MapCost) -> list[Parameter]:
    """The radius, the stretch, `DETECTOR_TERMS`, the background and the shape.

    What the cut map cannot show is held. So are the finer points, until the search frees them.
    """
    start, sigma, aligned = cost.start, cost.regions.sigma, cost.shows_alignment
    own = [
        Parameter("radius", start["radius"] if cost.shows_bend else cost.radius, cost.shows_bend),
        Parameter("stretch", 1.0, False),
        Parameter("incoming", start["incoming"], cost.shows_bend, None, 1e-3 * sigma),
        Parameter("outgoing", start["outgoing"], True, None, 1e-3 * sigma),
        Parameter("incidence_zero", start["incidence_zero"], aligned, sigma),
        Parameter("deflection_zero", start["deflection_zero"], True, sigma),
        Parameter("incidence_scale", 1.0, aligned, None, 0.5, 2.0),
        Parameter("blur", 0.3 * sigma * aligned, aligned, sigma, 0.0, 8 * sigma),
        Parameter("blur_tail_share", 0.0, False, 0.3, 0.0, 0.8),
        Parameter("tail_share", 0.02, True, 0.1, 0.0, 0.5),
        Parameter("tail_ratio", USUAL_TAIL_RATIO, False, None, 1.3, 10.0),
        Parameter("missed_share", 2e-3, True, 0.02, 0.0, 0.5),
        Parameter("bend_spread", 0.0, False, 0.02, 0.0, MOST_BEND_SPREAD),
        Parameter("background", 1e-4, True, 1e-3, 0.0, 0.2),
        *(Parameter(f"shape_{i + 1}", 0.0, True, 0.3) for i in range(cost.shape_terms)),
    ]
    return [dataclasses.replace(each, name=f"{cost.name}.{each.name}", owner=cost.name) for each in own]


def map_block(cost: MapCost, potential: Potential, setup: int, at: list[int], refinement: float) -> MapBlock:
    """`at` indexes the `map_parameters`."""
    radius, sigma = cost.start["radius"] if cost.shows_bend else cost.radius, cost.regions.sigma
    is_even = not cost.shape_terms
    scales = scales_of(Crystal(potential, radius, cost.length, None if is_even else _STEEPEST_SHAPE), cost.beam)
    unit = float(scales.unit)
    grid = PhaseGrid.for_scales(scales, [-0.05, 0.05], refinement, cost.beam.charge > 0, 4 * sigma)
    if not is_even:
        ends = (np.array(cost.window) - cost.start["incidence_zero"] + [-1.5 * sigma, 1.5 * sigma]) / unit
        grid = grid.for_incidences(ends[0], ends[1], float(scales.bend) - MARGIN + 0.5)
    grid = grid.replace(single=True, row_spacing=_ROW_SPACING / max(refinement, 1))
    rows = Rows.of(grid, is_even)
    width = float(rows.width_near(ROW_SHARE * cost.start["incoming"] / unit, grid))
    narrowest = 0.7 * min(sigma / unit, math.hypot(cost.start["outgoing"] / unit, 0.4))
    kept = min(math.ceil(_PASSED / narrowest * grid.far_cells * grid.cell / (2 * np.pi)), grid.far_cells // 3)
    count = len(DETECTOR_TERMS) + 3
    solve = ResponseSolve(
        setup, grid, cost.beam, cost.length, radius, at[1], at[0], np.array(at[count:], int), rows, kept, unit, width
    )
    data = cost.data
    return MapBlock(
        solve,
        grid,
        rows,
        unit,
        width,
        np.array(at[2:count]),
        cost.columns,
        cost.profile,
        data.deflection_edges,
        data.counts.sum(1),
    )


def peak_solves(
    table: Measurements, setup_of: Callable[[int], tuple[int, Potential]], radius_at: list[int], refinement: float
) -> list[PeakSolve]:
    """One for each row. Rows of one particle and plane share a grid, and so a compiled program."""
    if len(table) > MOST_PEAKS:
        raise InputError(f"{table.source}: has {len(table)} rows. With scattering the limit is {MOST_PEAKS}")
    if np.isnan(table.length).any():
        raise InputError(
            f"{table.source}: scattering needs each crystal's length. Add a 'length [mm]' column or --length"
        )
    resolution, low, high = (
        np.broadcast_to(getattr(table, name), len(table)) for name in ("resolution", "window_low", "window_high")
    )
    if np.any(np.isnan(resolution) & np.isnan(table.amorphous_sigma)):
        warn_of_data(
            f"{table.source}: rows without a 'resolution' or an 'amorphous_sigma' are taken as measured "
            f"by a perfect detector"
        )
    if np.isnan(low + high).any():
        warn_of_data(f"{table.source}: rows without 'window_low' and 'window_high' are taken at the incidence L/2R")
    groups: dict[Any, list[int]] = {}
    for row in range(len(table)):
        groups.setdefault((table.particle[row], setup_of(row)[0]), []).append(row)
    solves = {}
    for (particle, setup), rows in groups.items():
        beams = Beam(table.momentum[rows], particle)
        scales = scales_of(Crystal(setup_of(rows[0])[1], table.radius[rows], table.length[rows]), beams)
        # Room for the incoming track's error, which is below the amorphous sigma.
        grid = PhaseGrid.for_scales(
            scales,
            0.05,
            refinement,
            beams.charge > 0,
            2 * np.nan_to_num(np.fmax(resolution, table.amorphous_sigma)[rows]).max(),
        )
        for row in rows:
            has_window = not np.isnan(low[row] + high[row])
            nodes, weights = gauss_legendre(_WINDOW_NODES if has_window else 1)
            first, last = (low[row], high[row]) if has_window else (0.0, table.length[row] / table.radius[row])
            crystal = float(table.length[row]), float(table.radius[row]), -1, radius_at[row], np.empty(0, int)
            seen = first + nodes * (last - first), weights, float(resolution[row]), float(table.amorphous_sigma[row])
            solves[row] = PeakSolve(setup, grid, Beam(float(table.momentum[row]), particle), *crystal, *seen)
    return [solves[row] for row in range(len(table))]
