"""optax's L-BFGS inside one compiled loop, in coordinates that respect bounds.

The line search is our own. The benchmark's group `toys` times it against optax's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core.numerics import epsilon
from vrjax.core.scaling import Scaling

_LONGEST_STEP = 10.0
_MOST_TRIALS = 25


class Coordinates(NamedTuple):
    """Maps the whole real line onto each parameter's range, as Minuit does, so that a minimum can lie on a bound.

    `low` and `high` bound the scaled value of `core/scaling.py`.
    """

    positive: Any
    size: Any
    low: Any
    high: Any

    @classmethod
    def of(cls, positive: list[bool], size: list[float], bounds: list[tuple[float, float]]) -> "Coordinates":
        scaling = Scaling(np.array(positive, bool), np.array(size, float))
        low, high = (scaling.scaled(each) for each in np.reshape(bounds, (-1, 2)).T)
        # Rounding must not carry a value past its bound.
        return cls(*scaling, low + 1e-13, high - 1e-13)

    @property
    def scaling(self) -> Scaling:
        return Scaling(self.positive, self.size)

    def _bounded(self, t: Any, xp: Any) -> Any:
        """The scaled values, and their first and second derivatives by t."""
        has_low, has_high = xp.isfinite(self.low), xp.isfinite(self.high)
        low, high = xp.where(has_low, self.low, 0.0), xp.where(has_high, self.high, 0.0)
        half, root, side = (high - low) / 2, xp.sqrt(1 + t * t), xp.where(has_low, 1.0, -1.0)
        between = low + half * (1 + xp.sin(t)), half * xp.cos(t), -half * xp.sin(t)
        beside = low + high + side * (root - 1), side * t / root, side / root**3
        return [
            xp.where(has_low & has_high, both, xp.where(has_low | has_high, one, neither))
            for both, one, neither in zip(between, beside, (t, 1.0, 0.0), strict=True)
        ]

    def values(self, t: Any, xp: Any = jnp) -> Any:
        return self.scaling.values(self._bounded(t, xp)[0], xp)

    def derivatives(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and the second of `values`."""
        _, slope, curvature = self._bounded(t, np)
        outer = self.scaling.slopes(self.values(t, np))
        return outer * slope, outer * (curvature + self.positive * slope**2)

    def locate(self, values: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """The inverse of `values`. A start needs a margin, because the gradient vanishes on a bound."""
        scaled = self.scaling.scaled(values)
        has_low = np.isfinite(self.low)
        has_high = np.isfinite(self.high)
        with np.errstate(invalid="ignore"):
            between = np.arcsin(np.clip(2 * (scaled - self.low) / (self.high - self.low) - 1, margin - 1, 1 - margin))
            away = np.maximum(np.where(has_low, scaled - self.low, self.high - scaled), margin)
            return np.select([has_low & has_high, has_low | has_high], [between, np.sqrt(away * (away + 2))], scaled)

    def on_a_bound(self, values: np.ndarray) -> np.ndarray:
        scaled = self.scaling.scaled(values)
        with np.errstate(invalid="ignore"):
            return (scaled - self.low < 1e-6) | (self.high - scaled < 1e-6)


class Minimum(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    evaluations: Array
    details: Any  # what the function returned beside its value


class _Search(NamedTuple):
    best: Minimum
    memory: Any
    direction: Array
    step: Array
    too_short: Array
    too_long: Array
    trials: Array

    @property
    def trial(self) -> Any:
        return self.best.point + self.step * self.direction


def _lbfgs(size: int) -> Any:
    import optax

    return optax.scale_by_lbfgs(memory_size=min(max(2 * size, 1), 12))


def _begin(start: Array, details: Any) -> _Search:
    zero = jnp.zeros(())
    count = jnp.array(0)
    nothing_yet = Minimum(start, zero, jnp.zeros_like(start), count, details)
    return _Search(nothing_yet, _lbfgs(start.size).init(start), jnp.zeros_like(start), zero, zero, zero, count)


def _advance(search: _Search, value: Array, details: Any, gradient: Array) -> _Search:
    """From the function at `search.trial`."""
    best = search.best
    step = search.step
    point = search.trial
    slope = best.gradient @ search.direction
    first = best.evaluations == 0
    rounding = 1e3 * epsilon() * (1 + abs(best.value))
    lower = first | (jnp.isfinite(gradient).all() & (value <= best.value + 1e-4 * step * slope + rounding))
    flatter = gradient @ search.direction >= 0.9 * slope
    accept = lower & (
        first | flatter | (step * jnp.linalg.norm(search.direction) > _LONGEST_STEP) | (search.trials > 8)
    )

    update, memory = _lbfgs(point.size).update(gradient, search.memory, point)
    # Where the curvature came out negative, fall back on the gradient.
    direction = jnp.where(update @ gradient > 0, -update, -gradient)
    moved = _Search(
        Minimum(point, value, gradient, best.evaluations + 1, details),
        memory,
        direction,
        jnp.minimum(1.0, _LONGEST_STEP / (jnp.linalg.norm(direction) + epsilon())),
        jnp.zeros(()),
        jnp.array(jnp.inf, float),
        jnp.array(0),
    )

    too_short = jnp.where(lower, step, search.too_short)
    too_long = jnp.where(lower, search.too_long, step)
    parabolic = jnp.clip(jnp.nan_to_num(-slope * step / (2 * (value - best.value - slope * step))), 0.1, 0.5) * step
    retry = jnp.select([jnp.isinf(too_long), too_short > 0], [4 * step, (too_short + too_long) / 2], parabolic)
    stayed = search._replace(
        best=best._replace(evaluations=best.evaluations + 1),
        step=retry,
        too_short=too_short,
        too_long=too_long,
        trials=search.trials + 1,
    )
    return jax.tree.map(lambda a, b: jnp.where(accept, a, b), moved, stayed)


def minimise(
    function: Callable[[Array], tuple[Array, Any]],
    start: Array,
    *,
    tolerance: Any,
    most_evaluations: int = 500,
) -> Minimum:
    """Minimise until the gradient's norm is below `tolerance`.

    `function` returns its value and any details to keep.
    The weak Wolfe line search shares the outer loop, one evaluation per pass. So `function` is compiled once,
    and under `vmap` no member waits for another's line search. With optax's own zoom search, toy fits take over
    three times as long: see the benchmark's group `toys`.
    """
    evaluate = jax.jit(jax.value_and_grad(function, has_aux=True))

    def advance(search: _Search) -> _Search:
        (value, details), gradient = evaluate(search.trial)
        return _advance(search, value, details, gradient)

    def is_unfinished(search: _Search) -> Array:
        best = search.best
        can_go_on = (best.evaluations < most_evaluations) & (search.trials < _MOST_TRIALS)
        return (best.evaluations == 0) | ((jnp.linalg.norm(best.gradient) > tolerance) & can_go_on)

    details = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), evaluate.eval_shape(start)[0][1])
    return lax.while_loop(is_unfinished, advance, _begin(start, details)).best
