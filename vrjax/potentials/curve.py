"""One period of a potential as a function, and the landmarks of its slope."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core.lean import apart, look_up
from vrjax.core.numerics import Elementwise, clamp, derivative, epsilon, in_float32, safe_divide
from vrjax.core.pytree import Real
from vrjax.core.roots import Shape, bisect, follow_root, implicit_root, smooth_root

GRID = 1024
# A wiggle of the force smaller than this share of its range counts as noise, not as a pocket.
_NEGLIGIBLE_WIGGLE = 0.03


class Curve(NamedTuple):
    """A function of period 1, and its derivative."""

    value: Elementwise
    slope: Elementwise
    is_smooth: bool = False  # known to have no corner
    table: Callable[[], Array] | None = None  # a shorter way to `on_grid`
    cubics: Array | None = None  # (4, GRID), by rising powers of a cell's share, if it is one cubic in each cell

    def scaled(self, factor: Array | float) -> "Curve":
        if isinstance(factor, int | float) and factor == 1:
            return self
        table = self.table
        return Curve(
            lambda x: factor * self.value(x),
            lambda x: factor * self.slope(x),
            self.is_smooth,
            table and (lambda: factor * table()),
            None if self.cubics is None else factor * self.cubics,
        )

    def over(self, divisor: Real) -> "Curve":
        """`scaled` by the reciprocal. XLA keeps a quotient, but would repeat a product's look-ups for each use."""
        divisor = apart(jnp.asarray(divisor, float))
        return Curve(lambda x: self.value(x) / divisor, lambda x: self.slope(x) / divisor, self.is_smooth)

    def root(self, function: Elementwise, positive_end: Array, negative_end: Array, shape: Shape = None) -> Array:
        """Of a function that is as smooth as this curve. It has no gradient."""
        return (smooth_root if self.is_smooth else bisect)(function, positive_end, negative_end, shape)

    def on_grid(self) -> Array:
        """(2, `GRID`): its values and its second derivatives, evenly from 0 to just short of 1."""
        if self.table:
            return self.table()
        x = jnp.arange(GRID, dtype=float) / GRID
        return jnp.stack([self.value(x), derivative(self.slope)(x)])

    def sample(self) -> Array:
        """Its values on an even grid from 0 to 1 inclusive, without a gradient."""
        return lax.stop_gradient(self.value(jnp.asarray(np.linspace(0, 1, GRID + 1))))


class Landmarks(NamedTuple):
    """Where the slope turns, so that it is monotonic between neighbours.

    `turns` runs trough, peak, trough, …, peak, and ends on the first trough a period later.
    """

    turns: Array
    complete: Array  # False if the curve has more turns than were asked for


def _largest_reversal(slopes: Array, turns: Array) -> tuple[Array, Array]:
    """The size and the two ends of the largest move against the trend between neighbouring turns."""
    index = jnp.arange(slopes.shape[0])[None]
    trend = (-1.0) ** np.arange(turns.shape[0] - 1)[:, None]
    inside = (index >= turns[:-1, None]) & (index <= turns[1:, None])
    rising = jnp.where(inside, trend * slopes[None], -jnp.inf)
    fall = jnp.where(inside, lax.cummax(rising, 1) - rising, 0.0)
    stretch, end = jnp.divmod(jnp.argmax(fall), slopes.shape[0])
    start = jnp.argmax(jnp.where(index[0] <= end, rising[stretch], -jnp.inf))
    return fall[stretch, end], jnp.stack([start, end])


def _directions(turns: Array) -> np.ndarray:
    """−1 for each trough, and 1 for each peak."""
    return -((-1.0) ** np.arange(turns.shape[0]))


def _zoom(slope: Elementwise, turns: Array) -> Array:
    """Refine each turn by search, which unlike Newton's method also closes in on a corner."""
    direction = _directions(turns)[:, None]

    def narrow(centres: Array, reach: Array) -> tuple[Array, None]:
        trials = centres[:, None] + np.linspace(-1, 1, 17)[None] * reach
        return centres + (jnp.argmax(direction * slope(trials), 1) / 8 - 1) * reach, None

    reaches = 1.5 / GRID * 8.0 ** -np.arange(4 if in_float32() else 12)
    return lax.scan(narrow, turns, jnp.asarray(reaches))[0]


