"""The profiled cost along one ray from the minimum, and what is doubtful about it."""

import math
from collections.abc import Callable

import numpy as np

from vrjax.fitting.minimum import Inspection, ProfilePoint, evaluate
from vrjax.fitting.problem import Problem

BEYOND_THE_SHAPE = "profile_beyond_the_shape"
_LOWER = 1.0  # of the cost. A search through the solver may stop nearly this far above its minimum


class Ray:
    """`profile` takes a distance along the ray, and the free values to start its search from."""

    def __init__(
        self, profile: Callable[[float, np.ndarray], ProfilePoint], values: np.ndarray, best: Inspection, rise: float
    ) -> None:
        self.profile = profile
        self.least = best.cost
        self.rise = rise
        self.points = {0.0: ProfilePoint(values, best.cost, True)}

    def excess(self, distance: float) -> float:
        """Zero where the cost has risen by `rise`, and nearly linear. A cost that is not finite counts as beyond."""
        if distance not in self.points:
            known = (each for each, point in self.points.items() if math.isfinite(point.cost))
            nearest = min(known, key=lambda each: abs(each - distance))
            self.points[distance] = self.profile(distance, self.points[nearest].free_values)
        risen = self.points[distance].cost - self.least
        return math.sqrt(max(risen, 0.0) if math.isfinite(risen) else 4 * self.rise) - math.sqrt(self.rise)

    def _fall(self, problem: Problem) -> float:
        """To the lowest point. A tangent of the solver can promise one that is not there, so the solver is asked."""
        values, cost, _ = min(self.points.values(), key=lambda each: np.nan_to_num(each.cost, nan=np.inf))
        if self.least - cost > _LOWER and any(problem.followers):
            likelihood = problem.following(values).likelihood
            cost = float(evaluate(likelihood, likelihood.coordinates.locate(values)).value)
        return self.least - cost

    def doubts(self, names: str, problem: Problem) -> dict[str, str]:
        """Flags. A search that stops short overstates the cost, so only the first point beyond the end can mislead."""
        found, likelihood = {}, problem.likelihood
        beyond = [distance for distance in self.points if self.excess(distance) > 0]
        if beyond and not self.points[min(beyond)].converged:
            found["profile_not_converged"] = (
                f"the profile of {names} found no minimum at an end, so its interval or contour may be too narrow"
            )
        if (fall := self._fall(problem)) > _LOWER:
            found["lower_minimum"] = (
                f"the profile of {names} found a cost {fall:.3g} below the fit's, so the fit is at a local minimum. "
                "Fit again from another start"
            )
        inside = (point.free_values for distance, point in self.points.items() if distance not in beyond)
        if any(likelihood.family.beyond_reach(np.asarray(likelihood.with_free(each))) for each in inside):
            found[BEYOND_THE_SHAPE] = (
                f"the profile of {names} reaches a V₀ and an F_max that no atomic shape has, so its interval or "
                "contour may be wrong. Free scale and thermal_amplitude in their place"
            )
        return found
