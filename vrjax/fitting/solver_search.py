"""The search for a likelihood that runs the transport solver.

Only the potential, the radii and the curvature's shape need a new solve. Each round makes the solver linear in those,
and optax then finds the minimum of that over every parameter. A map's first rounds and its slopes use a coarser grid.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from vrjax.core.devices import on_every_core
from vrjax.errors import InputError
from vrjax.fitting.build_likelihood import Problem
from vrjax.fitting.build_solved import OPTIONAL_TERMS
from vrjax.fitting.likelihood import Likelihood
from vrjax.fitting.minimum import Inspection, compiled_descend, inspect, refine
from vrjax.fitting.parameters import Family
from vrjax.fitting.solved import Linear, ResponseSolve, Solve, SolvedBlock

Report = Callable[[str], None]
_MOST_ROUNDS = 12
# How far one round may move a parameter: in its logarithm, or for a shape in itself.
_REACH, _SHAPE_REACH, _SPOT_REACH = 0.15, 0.4, 0.6  # the last moves the channeling spot, and is in θ_c
_STEP = 0.03  # of a forward difference, in that reach
_NEAR, _SETTLED = 0.1, 0.04  # moves, in that reach, that end the coarse rounds and the search
_COARSE = 0.6  # of the cells in x and of the steps. It has three quarters of those in angle
_NEEDED_GAIN = 9  # in χ², for a detector term to stay: three errors
_SCALE_STEP, _MOST_SCALES = 1.04, 7  # of the first look, on either side
_ROUGH_TOLERANCE = 1e-2


@jax.jit
def _solve(solve: Solve, values: Any, family: Family) -> Any:
    return solve(values, family)


def _coarse(solve: Solve) -> Solve:
    """Over the same angles and incidences, so that it gives the same table."""
    if not isinstance(solve, ResponseSolve):
        return solve
    grid = solve.grid
    in_angle = {name: getattr(grid, name) * 3 // 4 for name in ("near_cells", "far_cells", "first_far_cell")}
    cells, steps = max(8 * round(_COARSE * grid.x_cells / 8), 32), max(round(_COARSE * grid.steps_per_block), 1)
    grid = grid.replace(
        **in_angle,
        cells_per_angle=grid.cells_per_angle * 0.75,
        x_cells=cells,
        steps_per_block=steps,
        refinement=0.4 * grid.refinement,
    )
    return solve.replace(grid=grid, rows=solve.rows._replace(cells=solve.rows.cells * 0.75))


class _Linearisation:
    """The exact solves of a problem, and their latest linear stand-ins."""

    def __init__(self, problem: Problem) -> None:
        likelihood = problem.likelihood
        self.problem, self.exact, self.family = problem, likelihood.blocks, likelihood.family
        self.solves = list(
            {id(each.solve): each.solve for each in self.exact if isinstance(each, SolvedBlock)}.values()
        )
        self.is_logarithmic = np.array([each.size is None for each in problem.parameters])
        self.reach = np.where(
            self.is_logarithmic,
            _REACH,
            np.array(
                [_SHAPE_REACH if ".shape_" in each.name else _REACH * (each.size or 1) for each in problem.parameters]
            ),
        )
        for solve in self.solves:
            if isinstance(solve, ResponseSolve):
                self.reach[solve.radius_at] = min(_REACH, _SPOT_REACH * solve.unit * solve.radius / solve.length)
        free, common = set(likelihood.free_at.tolist()), range(len(self.family.names))
        self.at = [np.array([i for i in (*common, *each.own_parameters()) if i in free], int) for each in self.solves]
        self.slopes: list[np.ndarray] = []

    def moved(self, values: np.ndarray, changes: np.ndarray) -> np.ndarray:
        return np.where(self.is_logarithmic, values * np.exp(changes * self.is_logarithmic), values + changes)

    def changes(self, values: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Of the parameters that need a solve, in their reach."""
        changes = np.zeros(values.size)
        for i in np.unique(np.concatenate(self.at)):
            changes[i] = (
                np.log(values[i] / origin[i]) if self.is_logarithmic[i] else values[i] - origin[i]
            ) / self.reach[i]
        return changes

    def about(self, values: np.ndarray, *, fine: bool, new_slopes: bool) -> None:
        """Put stand-ins about these values into the problem."""
        jobs: dict[Any, tuple[Solve, np.ndarray]] = {}
        for number, (solve, at) in enumerate(zip(self.solves, self.at, strict=True)):
            coarse = _coarse(solve)
            if fine and coarse is not solve:
                jobs[number, "fine"] = solve, values
            jobs[number, "coarse"] = coarse, values
            for i in at if new_slopes else ():
                jobs[number, i] = coarse, self.moved(values, _STEP * self.reach * (np.arange(values.size) == i))
        for solve, _ in jobs.values():
            _solve.lower(solve, values, self.family).compile()  # once, and not in every thread
        found = dict(
            zip(jobs, on_every_core(lambda job: np.asarray(_solve(*job, self.family)), jobs.values()), strict=True)
        )
        if not all(np.isfinite(each).all() for each in found.values()):
            raise InputError(
                "the search left the solver's grid, so the data are far from the stated beam and crystal. "
                "Check those, or give a closer start"
            )
        bases: list[Any] = [
            found.get((number, "fine"), found.get((number, "coarse"))) for number in range(len(self.solves))
        ]
        if new_slopes:
            self.slopes = [
                np.reshape(
                    [(found[number, i] - found[number, "coarse"]) / (_STEP * self.reach[i]) for i in at],
                    (at.size, *np.shape(bases[number])),
                )
                for number, at in enumerate(self.at)
            ]
        linear = {
            id(solve): Linear(at, values[at], self.is_logarithmic[at], base, slopes)
            for solve, at, base, slopes in zip(self.solves, self.at, bases, self.slopes, strict=True)
        }
        blocks = tuple(
            each.replace(solve=linear[id(each.solve)]) if isinstance(each, SolvedBlock) else each for each in self.exact
        )
        self.problem.likelihood = self.problem.likelihood.replace(blocks=blocks)
        coarse_values = {id(linear[id(solve)]): found[number, "coarse"] for number, solve in enumerate(self.solves)}
        self.problem.coarse_blocks = tuple(
            each.replace(solve=each.solve.replace(value=coarse_values[id(each.solve)]))
            if isinstance(each, SolvedBlock)
            else each
            for each in blocks
        )


