"""The search for a likelihood that runs the transport solver.

Only the potential and the crystals' geometry need a new solve. Each round makes the solver linear in those, optax finds
the minimum of that over every parameter, and a new solve checks the step. A map's first rounds use a coarser grid.
docs/methods.md has the equations.
"""

from collections.abc import Callable

import numpy as np

from vrjax.fitting.build_likelihood import Problem
from vrjax.fitting.linearisation import Linearisation
from vrjax.fitting.map_errors import rows_of
from vrjax.fitting.map_terms import choose_terms
from vrjax.fitting.minimum import Inspection, evaluate, inspect_values, refine, rough_minimum
from vrjax.fitting.own_fits import scatter_of_the_joint_value

Report = Callable[[str], None]
_MOST_ROUNDS, _FIRST_ROUNDS, _MOST_RETREATS = 10, 2, 3
# What a further step may still promise, in χ² per solve over χ² per point: on the coarse grid, on the fine one,
# and where no step gains anything.
_COARSE_GAIN, _FINE_GAIN, _STALLED_GAIN = 4.0, 0.5, 4.0
_GRID_SHARE = 0.02  # of the χ² between the grids: a step of a seventh of their difference
_JOINT_GAIN, _AT_REST = 0.01, 0.25  # of the cost, and of an error that includes the maps' scatter
_NEAR, _LEAST_RADIUS = 0.25, 0.01  # in reaches. The slopes still hold within the first
_PHASES, _MOST_STRETCH = 11, 0.1  # the grid covers that much
_SCALE_STEP, _MOST_SCALES = 1.04, 7  # on either side


