"""Finding the minimum of a likelihood, and judging it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.fitting.likelihood import Likelihood
from vrjax.minimise import minimise

_GRADIENT_TOLERANCE = 1e-7
# The cost that Newton's method still expects to gain. 1e-6 is a thousandth of an error.
_DISTANCE_TOLERANCE = 1e-6
_LEAST_EIGENVALUE = 1e-8


def descend(likelihood: Likelihood, start: Array, axes: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """The least cost over start + axes·z: its point, its value and the gradient's norm in z.

    The axes precondition the search, and a row of zeros pins its parameter.
    """
    found = minimise(
        lambda z: likelihood.cost(likelihood.values_at(start + axes @ z)), jnp.zeros(axes.shape[1]), tolerance=tolerance
    )
    return start + axes @ found.point, found.value, jnp.linalg.norm(found.gradient)


compiled_descend = jax.jit(descend)


class Inspection(NamedTuple):
    """The likelihood near one point. Derivatives are by the unbounded coordinates."""

    point: np.ndarray
    cost: float
    gradient: np.ndarray
    hessian: np.ndarray
    expected: np.ndarray
    deviances: np.ndarray
    values: np.ndarray  # the parameters, then the derived quantities
    jacobian: np.ndarray  # of `values`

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


@jax.jit
def _derivatives(likelihood: Likelihood, point: Array) -> tuple[Array, ...]:
    def cost(at: Array) -> tuple[Array, tuple[Array, Array]]:
        expected = likelihood.expected(likelihood.values_at(at))
        deviances = likelihood.deviances(expected)
        return deviances.sum(), (expected, deviances)

    def gradient_and_values(at: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        gradient, points = jax.grad(cost, has_aux=True)(at)
        values = likelihood.values_at(at)
        values = jnp.concatenate([values, likelihood.family.derived_values(values)])
        return (gradient, values), (gradient, *points, values)

    (hessian, jacobian), (gradient, expected, deviances, values) = jax.jacfwd(gradient_and_values, has_aux=True)(point)
    return gradient, hessian, expected, deviances, values, jacobian


def inspect(likelihood: Likelihood, point: np.ndarray) -> Inspection:
    gradient, hessian, expected, deviances, values, jacobian = map(np.asarray, _derivatives(likelihood, point))
    return Inspection(
        point, float(deviances.sum()), gradient, (hessian + hessian.T) / 2, expected, deviances, values, jacobian
    )


def refine(likelihood: Likelihood, start: np.ndarray) -> Inspection:
    """Run L-BFGS, each time along the axes of the last Hessian, until that confirms a minimum."""
    state = inspect(likelihood, start)
    for _ in range(5 if start.size else 0):
        point = compiled_descend(likelihood, state.point, state.axes(), _GRADIENT_TOLERANCE)[0]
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
