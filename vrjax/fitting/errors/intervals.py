"""Profile-likelihood intervals, contours and toy experiments."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.numerics import inverse_diagonal
from vrjax.core.pytree import check_seed
from vrjax.errors import InputError
from vrjax.fitting.errors.derived import Follower, check_contour, check_moving
from vrjax.fitting.errors.ray import Ray
from vrjax.fitting.likelihood import Likelihood
from vrjax.fitting.minimum import PROFILE_TOLERANCE, Inspection, ProfilePoint, descend, minimum_from, profiled
from vrjax.fitting.problem import Problem

ONE_SIGMA = math.erf(2**-0.5)
MOST_TOYS = 1_000_000
_FURTHEST = 200  # times the parabolic estimate
_POINTS_AT_ONCE = 100_000
_LONGEST_SIDE = 8  # of a contour, over that of a circle with as many points. At 48 that is half the region's width


@dataclass(frozen=True)
class Toys:
    """Fits to synthetic data drawn from the fitted model. Each array has one entry per toy.

    >>> import vrjax as vr
    >>> vr.fit(model="parabolic").toys(10).values["depth"].shape
    (10,)
    """

    truth: dict[str, float]
    values: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    chi2: np.ndarray
    converged: np.ndarray
    observed: np.ndarray  # toys × points: the synthetic data
    rise_at_truth: dict[str, np.ndarray]  # of the profiled cost

    def coverage(self, name: str, level: float = ONE_SIGMA) -> float:
        """The share of all toys whose profile-likelihood interval holds the truth."""
        if name not in self.rise_at_truth:
            raise InputError(f"coverage of {name} needs toys(..., intervals=[{name!r}])")
        return float(np.mean(self.converged & (self.rise_at_truth[name] <= rise_for(level, 1))))


def rise_for(level: float, dimensions: int) -> float:
    from scipy.special import chdtri

    if not 0 < level < 1:
        raise InputError(f"level must be a probability between 0 and 1, not {level}")
    return float(chdtri(dimensions, 1 - level))


def _has_gap(outline: np.ndarray) -> bool:
    """Rays from the minimum pass by the arm of a curved valley, and leave one long side across it."""
    with np.errstate(invalid="ignore", divide="ignore"):  # an open region has infinite points
        sides = np.linalg.norm((outline - np.roll(outline, 1, 0)) / np.ptp(outline, axis=0), axis=1)
    return bool(sides.max() > _LONGEST_SIDE * np.pi / len(outline))


class Neighbourhood:
    """The likelihood around its minimum."""

    def __init__(self, problem: Problem, best: Inspection) -> None:
        self.problem = problem
        self.best = best
        self.likelihood = problem.likelihood
        self.names = [each.name for each in problem.free]
        self.quantities, self.jacobian = self.likelihood.quantities_at(best.point)
        self.values = self.quantities[self.likelihood.free_at]

    def _index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"{name!r} is not a free parameter. The free ones are: {', '.join(self.names) or 'none'}")
        return self.names.index(name)

    def _covariance(self, at: list[int]) -> np.ndarray:
        covariance = self.best.covariance()
        if covariance is None or not self.best.is_minimum():
            raise InputError("the fit found no single minimum, so it has no intervals, contours or toys")
        jacobian = self.jacobian[self.likelihood.free_at][at]
        # On a bound the Jacobian vanishes, but the search still needs a first step.
        least = 1e-4 * np.abs(self.likelihood.coordinates.size[at])
        return jacobian @ covariance @ jacobian.T + np.diag(least**2)

    def _crossing(
        self, at: list[int], direction: np.ndarray, rise: float, origin: np.ndarray
    ) -> tuple[np.ndarray, dict[str, str]]:
        """Where, along a ray from these free values, the profiled cost has risen by `rise`, and flags."""

        def profile(distance: float, nearest: np.ndarray) -> ProfilePoint:
            start = nearest.copy()
            start[at] = origin[at] + distance * direction
            found = (profiled(self.problem, each, tuple(at), self.best) for each in [start, *self._shapes(start, at)])
            return min(found, key=lambda each: np.nan_to_num(each.cost, nan=np.inf))

        ray = Ray(profile, origin, self.best, rise)
        end = self._end(ray, at, origin[at], direction)
        return end, ray.doubts(" and ".join(self.names[i] for i in at), self.problem)

    def _shapes(self, start: np.ndarray, at: list[int]) -> list[np.ndarray]:
        """More starts. At one atomic F_max, a smooth and deep well can fit as well as a sharp and shallow one."""
        family = self.likelihood.family
        is_ambiguous = family.has_limited_shape and self.names[:2] == ["depth", "max_force"] and at == [1]
        if not is_ambiguous or self.likelihood.uses_solver:
            return []
        depth, ratios = self.problem.free[0], family.templates[0]._strengths().ratios[0] * np.array([1.01, 1.6])
        return [np.append(each, start[1:]) for each in np.clip(start[1] / ratios, depth.low, depth.high)]

    def _end(self, ray: Ray, at: list[int], centre: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The ray stops at a bound."""
        from scipy.optimize import brentq

        free = [self.problem.free[i] for i in at]
        low = [
            max(each.low, 1e-6 * value) if each.size is None else each.low
            for each, value in zip(free, centre, strict=True)
        ]
        limits = np.where(direction > 0, [each.high for each in free], low)
        with np.errstate(divide="ignore"):
            to_bound = np.min(np.where(direction == 0, np.inf, np.abs((limits - centre) / direction)))
        inside = 0.0
        outside = min(math.sqrt(ray.rise), to_bound)
        while ray.excess(outside) < 0:
            if outside >= to_bound:
                return centre + to_bound * direction
            if outside > _FURTHEST and to_bound == np.inf:
                return np.copysign(np.inf, direction)
            inside = outside
            outside = min(1.6 * outside, to_bound)
        tolerance = 0.02 if self.likelihood.uses_solver else 1e-6
        return centre + brentq(ray.excess, inside, outside, xtol=tolerance) * direction

    def interval(self, name: str, level: float) -> tuple[np.ndarray, dict[str, str]]:
        """Its two ends, and flags."""
        ends, doubts = self._crossings([name], np.array([[-1.0], [1.0]]), rise_for(level, 1))
        return ends[:, 0], doubts

    def contour(self, first: str, second: str, level: float, count: int) -> tuple[np.ndarray, dict[str, str]]:
        check_contour(self.problem, first, second)
        turns = 2 * np.pi * np.arange(count) / count
        directions = np.column_stack([np.cos(turns), np.sin(turns)])
        rise = rise_for(level, 2)
        outline, doubts = self._crossings([first, second], directions, rise)
        if _has_gap(outline):
            if {first, second} <= set(self.names) and (sliced := self._sliced(first, second, rise, count)):
                return sliced
            doubts["contour_has_gap"] = (
                f"the region of {first} and {second} is too far from an ellipse to trace from the minimum, so its "
                "contour may leave out a part. Use their intervals"
            )
        return outline, doubts

    def _sliced(self, first: str, second: str, rise: float, count: int) -> tuple[np.ndarray, dict[str, str]] | None:
        """A curved valley's contour: up and down from its floor, at each value of `first`. None if it is open."""
        ends, doubts = self._crossings([first], np.array([[-1.0], [1.0]]), rise)
        if not np.isfinite(ends).all():
            return None
        at = [self._index(first), self._index(second)]
        turns = 2 * np.pi * (np.arange(count) + 0.5) / count
        places = ends.mean() + np.ptp(ends) / 2 * np.cos(turns)
        steps = np.outer(np.where(turns < np.pi, 1, -1), [0.0, self._covariance(at[1:]).item() ** 0.5 / 4])
        outline, floors = np.zeros((count, 2)), [self.values]
        for index in np.argsort(np.abs(places - self.values[at[0]])):
            start = floors[np.abs(np.array(floors)[:, at[0]] - places[index]).argmin()].copy()
            start[at[0]] = places[index]
            floors.append(profiled(self.problem, start, (at[0],), self.best).free_values)
            outline[index], flags = self._crossing(at, steps[index], rise, floors[-1])
            doubts |= flags
        return outline, doubts

    def _crossings(self, names: list[str], directions: np.ndarray, rise: float) -> tuple[np.ndarray, dict[str, str]]:
        """`directions` are in units of the errors."""
        if set(names) <= set(self.names):
            at = [self._index(name) for name in names]
            shape = np.linalg.cholesky(self._covariance(at))
            found = [self._crossing(at, shape @ each, rise, self.values) for each in directions]
        else:
            follower = self._follower(names)
            found = [follower.crossing(each, rise) for each in directions]
        doubts = {flag: text for _, flags in found for flag, text in flags.items()}
        return np.array([end for end, _ in found]), doubts

    def _follower(self, names: list[str]) -> Follower:
        check_moving(self.problem, names)
        self._covariance([])
        return Follower(self.problem, self.best, names)

    def _toy(self, key: Any, pinned: tuple[int, ...]) -> tuple[Any, ...]:
        """One of `_fit_toys`' results, for a likelihood that runs the solver."""
        observed = np.asarray(self.likelihood.draw(key, self.best.expected))
        toy = replace(self.problem, likelihood=self.likelihood.replace(observed=observed))
        if pinned:
            return None, None, profiled(toy, self.values, pinned, self.best).cost, None, None
        near = Neighbourhood(toy, minimum_from(toy, self.values))
        is_minimum = near.best.is_minimum()
        errors = (
            np.sqrt(np.diag(near._covariance(list(range(len(self.names)))))) if is_minimum else np.nan * self.values
        )
        return near.values, errors, near.best.cost, is_minimum, observed

    def toys(self, count: int, seed: int, intervals: list[str]) -> Toys:
        if not 1 <= count <= MOST_TOYS or count * self.best.expected.size > 100 * MOST_TOYS:
            raise InputError(f"count must be from 1 to {MOST_TOYS:,}, and fewer for many points, not {count}")
        if not self.names:
            raise InputError("toys need at least one free parameter")
        pinned = [self._index(name) for name in intervals]
        self._covariance([])
        # A histogram's bin costs many times what a mean angle does.
        weight = sum(1 if label.kind in ("angle", "constraint", "limit") else 10 for label in self.problem.labels)
        batches = math.ceil(count * weight / _POINTS_AT_ONCE)
        batch = math.ceil(count / batches)
        start = self.likelihood.coordinates.locate(self.values, margin=1e-3)

        def run_together(pin: tuple[int, ...]) -> list[np.ndarray]:
            first = np.where(np.isin(np.arange(start.size), pin), self.best.point, start)
            arguments = self.likelihood, self.best.expected, first, self.best.axes(pin), check_seed(seed)
            parts = [_fit_toys(*arguments, index * batch, batch) for index in range(batches)]
            return [np.concatenate(column)[:count] for column in zip(*parts, strict=True)]

        def run_in_turn(pin: tuple[int, ...]) -> list[np.ndarray]:
            keys = (jax.random.fold_in(jax.random.key(check_seed(seed)), index) for index in range(count))
            return [np.array(column) for column in zip(*(self._toy(key, pin) for key in keys), strict=True)]

        run = run_in_turn if self.likelihood.uses_solver else run_together
        values, errors, chi2, converged, observed = run(())
        return Toys(
            truth=dict(zip(self.names, self.values.tolist(), strict=True)),
            values=dict(zip(self.names, values.T, strict=True)),
            errors=dict(zip(self.names, errors.T, strict=True)),
            chi2=chi2,
            converged=converged & np.isfinite(errors).all(1),
            observed=observed,
            rise_at_truth={self.names[i]: run((i,))[2] - chi2 for i in pinned},
        )


@functools.partial(jax.jit, static_argnames="count")
def _fit_toys(
    likelihood: Likelihood, expected: Array, start: Array, axes: Array, seed: int, first: int, count: int
) -> Any:
    def fit_one(index: Array) -> tuple[Array, ...]:
        toy = likelihood.replace(observed=likelihood.draw(jax.random.fold_in(jax.random.key(seed), index), expected))
        point, cost, gradient, *_ = descend(toy, start, axes, PROFILE_TOLERANCE)
        hessian = jax.hessian(lambda at: toy.cost(toy.values_at(at)))(point)
        values, stretch = jax.jvp(toy.coordinates.values, (point,), (jnp.ones_like(point),))
        return (
            values,
            jnp.abs(stretch) * jnp.sqrt(2 * inverse_diagonal(hessian)),
            cost,
            jnp.linalg.norm(gradient) <= 10 * PROFILE_TOLERANCE,
            toy.observed,
        )

    return jax.vmap(fit_one)(first + jnp.arange(count))