class Search:
    def __init__(self, problem: Problem, values: np.ndarray, named: set[str], report: Report) -> None:
        report("solving for the slopes")
        self.problem, self.values, self.named, self.report = problem, values, named, report
        self.linearisation = Linearisation(problem)
        self.open_phases = [
            each for each in self.linearisation.stretched if problem.parameters[each.stretch_at].name not in named
        ]
        self.fine, self.count = not self.linearisation.maps, 0
        self._find_slopes()

    def _find_slopes(self, fine: bool = False) -> None:
        self.linearisation.find_slopes(self.values, fine=fine)
        self.slopes_at, self.slopes_are_fine = self.values, fine or not self.linearisation.maps

    def _best_of_the_rest(self, values: np.ndarray, axes_of: Inspection | None) -> tuple[np.ndarray, np.ndarray]:
        """The values and the deviances at the best of the parameters that need no solve."""
        pinned = np.flatnonzero(np.isin(self.problem.likelihood.free_at, self.linearisation.solved_at))
        return rough_minimum(self.problem.likelihood, values, tuple(pinned), axes_of)

    def _solved_at(self, values: np.ndarray, axes_of: Inspection | None) -> tuple[np.ndarray, np.ndarray]:
        self.linearisation.about(values, fine=self.fine)
        return self._best_of_the_rest(values, axes_of)

    def _step_within(self, radius: float, here: Inspection) -> tuple[np.ndarray, float]:
        """The stand-ins' best values with no move longer than `radius`, and their cost."""
        linearisation = self.linearisation
        goal, deviances = rough_minimum(self.problem.likelihood, self.values, (), here)
        if (length := linearisation.distance(goal, self.values)) > radius:
            bounds = np.array([(each.low, each.high) for each in self.problem.parameters]).T
            # Far from a minimum Newton's step can lead uphill, which must not pass for having nothing to gain.
            for moves in (self._newton_in_box(radius, here), linearisation.moves(goal, self.values) * radius / length):
                goal, deviances = self._best_of_the_rest(
                    np.clip(linearisation.after(self.values, moves), *bounds), here
                )
                if deviances.sum() < here.cost:
                    break
        return goal, deviances.sum()

    def _newton_in_box(self, radius: float, here: Inspection) -> np.ndarray:
        from scipy.optimize import lsq_linear

        linearisation, at = self.linearisation, self.linearisation.solved_at
        jacobian = np.asarray(self.problem.likelihood.quantities_at(here.point)[1])
        changes = jacobian[at] / np.where(linearisation.is_logarithmic, self.values, 1)[at, None]
        axes = np.linalg.solve(linearisation.directions[np.ix_(at, at)], changes) @ here.axes()
        # This turns moves into errors, with the other parameters at their best.
        whiten = np.linalg.inv(np.linalg.cholesky(axes @ axes.T + 1e-12 * np.eye(at.size)))
        return lsq_linear(whiten, whiten @ -axes @ here.axes().T @ here.gradient, (-radius, radius), "bvls").x

    def _between_grids(self, here: Inspection) -> float:
        """The χ² between the two grids' maps. With millions of entries, the grid's ripple hides a small gain."""
        likelihood = self.problem.likelihood
        coarse, fine = (
            evaluate(likelihood.replace(blocks=self.linearisation.blocks_about(self.values, fine=each)), here.point)
            for each in (False, True)
        )
        return float(((coarse.details[0] - fine.details[0]) ** 2 / (np.abs(fine.details[0]) + 1)).sum())

    def _is_within_the_scatter(self, goal: np.ndarray) -> bool:
        """Maps that disagree pull at one another for many rounds, long after the potential has come to rest."""
        between = scatter_of_the_joint_value([each for each in self.problem.own_fits.values() if each])
        moves = np.abs(goal - self.values)[self.problem.common_at]
        return between is not None and all(moves <= _AT_REST * np.sqrt(np.diag(between)))

    def rounds(self, most: int) -> bool:
        """Gauss–Newton in a trust region. Whether it settled."""
        linearisation, radius = self.linearisation, 1.0
        self.values, deviances = self._solved_at(self.values, None)
        cost = deviances.sum()
        for _ in range(most):
            if linearisation.distance(self.values, self.slopes_at) > _NEAR:
                self._find_slopes()
            linearisation.about(self.values, fine=self.fine)
            here = inspect_values(self.problem.likelihood, self.values)
            goal, hoped = whole_step = self._step_within(1.0, here)
            gain = cost - hoped
            self.count += 1
            self.report(
                f"round {self.count}, {'full' if self.fine else 'coarse'} grid: cost {cost:.1f} over "
                f"{deviances.size} points, with {gain:.1f} to gain"
            )
            unit = max(cost / deviances.size, 1) * max(len(linearisation.maps), 1)
            if abs(gain) < (_FINE_GAIN if self.fine else _COARSE_GAIN) * unit:
                return True
            if abs(gain) < _JOINT_GAIN * cost and self._is_within_the_scatter(goal):
                return True
            for _ in range(_MOST_RETREATS):
                linearisation.about(self.values, fine=self.fine)
                trial, hoped = whole_step if radius == 1 else self._step_within(radius, here)
                trial, deviances = self._solved_at(trial, here)
                kept = (cost - deviances.sum()) / max(cost - hoped, 1e-9)  # of what the stand-ins promised
                length = linearisation.distance(trial, self.values)
                radius = min(max(2 * length, radius), 1) if kept > 0.6 else length / (1 if kept > 0.25 else 2.5)
                radius = max(radius, _LEAST_RADIUS)
                if kept > 0:
                    self.values, cost = trial, deviances.sum()
                    break
            if kept < 0.25:
                negligible = max(_STALLED_GAIN * unit, _GRID_SHARE * self._between_grids(here))
                if abs(gain) < negligible and linearisation.distance(self.values, self.slopes_at) < _NEAR:
                    return True
                if kept <= 0 and self.slopes_at is self.values and self.slopes_are_fine == self.fine:
                    return False
                self._find_slopes(self.fine)
                radius = max(radius, _NEAR)
        return False

    def is_a_period_off(self) -> bool:
        return any(
            abs(self.values[each.stretch_at] - 1) > 0.6 * self.linearisation.period(each, self.values)
            for each in self.open_phases
        )

    def try_phases(self) -> None:
        """The cost is nearly periodic in each stretch. Look for a better minimum within a period of 1."""
        linearisation, problem, start = self.linearisation, self.problem, self.values
        tried = [self._solved_at(start, None)]
        here = inspect_values(problem.likelihood, tried[0][0])
        for number in range(_PHASES):
            self.report(f"trying phase {number + 1} of {_PHASES} of the channeling oscillation")
            trial = start.copy()
            for solve in self.open_phases:
                period = linearisation.period(solve, start)
                periods = ((start[solve.stretch_at] - 1) / period + 2 * (number + 0.5) / _PHASES + 1) % 2 - 1
                trial[solve.stretch_at] = 1 + np.clip(periods * period, -_MOST_STRETCH, _MOST_STRETCH)
            tried.append(self._solved_at(trial, here))
        self.values = start.copy()
        for term in problem.maps:
            own = [each.owner == term.name for each in problem.parameters]
            self.values[own] = min(tried, key=lambda each: each[1][rows_of(problem, term)].sum())[0][own]

    def try_scales(self) -> None:
        """At a fixed stretch, the phase gives the cost several minima in the scale."""
        at = [each.name for each in self.problem.parameters].index("scale")
        tried = {0: self._solved_at(self.values, None)}
        here = inspect_values(self.problem.likelihood, tried[0][0])
        for direction in (-1, 1):
            for step in range(direction, direction * _MOST_SCALES, direction):
                trial = tried[step - direction][0].copy()
                trial[at] *= _SCALE_STEP**direction
                self.report(f"trying the scale {trial[at]:.3f}")
                tried[step] = self._solved_at(trial, here)
                if tried[step][1].sum() > min(each.sum() for _, each in tried.values()) and abs(step) > 1:
                    break
        self.values = min(tried.values(), key=lambda each: each[1].sum())[0]

    def find_the_basin(self) -> None:
        """From rough values to the deepest of the minima that the phase makes."""
        self.rounds(_FIRST_ROUNDS)
        if self.open_phases:
            self.try_phases()
        elif not self.linearisation.stretched and "scale" in {each.name for each in self.problem.free} - self.named:
            self.try_scales()

    def settle_coarsely(self) -> None:
        self.rounds(_MOST_ROUNDS)
        if self.is_a_period_off():
            self.try_phases()
            self.rounds(_MOST_ROUNDS)

    def hold_needless_terms(self) -> None:
        self.linearisation.about(self.values, fine=False)
        self.values, needless = choose_terms(self.problem, self.values, self.named)
        if needless:
            self.report(f"not needed: {', '.join(needless)}")

    def finish(self) -> tuple[Inspection, bool]:
        problem, self.fine = self.problem, True
        settled = self.rounds(_MOST_ROUNDS) if problem.free else True
        self.report("finding the errors")
        self.linearisation.about(self.values, fine=True)
        problem.coarse_blocks = self.linearisation.blocks_about(self.values, fine=False)
        likelihood = problem.likelihood
        return refine(likelihood, likelihood.coordinates.locate(self.values[likelihood.free_at], margin=1e-3)), settled
