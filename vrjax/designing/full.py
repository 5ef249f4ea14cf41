"""A design with scattering: the averaged model's optimum from several starts, corrected by the resolved model."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vrjax.core.devices import meanwhile, on_every_core
from vrjax.core.minimise import Minimum, minimise_on_host
from vrjax.core.programs import kept_jit
from vrjax.crystal import Crystal, critical_angle, critical_radius
from vrjax.designing.demand import Demand, Design, Trials, efficiency_and_gradients, survey
from vrjax.designing.search import Goal, Optimum, constrained_maximum, lagrangian, starting_designs
from vrjax.designing.variables import Limits, Variables, design_and_slopes, on_near_bounds
from vrjax.errors import InputError
from vrjax.potentials.base import Potential
from vrjax.transport.averaged.grid import OrbitGrid
from vrjax.transport.grid import Grid
from vrjax.transport.methods import affordable_resolved_grid

Report = Callable[[str], None]
POINT = 0.01  # of efficiency
_TOLERANCE = 0.02  # of the gradient, in points for a step of the variables
_FIRST_EVALUATIONS = 6  # from each start, before only the best goes on
_MOST_EVALUATIONS = 80
_MOST_GRIDS = 3
_ROOM = 1.5  # by which the search may change the bend and the size on one grid
_PROBE = 0.4  # of a step of the variables, for the resolved correction's slopes
_CHANNELING_RADII = (3, 40)  # in R_c
_programs = {effort: kept_jit(efficiency_and_gradients, effort) for effort in ("least", "moderate")}


class Job(NamedTuple):
    """The arguments of `design`, once they are checked."""

    potential: Potential
    demand: Demand
    crystals: int
    shape_values: int
    limits: Limits
    starts: int
    objective: Goal | None
    constraints: tuple[Goal, ...]
    corrects: bool

    @property
    def theta_c(self) -> float:
        return float(critical_angle(Crystal(self.potential, 1.0), self.demand.beam))

    def steps(self, design: Design) -> tuple[float, float]:
        """Of the bend's logarithm and of a tilt, that cost about a point."""
        if self.demand.is_channeling:
            return min(0.2, 0.5 * self.theta_c * design.radius / design.length), 0.2 * (
                self.theta_c + self.demand.width
            )
        return 0.25, 0.8 * self.theta_c

    def evaluate(self, design: Design, grid: OrbitGrid, demand: Demand | None = None) -> tuple[float, Any]:
        """The averaged efficiency, and its gradients by the design, the potential and the demand."""
        is_light = grid.seconds(grid.rows(True).size) < 0.02 and self.crystals == 1 and design.shape is None
        program = _programs["least" if is_light else "moderate"]
        value, gradients = program(jax.tree.map(np.asarray, design), self.potential, demand or self.demand, grid)
        return float(value), jax.device_get(gradients)


class Correction(NamedTuple):
    """The resolved efficiency less the averaged one, near a design. It levels off beyond its probes."""

    origin: np.ndarray  # ln R, the bend's logarithm, and the tilts
    probes: np.ndarray
    rises: np.ndarray  # over each probe

    def with_gradient(self, design: Design) -> tuple[float, Design]:
        level = np.tanh((_features(design) - self.origin) / (3 * self.probes))
        slopes = self.rises / self.probes * (1 - level**2)
        by_design = Design((slopes[0] - slopes[1]) / design.radius, slopes[1] / design.length, slopes[2:])
        return float(3 * self.rises @ level), by_design


def _features(design: Design) -> np.ndarray:
    return np.array([math.log(design.radius), math.log(design.length / design.radius), *design.tilts])


class Found(NamedTuple):
    best: Design
    optimum: Optimum
    grid: OrbitGrid
    resolved: float | None  # the efficiency by the resolved solver, unless that was left out


def _starts(job: Job) -> list[Design]:
    demand = job.demand
    limits = job.limits
    count = job.crystals
    r_c = float(critical_radius(Crystal(job.potential, 1.0), demand.beam))
    if demand.is_channeling:
        low, high = demand.window
        bends = np.full(job.starts, min((low + high) / 2, low + 2 * job.theta_c + demand.width) / count)
        radii = r_c * np.geomspace(*_CHANNELING_RADII, 2 * job.starts + 1)[1::2]
        tilts = -np.outer(bends, np.arange(count))
    else:
        radii, bends, offsets = starting_designs(job.theta_c, r_c, demand.width, demand.beam, count, job.starts)
        tilts = offsets[None] + bends[:, None] / 2
    lengths = np.clip(np.clip(radii, *limits["radius"]) * bends, *limits["length"])
    radii = np.clip(lengths / bends, *limits["radius"])
    tilts = tilts if demand.is_channeling else tilts + (lengths / radii - bends)[:, None] / 2
    shape = np.ones(job.shape_values) if job.shape_values else None
    designs = [Design(*each, shape) for each in zip(radii, lengths, np.clip(tilts, *limits["incidence"]), strict=True)]
    return list({(each.radius, each.length): each for each in designs}.values())


