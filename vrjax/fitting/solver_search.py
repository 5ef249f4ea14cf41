"""The search for a likelihood that runs the transport solver.

Only the potential and the crystals' geometry need a new solve. Each round makes the solver linear in those, optax finds
the minimum of that over every parameter, and a new solve checks the step. A map's first rounds use a coarser grid.
"""

from collections.abc import Callable

import numpy as np

from vrjax.fitting.build_likelihood import Problem
from vrjax.fitting.linearisation import Linearisation
from vrjax.fitting.map_cost import MapCost
from vrjax.fitting.map_errors import rows_of, widen
from vrjax.fitting.map_terms import choose_terms, free_spot_terms
from vrjax.fitting.minimum import Inspection, evaluate, inspect_values, refine, rough_minimum
from vrjax.fitting.uncertainties import Neighbourhood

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


class _Search:
    def __init__(self, problem: Problem, values: np.ndarray, report: Report) -> None:
        self.problem, self.values, self.report = problem, values, report
        self.linearisation = Linearisation(problem)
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
        from scipy.optimize import lsq_linear

        linearisation, likelihood = self.linearisation, self.problem.likelihood
        goal, deviances = rough_minimum(likelihood, self.values, (), here)
        if linearisation.distance(goal, self.values) > radius:
            # Newton's step in a box. `whiten` turns moves into errors, with the other parameters at their best.
            at, jacobian = linearisation.solved_at, np.asarray(likelihood.quantities_at(here.point)[1])
            changes = jacobian[at] / np.where(linearisation.is_logarithmic, self.values, 1)[at, None]
            spread = np.linalg.solve(linearisation.directions[np.ix_(at, at)], changes)
            axes = spread @ here.axes()
            whiten = np.linalg.inv(np.linalg.cholesky(axes @ axes.T + 1e-12 * np.eye(at.size)))
            newton = -axes @ here.axes().T @ here.gradient
            moves = lsq_linear(whiten, whiten @ newton, (-radius, radius), "bvls").x
            bounds = np.array([(each.low, each.high) for each in self.problem.parameters]).T
            goal, deviances = self._best_of_the_rest(np.clip(linearisation.after(self.values, moves), *bounds), here)
        return goal, deviances.sum()

    def _between_grids(self, here: Inspection) -> float:
        """The χ² between the two grids' maps. With millions of entries, the grid's ripple hides a small gain."""
        likelihood = self.problem.likelihood
        coarse, fine = (
            evaluate(likelihood.replace(blocks=self.linearisation.blocks_about(self.values, fine=each)), here.point)
            for each in (False, True)
        )
        return float(((coarse.details[0] - fine.details[0]) ** 2 / (np.abs(fine.details[0]) + 1)).sum())

    def _is_within_the_scatter(self, goal: np.ndarray, here: Inspection) -> bool:
        """Maps that disagree pull at one another for many rounds, long after the potential has come to rest."""
        problem, covariance = self.problem, here.covariance()
        if covariance is None:
            return False
        near, family = Neighbourhood(problem, here), problem.likelihood.family
        problem.coarse_blocks = self.linearisation.blocks_about(self.values, fine=False)
        names = [each.name for each in problem.parameters] + [name for name, *_ in family.derived()]
        widened, common = widen(near, near.jacobian @ covariance @ near.jacobian.T, names), slice(len(family.names))
        errors = np.sqrt(np.diag(widened.covariance)[common])
        return widened.method["crystals_disagree"] and all(np.abs(goal - self.values)[common] <= _AT_REST * errors)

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
            if gain < (_FINE_GAIN if self.fine else _COARSE_GAIN) * unit:
                return True
            if len(linearisation.maps) > 1 and gain < _JOINT_GAIN * cost and self._is_within_the_scatter(goal, here):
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
                if gain < negligible and linearisation.distance(self.values, self.slopes_at) < _NEAR:
                    return True
                if kept <= 0 and self.slopes_at is self.values and self.slopes_are_fine == self.fine:
                    return False
                self._find_slopes(self.fine)
                radius = max(radius, _NEAR)
        return False

    def is_a_period_off(self) -> bool:
        return any(
            abs(self.values[each.stretch_at] - 1) > 0.6 * self.linearisation.period(each, self.values)
            for each in self.linearisation.stretched
        )

    def try_phases(self) -> None:
        """The cost is nearly periodic in each stretch. Look for a better minimum within a period of 1."""
        linearisation, problem, start = self.linearisation, self.problem, self.values
        terms = [term for term in problem.terms if isinstance(term, MapCost)]
        tried = [self._solved_at(start, None)]
        here = inspect_values(problem.likelihood, tried[0][0])
        for number in range(_PHASES):
            self.report(f"trying phase {number + 1} of {_PHASES} of the channeling oscillation")
            trial = start.copy()
            for solve in linearisation.stretched:
                period = linearisation.period(solve, start)
                periods = ((start[solve.stretch_at] - 1) / period + 2 * (number + 0.5) / _PHASES + 1) % 2 - 1
                trial[solve.stretch_at] = 1 + np.clip(periods * period, -_MOST_STRETCH, _MOST_STRETCH)
            tried.append(self._solved_at(trial, here))
        self.values = start.copy()
        for term in terms:
            own = [each.name.rpartition(".")[0] == term.name for each in problem.parameters]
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


def search_with_solver(
    problem: Problem, start: np.ndarray, named: set[str], fixed: set[str], report: Report
) -> tuple[Inspection, bool]:
    """The minimum, and whether it settled. `problem` keeps the last stand-ins. `named` stay as the user set them."""
    values = np.array(problem.likelihood.all_values)
    values[problem.likelihood.free_at] = start
    report("solving for the slopes")
    search = _Search(problem, free_spot_terms(problem, values, fixed), report)
    linearisation = search.linearisation
    if linearisation.maps and problem.free:
        search.rounds(_FIRST_ROUNDS)
        phases = [problem.parameters[each.stretch_at].name for each in linearisation.stretched]
        if set(phases) - named:
            search.try_phases()
        elif not phases and "scale" in {each.name for each in problem.free} - named:
            search.try_scales()
        search.rounds(_MOST_ROUNDS)
        if set(phases) - named and search.is_a_period_off():
            search.try_phases()
            search.rounds(_MOST_ROUNDS)
        linearisation.about(search.values, fine=False)
        search.values, needless = choose_terms(problem, search.values, named)
        if needless:
            report(f"not needed: {', '.join(needless)}")
    search.fine = True
    settled = search.rounds(_MOST_ROUNDS) if problem.free else True
    report("finding the errors")
    linearisation.about(search.values, fine=True)
    problem.coarse_blocks = linearisation.blocks_about(search.values, fine=False)
    likelihood = problem.likelihood
    return refine(likelihood, likelihood.coordinates.locate(search.values[likelihood.free_at], margin=1e-3)), settled
