"""One period of a potential as a function, and the landmarks of its slope."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core.numerics import (
    Elementwise,
    apart,
    bisect,
    derivative,
    epsilon,
    follow_root,
    implicit_root,
    in_float32,
    look_up,
    lowest_and_highest,
    safe_divide,
    smooth_root,
)
from vrjax.core.pytree import Real

GRID = 1024
# A wiggle of the force smaller than this share of its range counts as noise, not as a pocket.
_NEGLIGIBLE_WIGGLE = 0.03
# One array for each power of t. Look-ups in separate arrays fuse with the arithmetic around them.
Rows = list[Array]


class Curve(NamedTuple):
    """A function of period 1, and its derivative."""

    value: Elementwise
    slope: Elementwise
    is_smooth: bool = False  # known to have no corner
    table: Callable[[], Array] | None = None  # a shorter way to `on_grid`

    def scaled(self, factor: Array | float) -> "Curve":
        if isinstance(factor, int | float) and factor == 1:
            return self
        table = self.table
        return Curve(
            lambda x: factor * self.value(x),
            lambda x: factor * self.slope(x),
            self.is_smooth,
            table and (lambda: factor * table()),
        )

    def over(self, divisor: Real) -> "Curve":
        """`scaled` by the reciprocal. XLA keeps a quotient, but would repeat a product's look-ups for each use."""
        divisor = apart(jnp.asarray(divisor, float))
        return Curve(lambda x: self.value(x) / divisor, lambda x: self.slope(x) / divisor, self.is_smooth)

    def root(
        self,
        function: Elementwise,
        ends: tuple[Array, Array],
        shape: tuple[int, ...],
        followed: Elementwise | None = None,
    ) -> Array:
        """Of a function as smooth as this curve, from its positive end to its negative one.

        It moves with the root of `followed`, or else with its own.
        """
        search = smooth_root if self.is_smooth else bisect
        return implicit_root(followed or function, shape, lambda: search(function, *ends, shape))

    def on_grid(self) -> Array:
        """(2, `GRID`): its values and its second derivatives, evenly from 0 to just short of 1."""
        if self.table:
            return self.table()
        x = jnp.arange(GRID, dtype=float) / GRID
        return jnp.stack([self.value(x), derivative(self.slope)(x)])

    def sample(self) -> Array:
        """Its values on an even grid from 0 to 1 inclusive, without a gradient."""
        return lax.stop_gradient(self.value(jnp.asarray(np.linspace(0, 1, GRID + 1))))


def cubic_rows(values: Array, start_excess: Array, end_excess: Array) -> Rows:
    """Cubics through evenly spaced values. An excess is a cell's slope at one end minus its chord's, per cell."""
    chord = jnp.roll(values, -1) - values
    return [values, chord + start_excess, -2 * start_excess - end_excess, start_excess + end_excess]


def cubic_factors(count: int) -> np.ndarray:
    """(4, harmonics): from a real FFT to those of the `cubic_rows` that have its function's values and slopes."""
    slope = 2j * np.pi / count * np.arange(count // 2 + 1)
    chord = np.expm1(slope)
    start_excess, end_excess = slope - chord, slope * (1 + chord) - chord
    return np.stack([np.ones_like(slope), slope, -2 * start_excess - end_excess, start_excess + end_excess])


def cubic(count: int, coefficient: Callable[[int, Array], Array], by_x: int, x: Array) -> Array:
    """That derivative of cubics on `count` cells. `coefficient` takes a power of t and the cells.

    A program traces this for a dozen shapes, so it is written in `lax`, which takes a fifth of the time.
    """
    scaled = lax.mul(x, float(count))
    cell = lax.floor(scaled)
    t, index = lax.sub(scaled, cell), lax.convert_element_type(cell, np.int32)
    index = index % count if count & (count - 1) else lax.bitwise_and(index, np.int32(count - 1))
    total = coefficient(3, index)
    for power in range(2, by_x - 1, -1):
        scaled = lax.mul(total, (power + 1) / (power + 1 - by_x)) if by_x else total
        total = lax.add(lax.mul(scaled, t), coefficient(power, index))
    return lax.mul(total, math.factorial(by_x) * float(count) ** by_x) if by_x else total


def cubic_curve(rows: Rows) -> Curve:
    """From `cubic_rows`."""
    either = functools.partial(cubic, rows[0].size, lambda power, cells: look_up(rows[power], cells))
    return Curve(functools.partial(either, 0), functools.partial(either, 1))


def spectral_excesses(values: Array, spectrum: Array) -> tuple[Array, Array]:
    """The excesses of `cubic_rows` for a function whose real FFT is `spectrum`."""
    count = values.shape[0]
    slopes = jnp.fft.irfft(spectrum * (2j * np.pi / count * np.arange(count // 2 + 1)), count)
    chord = jnp.roll(values, -1) - values
    return slopes - chord, jnp.roll(slopes, -1) - chord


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


def _zoom(slope: Elementwise, turns: Array) -> Array:
    """Refine each turn by search, which unlike Newton's method also closes in on a corner."""
    direction = -((-1.0) ** np.arange(turns.shape[0]))[:, None]

    def narrow(centres: Array, reach: Array) -> tuple[Array, None]:
        trials = centres[:, None] + np.linspace(-1, 1, 17)[None] * reach
        return centres + (jnp.argmax(direction * slope(trials), 1) / 8 - 1) * reach, None

    reaches = 1.5 / GRID * 8.0 ** -np.arange(4 if in_float32() else 12)
    return lax.scan(narrow, turns, jnp.asarray(reaches))[0]


def find_landmarks(curve: Curve, pockets: int, *, verify: bool = True) -> Landmarks:
    """The `pockets` most prominent peaks of the slope, and the troughs between them. They have no gradient."""
    slopes = jnp.diff(curve.sample())
    origin, steepest = lowest_and_highest(slopes)
    cells = jnp.stack([0, (steepest - origin) % GRID, GRID])
    if pockets > 1 or verify:
        slopes = slopes[(origin + jnp.arange(GRID + 1)) % GRID]
    for _ in range(pockets - 1):
        cells = jnp.sort(jnp.concatenate([cells, _largest_reversal(slopes, cells)[1]]))
    complete = _largest_reversal(slopes, cells)[0] <= _NEGLIGIBLE_WIGGLE * jnp.ptp(slopes) if verify else True
    turns = _zoom(curve.slope, (origin + cells[:-1] + 0.5) / GRID)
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

    def difference(x: Array) -> Array:
        """Equal heights on either side define a smooth extremum and a corner alike."""
        step = epsilon() ** 0.5
        return curve.value(x + step) - curve.value(x - step) - 2 * step * tilt

    root = curve.root(
        lambda x: curve.slope(x) - tilt, (peaks, troughs), peaks.shape, None if curve.is_smooth else difference
    )
    return jnp.where(too_steep, peaks, jnp.where(too_gentle, troughs, root)), ~(too_steep | too_gentle)