def _steepest(job: Job, design: Design) -> Design:
    most = min(job.limits.get("curvature_shape", (1, 1))[1], 2)
    return design if design.shape is None else design._replace(shape=np.array([2 - most, most]))


def _grid_about(job: Job, designs: list[Design]) -> OrbitGrid:
    """Its sizes are rounded up coarsely, so that a design for other numbers finds its program in the cache."""
    larger = 1 + min(_ROOM - 1, 12 * job.steps(designs[0])[0])
    grown = [each._replace(radius=each.radius * _ROOM / larger, length=each.length * _ROOM) for each in designs]
    needs = job.demand.needs(job.potential, [_steepest(job, each) for each in designs + grown])
    if not job.demand.is_channeling or needs.scales.bend.max() < 60:
        needs = needs.rounded_up(2.0)
    return job.demand.search_grid(needs, designs[0])


def _user_goals(job: Job) -> Callable[[Design], tuple[np.ndarray, Design]]:
    """The objective, if there is one, and then each constraint, with their gradients."""

    def goals(design: Design) -> jax.Array:
        incidence = design.tilts[0] if job.crystals == 1 else design.tilts
        given = filter(None, (job.objective, *job.constraints))
        return jnp.concatenate(
            [jnp.ravel(goal(design.crystal(job.potential), job.demand.beam, incidence)) for goal in given]
        )

    return jax.jit(lambda design: (goals(design), jax.jacrev(goals)(design)))


