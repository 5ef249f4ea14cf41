"""Roots of elementwise functions, by loops of a fixed length, and their derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core.devices import unrolled
from vrjax.core.numerics import Elementwise, clamp, epsilon, in_float32, safe_divide

Shape = tuple[int, ...] | None


def _halved(function: Elementwise, shape: tuple[int, ...], count: int) -> Array:
    """The middle of a root's bracket, after so many halvings of ±1/2. `function` is positive at the lower end."""

    def halve(middle: Array, move: Array) -> tuple[Array, None]:
        return middle + jnp.where(function(middle) > 0, move, -move), None

    return lax.scan(halve, jnp.zeros(shape), jnp.asarray(0.25 * 0.5 ** np.arange(count)), unroll=unrolled())[0]


def bisect(function: Elementwise, positive_end: Array, negative_end: Array, shape: Shape = None) -> Array:
    """Where `function` changes sign, to rounding. It may jump there. The result has no gradient.

    `shape` is that of its values, if the ends only broadcast to it.
    """
    middle, span = lax.stop_gradient(((positive_end + negative_end) / 2, negative_end - positive_end))
    share = _halved(lambda share: function(middle + share * span), shape or span.shape, 24 if in_float32() else 51)
    return middle + share * span


def smooth_root(function: Elementwise, positive_end: Array, negative_end: Array, shape: Shape = None) -> Array:
    """`bisect` for a smooth function: twelve halvings, then Newton's method within what is left of the bracket."""
    if in_float32():
        return bisect(function, positive_end, negative_end, shape)
    middle, span = lax.stop_gradient(((positive_end + negative_end) / 2, negative_end - positive_end))
    share, reach = _halved(lambda share: function(middle + share * span), shape or span.shape, 12), 2.0**-13

    def improve(_: int, step: Array) -> Array:
        x = middle + (share + step) * span
        value, slope = lax.stop_gradient(jax.jvp(function, (x,), (jnp.broadcast_to(span, x.shape),)))
        return clamp(step - safe_divide(value, slope), -reach, reach)

    return middle + (share + lax.fori_loop(0, 3, improve, jnp.zeros_like(share), unroll=unrolled())) * span


def implicit_root(function: Elementwise, shape: tuple[int, ...], search: Callable[[], Array]) -> Array:
    """What `search` finds, with its derivatives of every order by the implicit function theorem."""

    def solve_linear(linear: Elementwise, y: Array) -> Array:
        return y * safe_divide(1.0, linear(jnp.ones_like(y)), epsilon() ** 1.5)

    return lax.custom_root(function, jnp.zeros(shape), lambda *_: search(), solve_linear)


def follow_root(function: Elementwise, root: Array) -> Array:
    """`implicit_root` for one that is known."""
    return implicit_root(function, jnp.shape(root), lambda: lax.stop_gradient(root))
