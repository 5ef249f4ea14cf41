"""Finding the minimum of a likelihood, and judging it."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.minimise import Minimum, minimise
from vrjax.core.programs import kept_jit
from vrjax.fitting.likelihood import Likelihood

_GRADIENT_TOLERANCE, _ROUGH_TOLERANCE = 1e-7, 1e-2
# The cost that Newton's method still expects to gain. 1e-6 is a thousandth of an error.
_DISTANCE_TOLERANCE = 1e-6
_LEAST_EIGENVALUE = 1e-7
STEP = 1e-4  # of a central difference in the unbounded coordinates, which is good to about its square


def descend(likelihood: Likelihood, start: Array, axes: Array, tolerance: float) -> Minimum:
    """The least cost over start + axes·z, with its gradient by z. Its details are the expectations and deviances.

    The axes precondition the search, and a row of zeros pins its parameter.
    """

    def cost(z: Array) -> tuple[Array, tuple[Array, Array]]:
        expected = likelihood.expected(likelihood.values_at(start + axes @ z))
        deviances = likelihood.deviances(expected)
        return deviances.sum(), (expected, deviances)

    found = minimise(cost, jnp.zeros(axes.shape[1]), tolerance=tolerance)
    return found._replace(point=start + axes @ found.point)


compiled_descend = kept_jit(descend)


def evaluate(likelihood: Likelihood, point: np.ndarray) -> Minimum:
    """A descent that stops where it starts. Compiling is most of a fit's time, so one program serves for all."""
    return jax.tree.map(np.asarray, compiled_descend(likelihood, point, np.eye(point.size), np.inf))


class Inspection(NamedTuple):
    """The likelihood near one point. Derivatives are by the unbounded coordinates."""

    point: np.ndarray
    cost: float
    gradient: np.ndarray
    hessian: np.ndarray
    expected: np.ndarray
    deviances: np.ndarray

    def axes(self, pinned: tuple[int, ...] = ()) -> np.ndarray:
        """Directions along which the cost is close to z²/2, with no step longer than 1."""
        moving = np.setdiff1d(np.arange(self.point.size), pinned)
        eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(self.hessian)[np.ix_(moving, moving)])
        axes = np.zeros_like(self.hessian)
        axes[np.ix_(moving, moving)] = vectors / np.sqrt(np.maximum(np.abs(eigenvalues), 1.0))
        return axes

    def covariance(self) -> np.ndarray | None:
        """None if some combination of the parameters leaves the cost unchanged or lowers it."""
        diagonal = np.diag(self.hessian)
        if not (np.isfinite(self.hessian).all() and np.all(diagonal > _LEAST_EIGENVALUE)):
            return None
        scale = np.outer(diagonal, diagonal) ** -0.5
        if np.linalg.eigvalsh(self.hessian * scale).min(initial=1.0) < _LEAST_EIGENVALUE:
            return None
        return 2 * scale * np.linalg.inv(self.hessian * scale)

    def is_minimum(self) -> bool:
        covariance = self.covariance()
        if covariance is None or not np.isfinite(self.cost):
            return False
        return bool(self.gradient @ covariance @ self.gradient / 4 < _DISTANCE_TOLERANCE)


def central_differences(likelihood: Likelihood, point: np.ndarray) -> Iterator[tuple[np.ndarray, Minimum]]:
    """Groups of free parameters, each with the slope of `evaluate` as they move together.

    No map depends on another's parameters, so a group has one from each map. Any other parameter moves alone.
    """
    owners = likelihood.owners
    ranks = np.array([np.sum(owners[:i] == owner) if owner >= 0 else -1 - i for i, owner in enumerate(owners)], int)
    for rank in np.unique(ranks):
        up, down = (evaluate(likelihood, point + sign * STEP * (ranks == rank)) for sign in (1, -1))
        yield np.flatnonzero(ranks == rank), jax.tree.map(lambda a, b: (a - b) / (2 * STEP), up, down)


def inspect(likelihood: Likelihood, point: np.ndarray) -> Inspection:
    """The Hessian is a central difference of the exact gradient."""
    here, hessian, owners = evaluate(likelihood, point), np.zeros((point.size, point.size)), likelihood.owners
    for group, slope in central_differences(likelihood, point):
        hessian[group] = slope.gradient
    # A map's row holds its whole group's slopes. Outside its own columns, take zeros and the shared parameters' rows.
    is_mixed = (owners[:, None] >= 0) & (owners[:, None] != owners[None])
    hessian = np.where(is_mixed, np.where(owners[None] < 0, hessian.T, 0.0), hessian)
    return Inspection(point, float(here.value), np.asarray(here.gradient), (hessian + hessian.T) / 2, *here.details)


def inspect_values(likelihood: Likelihood, values: np.ndarray) -> Inspection:
    return inspect(likelihood, likelihood.coordinates.locate(values[likelihood.free_at], margin=1e-3))


def rough_minimum(
    likelihood: Likelihood, values: np.ndarray, pinned: tuple[int, ...] = (), axes_of: Inspection | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """All the values near the least cost, and the deviances. `pinned` indexes the free parameters that are held."""
    coordinates, free = likelihood.coordinates, values[likelihood.free_at]
    point = coordinates.locate(free, margin=1e-3)
    point[list(pinned)] = coordinates.locate(free)[list(pinned)]
    for _ in range(1 if axes_of else 2):
        axes = (axes_of or inspect(likelihood, point)).axes(pinned)
        found = compiled_descend(likelihood, point, axes, _ROUGH_TOLERANCE)
        point = np.asarray(found.point)
    best, held = np.array(likelihood.quantities_at(point)[0][: values.size]), likelihood.free_at[list(pinned)]
    best[held] = values[held]  # to the last digit
    return best, np.asarray(found.details[1])


def refine(likelihood: Likelihood, start: np.ndarray) -> Inspection:
    """Run L-BFGS, each time along the axes of the last Hessian, until that confirms a minimum."""
    state = inspect(likelihood, start)
    for _ in range(5 if start.size else 0):
        point = compiled_descend(likelihood, state.point, state.axes(), _GRADIENT_TOLERANCE).point
        state = inspect(likelihood, np.asarray(point))
        if state.is_minimum() and np.linalg.norm(state.axes().T @ state.gradient) < 100 * _GRADIENT_TOLERANCE:
            break
    return state


def solve(likelihood: Likelihood, starts: list[np.ndarray], fallbacks: list[np.ndarray]) -> Inspection:
    """The lowest minimum from the starts (the standard one last), then from fallbacks until one is a true minimum."""

    def rank(state: Inspection) -> float:
        return float(np.nan_to_num(state.cost, nan=np.inf)) - 1e-5 * state.is_minimum()

    best = refine(likelihood, starts[-1])
    for index, start in enumerate(starts[:-1] + fallbacks):
        if index < len(starts) - 1 or not best.is_minimum():
            other = refine(likelihood, start)
            # On a tie, as along a degenerate valley, the standard start's answer is the least wild.
            best = other if rank(other) < rank(best) - 1e-6 else best
    return best