def _climb(job: Job, starts: list[Design], grid: OrbitGrid, correction: Correction | None, report: Report) -> Optimum:
    """Its values are the best design."""
    follows = 0.0 if job.demand.is_channeling or np.isfinite(job.limits["incidence"]).any() else 0.5
    sets = [Variables.about(each, job.limits, *job.steps(each), follows, job.shape_values) for each in starts]
    sets = [each.with_shape(start.shape) for each, start in zip(sets, starts, strict=True)]
    user_goals = _user_goals(job) if job.objective or job.constraints else None

    def goals_and_slopes(number: int, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Shapes (goals,) and (goals, point)."""
        design, slopes = jax.device_get(design_and_slopes(sets[number], point))
        parts = []
        if job.objective is None:
            value, (by_design, *_) = job.evaluate(design, grid)
            if correction:
                added, by_added = correction.with_gradient(design)
                value = value + added
                by_design = Design._make([*map(np.add, by_design[:3], by_added[:3]), by_design.shape])
            parts.append((np.array([value]), jax.tree.map(lambda each: each[None], by_design)))
        parts += [jax.device_get(user_goals(design))] if user_goals else []
        chained = [
            sum(
                np.tensordot(a, b, b.ndim - 1)
                for a, b in zip(jax.tree.leaves(by), jax.tree.leaves(slopes), strict=True)
            )
            for _, by in parts
        ]
        return np.concatenate([values for values, _ in parts]), np.concatenate(chained)

    def climb(
        number: int, point: np.ndarray, multipliers: np.ndarray, stiffness: float, sizes: np.ndarray, most: int
    ) -> Minimum:
        def evaluate(at: np.ndarray) -> tuple[float, np.ndarray]:
            goals, slopes = goals_and_slopes(number, at)
            value, by_goals = lagrangian(goals / sizes, multipliers, stiffness, np)
            return value / POINT, (by_goals / sizes) @ slopes / POINT

        return minimise_on_host(
            evaluate, point, tolerance=_TOLERANCE / (30 if user_goals else 1), most_evaluations=most
        )

    points = np.zeros((len(sets), sets[0].origin.size))
    goals_and_slopes(0, points[0])  # compiles once, and not in every thread
    first = np.array([goals for goals, _ in on_every_core(lambda i: goals_and_slopes(i, points[i]), range(len(sets)))])
    if not np.isfinite(first).all(1).any():
        raise InputError("the efficiency, the objective or a constraint is not finite at any start")
    sizes = np.nan_to_num(np.nanmedian(np.abs(first), 0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    sizes[0] = sizes[0] if job.objective else min(10 * sizes[0], 1.0)
    best = 0
    spent = len(sets)
    if len(sets) > 1:
        report(f"searching from {len(sets)} starts")
        setting = np.zeros(sizes.size - 1), 10.0, sizes, _FIRST_EVALUATIONS
        tried = list(on_every_core(lambda i: climb(i, points[i], *setting), range(len(sets))))
        best = int(np.nanargmin([each.value for each in tried]))
        points[best] = tried[best].point
        spent += sum(int(each.evaluations) for each in tried)

    def climb_each(points: np.ndarray, multipliers: np.ndarray, stiffness: float) -> Minimum:
        found = climb(best, points[0], multipliers[0], stiffness, sizes, _MOST_EVALUATIONS)
        found = found._replace(value=found.value * POINT, gradient=found.gradient * POINT)
        return jax.tree.map(lambda each: np.asarray(each)[None], found)

    def designs_at(points: np.ndarray) -> list[Design]:
        return [jax.device_get(design_and_slopes(sets[best], each))[0] for each in points]

    found = constrained_maximum(
        climb_each, lambda at: goals_and_slopes(best, at[0])[0][None], points[best, None], sizes, 5 * _TOLERANCE * POINT
    )
    path = [starts[best], *designs_at(found.path)]
    return found._replace(values=on_near_bounds(path[-1], job.limits), evaluations=found.evaluations + spent, path=path)


def _resolved(job: Job, design: Design, grid: Grid, steps: np.ndarray) -> np.ndarray:
    """The efficiency, and then that with each tilt moved up by its step and down by it."""
    moves = np.concatenate([0 * steps[None], np.diag(steps), -np.diag(steps)])
    arguments = (
        job.potential,
        job.demand,
        grid,
        1.0,
        Trials(design.tilts + moves, np.ones(len(moves))),
        job.demand.window,
    )
    return np.diff(survey(jax.tree.map(np.asarray, design), *arguments))[:, 0]


def _corrected(job: Job, optimum: Optimum, grid: OrbitGrid, report: Report) -> Found:
    """Resolved solves at the optimum and at two probes give the correction's slopes. A fourth checks the result."""
    start = optimum.values
    needs = job.demand.needs(job.potential, [start]).rounded_up(2**0.25)
    solves = job.demand.momentum_nodes
    resolved_grid = affordable_resolved_grid(needs, lambda each: solves * each.map_seconds(start.shape is None))
    if resolved_grid is None:
        return Found(start, optimum, grid, None)
    report(
        f"correcting by the resolved solver: {resolved_grid.describe(resolved_grid.rows(start.shape is None).solves)}"
    )
    bend_step, tilt_step = job.steps(start)
    probes = np.array([-0.15, -_PROBE * bend_step, *[_PROBE * tilt_step] * job.crystals])
    smaller = start._replace(radius=start.radius * math.exp(probes[0]), length=start.length * math.exp(probes[0]))
    shorter = start._replace(length=start.length * math.exp(probes[1]))
    designs = [start] if job.objective else [start, smaller, shorter]
    pending = meanwhile(lambda: [job.evaluate(each, grid) for each in designs])
    resolved = list(on_every_core(lambda each: _resolved(job, each, resolved_grid, probes[2:]), designs, len(designs)))
    averaged = pending.result()
    here = resolved[0][0]
    if job.objective or not np.isfinite(resolved).all():
        return Found(start, optimum, grid, here if np.isfinite(here) else None)
    gaps = np.array([each[0] - value for each, (value, _) in zip(resolved, averaged, strict=True)])
    up, down = resolved[0][1:].reshape(2, -1)
    rises = np.append(gaps[1:] - gaps[0], (up - down) / 2 - averaged[0][1][0].tilts * probes[2:])
    moved = _climb(job, [start], grid, Correction(_features(start), probes, rises), report)
    evaluations = optimum.evaluations + moved.evaluations
    there = _resolved(job, moved.values, resolved_grid, probes[2:])[0]
    if not (there > here and moved.converged and moved.satisfied):
        return Found(start, optimum._replace(evaluations=evaluations), grid, here)
    return Found(moved.values, moved._replace(evaluations=evaluations, path=optimum.path + moved.path[1:]), grid, there)


def search_with_scattering(job: Job, report: Report) -> Found:
    starts = _starts(job)
    path: list[Design] = []
    evaluations = 0
    # A search that stops short has usually met the end of its grid.
    for _ in range(_MOST_GRIDS):
        grid = _grid_about(job, starts)
        report(f"the averaged model: {grid.describe(grid.rows(True).size)}")
        optimum = _climb(job, starts, grid, None, report)
        path += optimum.path
        evaluations += optimum.evaluations
        starts = [optimum.values]
        if optimum.converged:
            break
    optimum = optimum._replace(path=path, evaluations=evaluations)
    if job.objective:
        grid = _grid_about(job, starts)
    return _corrected(job, optimum, grid, report) if job.corrects else Found(optimum.values, optimum, grid, None)