def _inflections(cubics: Array, nodes: Array) -> Array:
    """The turns beside these nodes, with no search: a cell's slope c₁ + 2c₂t + 3c₃t² turns at t = −c₂/3c₃."""
    cells = nodes[None] - np.array([[1], [0]])  # before each node, and after it
    c1, c2, c3 = look_up(cubics.ravel(), (cells & (GRID - 1))[None] + GRID * np.arange(1, 4)[:, None, None])
    t = clamp(safe_divide(c2, -3 * c3), 0.0, 1.0)
    before, after = _directions(nodes)[None] * (c1 + t * (2 * c2 + 3 * c3 * t))
    return (nodes + jnp.where(before > after, t[0] - 1, t[1])) / GRID


def find_landmarks(curve: Curve, pockets: int, *, verify: bool = True) -> Landmarks:
    """The `pockets` most prominent peaks of the slope, and the troughs between them. They have no gradient."""
    cubics = lax.stop_gradient(curve.cubics)
    slopes = jnp.diff(curve.sample()) if cubics is None else cubics[1]
    origin, steepest = jnp.argmax(slopes[None] * np.array([[-1.0], [1.0]]), 1)
    cells = jnp.stack([0, (steepest - origin) % GRID, GRID])
    if pockets > 1 or verify:
        slopes = slopes[(origin + jnp.arange(GRID + 1)) % GRID]
    for _ in range(pockets - 1):
        cells = jnp.sort(jnp.concatenate([cells, _largest_reversal(slopes, cells)[1]]))
    complete = _largest_reversal(slopes, cells)[0] <= _NEGLIGIBLE_WIGGLE * jnp.ptp(slopes) if verify else True
    cells = origin + cells[:-1]
    turns = _zoom(curve.slope, (cells + 0.5) / GRID) if cubics is None else _inflections(cubics, cells)
    in_order = jnp.where(np.tri(turns.size + 1, dtype=bool), jnp.append(turns, turns[0] + 1)[None], -jnp.inf).max(1)
    return Landmarks(in_order, jnp.asarray(complete))


def count_pockets(sample: Array) -> int:
    """How many peaks the slope has, from a concrete `Curve.sample`."""
    slopes = np.diff(np.asarray(sample))
    threshold = _NEGLIGIBLE_WIGGLE * np.ptp(slopes)
    extreme = slopes.min()
    trend = 1
    turns = 0
    for slope in np.append(np.roll(slopes, -slopes.argmin()), slopes.min()):
        if trend * (slope - extreme) > 0:
            extreme = slope
        elif trend * (extreme - slope) > threshold:
            extreme = slope
            trend = -trend
            turns = turns + 1
    return (turns + 1) // 2


def follow_turns(curve: Curve, turns: Array) -> Array:
    """The turns with their derivatives. One at a corner stays where it is."""
    curvature = derivative(curve.slope)
    change = derivative(curvature)(turns)
    smooth = (change != 0) & (jnp.abs(safe_divide(curvature(turns), change)) < 100 * epsilon() ** 0.5)
    return jnp.where(smooth, follow_root(curvature, turns), turns)


def where_slope_is(curve: Curve, turns: Array, tilt: Array | float) -> tuple[Array, Array]:
    """Between each pair of turns, the extremum of curve − tilt·x, and whether there is one.

    Wells and barriers alternate, starting with a well. Where there is none, the nearer turn stands in.
    """
    before = np.arange(turns.shape[0] - 1)
    is_rising = before % 2 == 0
    ends = look_up(turns, np.stack([before + is_rising, before + ~is_rising]))
    (peaks, troughs), (steepest, gentlest) = jnp.unstack(ends), curve.slope(lax.stop_gradient(ends))
    too_steep, too_gentle = steepest <= tilt, gentlest >= tilt

    def excess(x: Array) -> Array:
        return curve.slope(x) - tilt

    def difference(x: Array) -> Array:
        """Equal heights on either side define a smooth extremum and a corner alike."""
        step = epsilon() ** 0.5
        return curve.value(x + step) - curve.value(x - step) - 2 * step * tilt

    followed = excess if curve.is_smooth else difference
    root = implicit_root(followed, peaks.shape, lambda: curve.root(excess, peaks, troughs))
    return jnp.where(too_steep, peaks, jnp.where(too_gentle, troughs, root)), ~(too_steep | too_gentle)
