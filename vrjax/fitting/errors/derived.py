"""The profile likelihood of quantities that follow from the parameters, such as an atomic potential's F_max.

A stiff Gaussian term pulls the quantities q towards a target. The minimum of that sum also has the least cost among
all parameters with its own q, so it is an exact point of the profile. The target is moved until the cost has risen.
"""

import math
from dataclasses import replace

import numpy as np

from vrjax.errors import InputError
from vrjax.fitting.costs.constraint import ConstraintBlock
from vrjax.fitting.errors.ray import Ray
from vrjax.fitting.minimum import Inspection, ProfilePoint, minimum_from, profile_point
from vrjax.fitting.problem import Problem

_STIFFNESS = 0.2  # the pull's width, over the least of the quantities' errors
_FURTHEST = 200  # errors
_STALLED = 0.01  # of the target's move: a quantity that follows by less has met a bound


def check_moving(problem: Problem, names: list[str]) -> np.ndarray:
    """Their places among `problem.names`. It refuses quantities that the fit cannot move independently."""
    moving = [each.name for each in problem.free] + problem.names[len(problem.parameters) :] * bool(
        problem.common_at.size
    )
    for name in names:
        if name not in moving:
            listed = ", ".join(moving) or "none"
            raise InputError(f"{name!r} is not a free parameter, and follows from none. Those that move are: {listed}")
    return np.array([problem.names.index(name) for name in names])


def check_contour(problem: Problem, first: str, second: str) -> None:
    if first == second:
        raise InputError("a contour needs two different parameters")
    at = check_moving(problem, [first, second])
    if np.isin(at, problem.potential_at).all() and problem.common_at.size < 2:
        only = problem.names[problem.common_at[0]]
        raise InputError(
            f"{first} and {second} both follow from {only} alone, so they have no contour. Free a second parameter of "
            "the potential, as with --free depth --free max_force"
        )


class Follower:
    def __init__(self, problem: Problem, best: Inspection, names: list[str]) -> None:
        self.problem, self.best, self.names = problem, best, names
        self.at = check_moving(problem, names)
        likelihood = problem.likelihood
        quantities, jacobian = likelihood.quantities_at(best.point)
        self.centre, self.values = quantities[self.at], quantities[likelihood.free_at]
        covariance = jacobian[self.at] @ np.asarray(best.covariance()) @ jacobian[self.at].T
        errors = np.sqrt(np.diag(covariance))
        if not errors.all() or (least := np.linalg.eigvalsh(covariance / np.outer(errors, errors))[0]) < 1e-9:
            raise InputError(f"the fit does not move {' and '.join(names)}" + " independently" * (len(names) > 1))
        self.shape, self.widths = np.linalg.cholesky(covariance), _STIFFNESS * errors * math.sqrt(least)

    def _followed(self, point: ProfilePoint) -> np.ndarray:
        likelihood = self.problem.likelihood
        return likelihood.quantities_at(likelihood.coordinates.locate(point.free_values))[0][self.at]

    def _pulled(self, target: np.ndarray, start: np.ndarray) -> ProfilePoint:
        """The minimum, and the cost there without the pull."""
        likelihood = self.problem.likelihood
        count = likelihood.observed.size

        def longer(name: str, more: np.ndarray | float) -> np.ndarray:
            return np.append(np.broadcast_to(getattr(likelihood, name), count), np.broadcast_to(more, target.size))

        pulled = likelihood.replace(
            blocks=(*likelihood.blocks, ConstraintBlock(self.at, True)),
            order=np.append(likelihood.order, count + np.arange(target.size)),
            observed=longer("observed", target),
            errors=longer("errors", self.widths),
            weights=longer("weights", 1.0),
            offsets=longer("offsets", 0.0),
        )
        found = profile_point(replace(self.problem, likelihood=pulled), start, self.best, minimum_from)
        return found._replace(cost=found.cost - np.sum(((self._followed(found) - target) / self.widths) ** 2))

    def crossing(self, direction: np.ndarray, rise: float) -> tuple[np.ndarray, dict[str, str]]:
        """The quantities where the profiled cost has risen by `rise`, and flags. `direction` is in their errors."""
        step = self.shape @ direction
        ray = Ray(lambda far, start: self._pulled(self.centre + far * step, start), self.values, self.best, rise)
        return self._end(ray, step), ray.doubts(" and ".join(self.names), self.problem)

    def _end(self, ray: Ray, step: np.ndarray) -> np.ndarray:
        from scipy.optimize import brentq

        def reached(distance: float) -> np.ndarray:
            return self._followed(ray.points[distance])

        inside, outside = 0.0, math.sqrt(ray.rise)
        while ray.excess(outside) < 0:
            moved = np.linalg.norm(np.linalg.solve(self.shape, reached(outside) - reached(inside)))
            if moved < _STALLED * (outside - inside):
                return reached(outside)
            if outside > _FURTHEST:
                return np.copysign(np.inf, step)
            inside, outside = outside, 1.6 * outside
        found = brentq(ray.excess, inside, outside, xtol=0.02 if self.problem.likelihood.uses_solver else 1e-4)
        ray.excess(found)
        return reached(found)
