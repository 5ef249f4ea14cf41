"""A design's search: the averaged model's optimum, corrected by the resolved model."""

from typing import NamedTuple

import numpy as np

from vrjax.designing.demand import Trials, resolved_surveys
from vrjax.designing.job import Job, design_at
from vrjax.designing.search import Optimum, maximise, starting_points
from vrjax.text.progress import Report, steady
from vrjax.transport.averaged.grid import OrbitGrid
from vrjax.transport.plan import affordable_resolved_grid

_MOST_GRIDS = 3
_ROOM = 1.5  # by which the search may change the bend and the size on one grid
_REFINEMENT = {True: 1.0, False: 1.5}  # by whether the charge is positive: what holds an efficiency to half a point
_PROBE = 0.4  # of `Job.steps`, for the correction's slopes
_SIZE_PROBE = 0.2  # in ln R at one bend
_LINEAR_PROBES = 3  # beyond so many, the correction levels off


class Found(NamedTuple):
    optimum: Optimum
    grid: OrbitGrid
    resolved: float | None = None  # the efficiency by the resolved solver, unless that was left out


def _grid_about(job: Job, points: list[np.ndarray]) -> OrbitGrid:
    demand = job.demand
    most = min(demand.shape_limits[1], 2)
    steepest = np.array([2 - most, most]) if job.shape_values else None
    designs = [design_at(each, demand)._replace(shape=steepest) for each in points]
    larger = min(_ROOM, 1 + 12 * job.steps(points[0])[0])
    designs += [each._replace(radius=each.radius * _ROOM / larger, length=each.length * _ROOM) for each in designs]
    return demand.search_grid(job.potential, designs)


def _corrected(job: Job, optimum: Optimum, grid: OrbitGrid, report: Report) -> Found:
    """The best of four crystals by the resolved model.

    The first two, at the optimum and at a smaller crystal, give the correction's slopes by the size and the tilts. The
    others are the corrected optimum, and the same cut a little short.
    """
    demand = job.demand
    start = optimum.point
    is_even = not job.shape_values
    needs = demand.needs(job.potential, [design_at(start, demand)]).rounded_up(2**0.25)
    needs = needs._replace(refinement=_REFINEMENT[needs.positive])
    resolved_grid = affordable_resolved_grid(needs, lambda each: demand.momentum_nodes * each.map_seconds(is_even))
    if resolved_grid is None:
        return Found(optimum, grid)
    report(f"correcting by the resolved solver: {resolved_grid.describe(resolved_grid.rows(is_even).solves)}")
    bend_step, tilt_step = job.steps(start)
    probes = np.eye(1 + demand.crystals, start.size, 1) * _PROBE * tilt_step
    probes[0, :2] = -_SIZE_PROBE
    moves = np.vstack([0 * start, probes[1:], -probes[1:]])[:, job.tilts]

    solves = 1 if job.objective else 3 + (not is_even and not job.constraints)
    done = steady(report, "correcting by the resolved solver", solves * demand.momentum_nodes * resolved_grid.blocks)

    def resolved(point: np.ndarray, last_blocks: int = 0) -> np.ndarray:
        """The efficiency, and then that with each tilt moved up by its probe and down by it."""
        design = design_at(point, demand)
        trials = Trials(design.tilts + moves, np.ones(len(moves)))
        return resolved_surveys(design, job.potential, demand, resolved_grid, trials, done, last_blocks)

    points = [start] if job.objective else [start, start + probes[0]]
    evaluated = [job.evaluate(point, grid) for point in points]
    averaged = np.array([value + moves @ slopes[job.tilts] for value, slopes in evaluated])
    changes = np.array([resolved(point)[0] for point in points]) - averaged
    if not np.isfinite(changes).all():
        return Found(optimum, grid)
    here, *smaller = (averaged + changes)[:, 0]
    found = [Found(optimum, grid, here)]
    if job.objective:
        return found[0]
    up, down = changes[0, 1:].reshape(2, -1)
    rises = np.append(changes[1, 0] - changes[0, 0], (up - down) / 2)
    in_probes = np.linalg.pinv(probes)

    def correction(point: np.ndarray) -> tuple[float, np.ndarray]:
        levels = np.tanh((point - start) @ in_probes / _LINEAR_PROBES)
        return _LINEAR_PROBES * rises @ levels, in_probes @ (rises * (1 - levels**2))

    moved = maximise(job, [start], grid, correction, report).after(optimum)
    lowest = np.log([job.limits["radius"][0], job.limits["length"][0]])
    cut = max(round(-np.expm1(-_PROBE * bend_step) * resolved_grid.blocks), 1)
    shorter = moved.point + np.log1p(-cut / (resolved_grid.blocks + 1e-9)) * (np.arange(start.size) == 1)

    def probed(point: np.ndarray) -> list[Optimum]:
        """A probe is a candidate too, if it is sure to be allowed."""
        return [moved._replace(path=[*moved.path, point])] if not job.constraints and all(point[:2] >= lowest) else []

    if moved.converged and not moved.violation:
        found += [Found(each, grid, smaller[0]) for each in probed(start + probes[0])]
        whole, without_its_end = resolved(moved.point, cut * is_even)[:, 0]
        found.append(Found(moved, grid, whole))
        found += [
            Found(each, grid, without_its_end if is_even else resolved(shorter)[0, 0]) for each in probed(shorter)
        ]
    return max(found, key=lambda each: np.nan_to_num(each.resolved or 0.0))


def search(job: Job, corrects: bool, report: Report) -> Found:
    points = starting_points(job)
    grid = _grid_about(job, points)
    report(f"searching on the averaged model: {grid.describe(grid.rows(True).size)}")
    optimum = maximise(job, points, grid, report=report)
    # A search that stops short has usually met the end of its grid. That of an objective has used none.
    for _ in range(_MOST_GRIDS - 1):
        if job.objective or not optimum.converged:
            grid = _grid_about(job, [optimum.point])
            optimum = maximise(job, [optimum.point], grid, report=report).after(optimum)
    return _corrected(job, optimum, grid, report) if corrects else Found(optimum, grid)
