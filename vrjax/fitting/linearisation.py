"""Stand-ins for the transport solver that are linear in the few parameters that need a solve."""

from typing import Any

import jax
import numpy as np

from vrjax.core.devices import on_every_core
from vrjax.errors import InputError
from vrjax.fitting.build_likelihood import Problem
from vrjax.fitting.likelihood import Block
from vrjax.fitting.parameters import Family
from vrjax.fitting.solved import Linear, ResponseSolve, Solve, SolvedBlock
from vrjax.transport.scales import channel_wavelength

# How far a stand-in holds: in a parameter's logarithm, or for a shape in itself.
_REACH, _SHAPE_REACH = 0.15, 0.4
_SPOT_REACH, _PHASE_REACH = 0.6, 0.2  # of the channeling spot in θ_c, and of its oscillation in periods
_STEP, _PHASE_STEP = 0.03, 0.25  # of a forward difference, and of the phase's central one, in that reach
_COARSE = 0.6  # of the cells in x and of the steps. It has three quarters of those in angle
_REMEMBERED = 8  # results of each solve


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


class Linearisation:
    """The exact solves of a problem, and their latest stand-ins. A change is in a positive parameter's logarithm."""

    def __init__(self, problem: Problem) -> None:
        likelihood = problem.likelihood
        self.problem, self.exact, self.family = problem, likelihood.blocks, likelihood.family
        solves = {id(each.solve): each.solve for each in self.exact if isinstance(each, SolvedBlock)}
        self.solves, self.numbers = list(solves.values()), {key: number for number, key in enumerate(solves)}
        self.maps = [each for each in self.solves if isinstance(each, ResponseSolve)]
        self.is_logarithmic = np.array([each.size is None for each in problem.parameters])
        self.free, common = set(likelihood.free_at.tolist()), range(len(self.family.names))
        self.stretched = [each for each in self.maps if each.stretch_at in self.free]
        self.inputs = [np.array([*common, *each.own_parameters()], int) for each in self.solves]
        self.at = [np.array([i for i in each if i in self.free], int) for each in self.inputs]
        self.solved_at = np.unique(np.concatenate(self.at))
        self.directions = self._directions(np.array(likelihood.all_values))
        self.inverses = [np.linalg.inv(self.directions[np.ix_(at, at)]) for at in self.at]
        self.is_phase = np.isin(np.arange(len(problem.parameters)), [each.stretch_at for each in self.stretched])
        self.slopes: list[np.ndarray] = []
        self.phases: list[np.ndarray] = []
        self.known: dict[Any, np.ndarray] = {}

    def period(self, solve: Solve, values: np.ndarray) -> float:
        """Of the channeling oscillation, over the crystal's stated length."""
        return float(channel_wavelength(self.family.potential(values, solve.setup), solve.beam) / solve.length)

    def _directions(self, values: np.ndarray) -> np.ndarray:
        """A column for each parameter, one reach long.

        A map changes fast with the phase of the oscillation at the exit. So the potential takes each free stretch
        along, to keep that phase.
        """
        directions = np.diag(
            [_SHAPE_REACH if ".shape_" in each.name else _REACH * (each.size or 1) for each in self.problem.parameters]
        )
        for solve in self.maps:
            bend = solve.length / solve.radius / solve.unit
            directions[solve.radius_at, solve.radius_at] = min(_REACH, _SPOT_REACH / bend)
        for solve in self.stretched:
            period, at = self.period(solve, values), solve.stretch_at
            directions[at, at] = min(_REACH, _PHASE_REACH * period)
            for i in range(len(self.family.names)):
                moved = self.moved(values, _STEP * directions[i, i] * (np.arange(values.size) == i))
                directions[at, i] = np.log(self.period(solve, moved) / period) / _STEP
        return directions

    def moved(self, values: np.ndarray, changes: np.ndarray) -> np.ndarray:
        return np.where(self.is_logarithmic, values * np.exp(changes * self.is_logarithmic), values + changes)

    def changes(self, values: np.ndarray, origin: np.ndarray) -> np.ndarray:
        ratios = np.divide(values, origin, out=np.ones(values.size), where=self.is_logarithmic)
        return np.where(self.is_logarithmic, np.log(ratios), values - origin)

    def moves(self, values: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Along the directions of `solved_at`, in reaches."""
        at = self.solved_at
        return np.linalg.solve(self.directions[np.ix_(at, at)], self.changes(values, origin)[at])

    def after(self, values: np.ndarray, moves: np.ndarray) -> np.ndarray:
        return self.moved(values, self.directions[:, self.solved_at] @ moves)

    def distance(self, values: np.ndarray, origin: np.ndarray) -> float:
        return float(np.abs(self.moves(values, origin)).max(initial=0.0))

    def _results(self, jobs: list[tuple[int, bool, np.ndarray]]) -> list[np.ndarray]:
        """For each solve's number, whether it is on the fine grid, and the values."""
        solves = [self.solves[number] if fine else _coarse(self.solves[number]) for number, fine, _ in jobs]
        keys = [
            (number, solve.grid, values[self.inputs[number]].tobytes())
            for solve, (number, _, values) in zip(solves, jobs, strict=True)
        ]
        new = {
            key: (solve, job[2]) for key, solve, job in zip(keys, solves, jobs, strict=True) if key not in self.known
        }
        for job in new.values():
            _solve.lower(*job, self.family).compile()  # once, and not in every thread
        results = on_every_core(lambda job: np.asarray(_solve(*job, self.family)), new.values())
        known = self.known | dict(zip(new, results, strict=True))
        self.known = dict(list(known.items())[-_REMEMBERED * len(self.solves) - len(jobs) :])
        if not all(np.isfinite(known[key]).all() for key in keys):
            raise InputError(
                "the search left the solver's grid, so the data are far from the stated beam and crystal. "
                "Check those, or give a closer start"
            )
        return [known[key] for key in keys]

    def find_slopes(self, values: np.ndarray, *, fine: bool) -> None:
        steps = np.where(self.is_phase, _PHASE_STEP, _STEP) * self.directions
        changes = [[0 * values, *steps.T[at], *-steps.T[at[self.is_phase[at]]]] for at in self.at]
        jobs = [(number, fine, self.moved(values, change)) for number, each in enumerate(changes) for change in each]
        results, self.slopes, self.phases = iter(self._results(jobs)), [], []
        for at, inverse in zip(self.at, self.inverses, strict=True):
            base = next(results)
            rises = np.reshape([next(results) - base for _ in at], (at.size, *base.shape))
            by_direction, by_square, phases = rises / _STEP, 0 * base, np.zeros(at.size)
            for i in np.flatnonzero(self.is_phase[at]):
                back = next(results) - base
                by_direction[i], by_square = (rises[i] - back) / 2 / _PHASE_STEP, (rises[i] + back) / 2 / _PHASE_STEP**2
                # The other directions turn the phase too, by as much as their slopes resemble its own.
                overlaps = np.tensordot(by_direction, by_direction[i].conj(), base.ndim).real
                phases = overlaps / overlaps[i]
            self.phases.append(phases @ inverse)
            self.slopes.append(np.concatenate([np.tensordot(inverse.T, by_direction, 1), by_square[None]]))

    def blocks_about(self, values: np.ndarray, *, fine: bool) -> tuple[Block, ...]:
        """With stand-ins that are exact at these values, and have the latest slopes."""
        bases = self._results([(number, fine, values) for number in range(len(self.solves))])
        linear = [
            Linear(at, values[at], self.is_logarithmic[at], base, slopes, phases)
            for at, base, slopes, phases in zip(self.at, bases, self.slopes, self.phases, strict=True)
        ]
        return tuple(
            each.replace(solve=linear[self.numbers[id(each.solve)]]) if isinstance(each, SolvedBlock) else each
            for each in self.exact
        )

    def about(self, values: np.ndarray, *, fine: bool) -> None:
        """Put those into the problem."""
        self.problem.likelihood = self.problem.likelihood.replace(blocks=self.blocks_about(values, fine=fine))