def _descend(
    likelihood: Likelihood, values: np.ndarray, pinned: tuple[int, ...] = (), axes_of: Inspection | None = None
) -> tuple[np.ndarray, float]:
    """All the values at the least cost, and that cost. `pinned` indexes the free parameters that are held."""
    coordinates, free = likelihood.coordinates, values[likelihood.free_at]
    point = coordinates.locate(free, margin=1e-3)
    point[list(pinned)] = coordinates.locate(free)[list(pinned)]
    for _ in range(1 if axes_of else 2):
        found = compiled_descend(
            likelihood, point, (axes_of or inspect(likelihood, point)).axes(pinned), _ROUGH_TOLERANCE
        )
        point = np.asarray(found.point)
    return np.asarray(likelihood.quantities_at(point)[0][: values.size]), float(found.value)


def _best_scale(linearisation: _Linearisation, values: np.ndarray, report: Report) -> np.ndarray:
    """The phase of the channeling oscillation at the exit gives the cost several minima in the scale, so some are
    tried."""
    problem = linearisation.problem
    at = [each.name for each in problem.free].index("scale")
    linearisation.about(values, fine=False, new_slopes=True)
    values, cost = _descend(problem.likelihood, values, (at,))
    here = inspect(
        problem.likelihood, problem.likelihood.coordinates.locate(values[problem.likelihood.free_at], margin=1e-3)
    )
    tried = {0: (values, cost)}
    for direction in (-1, 1):
        for step in range(direction, direction * _MOST_SCALES, direction):
            trial = tried[step - direction][0].copy()
            trial[problem.likelihood.free_at[at]] *= _SCALE_STEP**direction
            linearisation.about(trial, fine=False, new_slopes=False)
            tried[step] = _descend(problem.likelihood, trial, (at,), here)
            report(f"scale {trial[problem.likelihood.free_at[at]]:.3f}: cost {tried[step][1]:.1f}")
            if tried[step][1] > min(cost for _, cost in tried.values()) and abs(step) > 1:
                break
    return min(tried.values(), key=lambda each: each[1])[0]


