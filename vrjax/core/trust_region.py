"""Newton steps within bounds, on the host, for a function that is slow to evaluate.

Each step minimises the quadratic model g·s + sᵀHs/2 in a box, which is the trust region cut by the bounds. The
caller gives as much of H as it knows, and BFGS can learn the rest. See Nocedal and Wright, Numerical Optimization
(2nd ed.): algorithm 4.1 for the radius, and procedure 18.2 for the damped update.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

_LARGEST_RADIUS = 4.0
_ROUNDING = 1e-6  # of the value. The gradients tell a smaller change better than the values do
_CAUTION = 50  # tolerances, that the decrease may be by the curvature without what was learned
_NEAR = 0.01  # of the value. A step that promises less tells what Gauss–Newton's curvature lacks at the minimum


class Quadratic(NamedTuple):
    """The function near one point."""

    value: float
    gradient: np.ndarray  # (n,)
    curvature: np.ndarray  # (n, n)
    tolerance: float  # the predicted decrease below which this is a minimum
    details: Any = None

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all() and np.isfinite(self.curvature).all())


class Box(NamedTuple):
    """Arrays of shape (n,). Equal ends hold a variable."""

    low: np.ndarray
    high: np.ndarray
    step: np.ndarray  # the longest first one, which is the unit of the trust radius


class Iterate(NamedTuple):
    point: np.ndarray
    model: Quadratic
    predicted_decrease: float
    converged: bool


def _step(gradient: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, float]:
    """The quadratic model's minimum in a box about zero, and its decrease. Negative curvature counts as positive."""
    from scipy.optimize import lsq_linear

    step = np.zeros(gradient.size)
    decrease = 0.0
    if (moving := np.flatnonzero(high > low)).size:
        scale = np.sqrt(np.abs(np.diag(curvature))[moving] + 1e-6)
        eigenvalues, vectors = np.linalg.eigh(curvature[np.ix_(moving, moving)] / np.outer(scale, scale))
        roots = np.sqrt(np.abs(eigenvalues) + 1e-12)
        target = -(vectors.T @ (gradient[moving] / scale)) / roots
        ends = low[moving] * scale, high[moving] * scale
        found = lsq_linear(roots[:, None] * vectors.T, target, ends, "bvls", max_iter=10 * scale.size).x
        step[moving] = found / scale
        decrease = -gradient @ step - np.sum((roots * (found @ vectors)) ** 2) / 2
    return step, float(decrease)


def _bfgs(curvature: np.ndarray, step: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """`rise` is the gradient's over the step. Powell's damping keeps the result positive."""
    expected = curvature @ step
    along = step @ expected
    if not along > 0:
        return curvature
    if step @ rise < 0.2 * along:
        rise = expected + 0.8 * along / (along - step @ rise) * (rise - expected)
    return curvature + np.outer(rise, rise) / (step @ rise) - np.outer(expected, expected) / along


def descend(
    evaluate: Callable[[np.ndarray], Quadratic], start: np.ndarray, box: Box, guess: np.ndarray | None = None
) -> Iterator[Iterate]:
    """The best point after each evaluation, until that is a minimum or no step gains any more.

    Args:
        guess: (n, n): the curvature that `evaluate` leaves out, for BFGS to start from. None if it is Gauss–Newton's,
            which leaves out only a term in the residuals.
    """
    point = np.clip(start, box.low, box.high)
    here = evaluate(point)
    if not here.is_finite:
        yield Iterate(point, here, np.nan, False)
        return
    guessed = learned = np.zeros_like(here.curvature) if guess is None else guess
    radius = 1.0
    while True:
        room = np.array([box.low, box.high]) - point
        step, predicted = _step(
            here.gradient, here.curvature + learned, *room.clip(-radius * box.step, radius * box.step)
        )
        # Neither a small radius nor a curvature that was learned too high may pass for convergence.
        decrease, cautious = (
            _step(here.gradient, here.curvature + each, *room.clip(-box.step, box.step))[1]
            for each in (learned, guessed)
        )
        is_stuck = predicted < here.tolerance / 10
        converged = (is_stuck or decrease < here.tolerance) and cautious < _CAUTION * here.tolerance
        yield Iterate(point, here, decrease, converged)
        if converged or (is_stuck and learned is guessed):
            return
        if is_stuck:
            learned = guessed
            continue
        trial = np.clip(point + step, box.low, box.high)
        there = evaluate(trial)
        length = np.abs(step / box.step).max()
        if not there.is_finite:
            radius = length / 4
            continue
        change = there.value - here.value
        if abs(change) < _ROUNDING * abs(here.value):
            change = (here.gradient + there.gradient) @ step / 2
        rise = there.gradient - here.gradient
        if guess is not None:
            learned = _bfgs(learned, step, rise - there.curvature @ step)
        elif predicted < _NEAR * abs(here.value):
            learned = _bfgs(there.curvature + learned, step, rise) - there.curvature
        if -change < predicted / 4:
            slope = here.gradient @ step
            radius = length * np.clip(slope / (2 * (slope - change)), 0.1, 0.5)  # the minimum of a parabola
        elif -change > 0.75 * predicted:
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
        if change < 0:
            point = trial
            here = there
