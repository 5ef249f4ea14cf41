"""A periodic function as one cubic in each of its even cells, in the share t of the cell."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core.fourier import irfft
from vrjax.core.lean import look_up
from vrjax.potentials.curve import Curve

# One array for each power of t. Look-ups in separate arrays fuse with the arithmetic around them.
Rows = list[Array]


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

    A program traces this for a dozen shapes, so it is written in `lax`, which traces far faster.
    """
    scaled = lax.mul(jnp.asarray(x, float), float(count))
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
    slopes = irfft(spectrum * (2j * np.pi / count * np.arange(count // 2 + 1)), count)
    chord = jnp.roll(values, -1) - values
    return slopes - chord, jnp.roll(slopes, -1) - chord