def _needless_terms(problem: Problem, values: np.ndarray, named: set[str]) -> dict[str, float]:
    """The detector terms that the data do not ask for, each tried against the fit that has them all."""
    likelihood, names = problem.likelihood, [each.name for each in problem.free]
    here = inspect(likelihood, likelihood.coordinates.locate(values[likelihood.free_at], margin=1e-3))
    cost, needless = _descend(likelihood, values, (), here)[1], {}
    for index, name in enumerate(names):
        owner, _, term = name.rpartition(".")
        if term in OPTIONAL_TERMS and name not in named:
            own = np.array([label.name == owner for label in problem.labels]) & (here.expected > 5)
            trial = values.copy()
            trial[likelihood.free_at[index]] = OPTIONAL_TERMS[term]
            if _descend(likelihood, trial, (index,), here)[1] - cost < _NEEDED_GAIN * max(
                here.deviances[own].mean(), 1
            ):
                needless[name] = OPTIONAL_TERMS[term]
    return needless


def _choose_terms(problem: Problem, values: np.ndarray, named: set[str], report: Report) -> np.ndarray:
    """Hold the needless terms, and free the finer points of those that are needed."""
    needless = _needless_terms(problem, values, named)
    tails = {
        each.name.replace("tail_share", "tail_ratio")
        for each in problem.free
        if each.name.endswith(".tail_share") and each.name not in needless
    } - named
    # Only a blur that is wider than a track's error shows its own tail.
    by_name = dict(zip((each.name for each in problem.parameters), values, strict=True))
    tails |= {
        f"{name}_tail_share"
        for name, value in by_name.items()
        if name.endswith(".blur") and name not in needless and value > by_name[name.removesuffix("blur") + "outgoing"]
    } - named
    values = np.array([needless.get(each.name, value) for each, value in zip(problem.parameters, values, strict=True)])
    problem.set_parameters(
        [
            dataclasses.replace(each, value=needless[each.name], free=False)
            if each.name in needless
            else dataclasses.replace(each, free=each.free or each.name in tails)
            for each in problem.parameters
        ]
    )
    if needless:
        report(f"not needed: {', '.join(needless)}")
    return values


def search_with_solver(problem: Problem, start: np.ndarray, named: set[str], report: Report) -> tuple[Inspection, bool]:
    """The minimum, and whether it settled. `problem` is left with the last stand-ins. `named` are left as the user set
    them."""
    linearisation = _Linearisation(problem)
    values = np.array(problem.likelihood.all_values)
    values[problem.likelihood.free_at] = start
    fine, settled, slopes_origin = (
        not any(isinstance(each, ResponseSolve) for each in linearisation.solves),
        False,
        None,
    )
    if not fine and "scale" in {each.name for each in problem.free} - named:
        report("trying scales on the coarse grid")
        values = _best_scale(linearisation, values, report)
    for number in range(1, _MOST_ROUNDS + 1):
        report(f"round {number}: solving on the {'full' if fine else 'coarse'} grid")
        new_slopes = slopes_origin is None or np.abs(linearisation.changes(values, slopes_origin)).max() > 2 * _NEAR
        linearisation.about(values, fine=fine, new_slopes=new_slopes)
        slopes_origin = values if new_slopes else slopes_origin
        found, cost = _descend(problem.likelihood, values) if start.size else (values, np.nan)
        changes = linearisation.changes(found, values)
        move = np.abs(changes).max()
        report(f"round {number}: cost {cost:.1f} over {len(problem.labels)} points, after a step of {move:.2f}")
        values = linearisation.moved(found, (np.clip(changes, -1, 1) - changes) * linearisation.reach)
        if settled := fine and move < _SETTLED:
            break
        if not fine and (move < _NEAR or number == _MOST_ROUNDS - 3):
            fine, values = True, _choose_terms(problem, values, named, report)
    report("finding the errors")
    likelihood = problem.likelihood
    return refine(likelihood, likelihood.coordinates.locate(values[likelihood.free_at], margin=1e-3)), settled
