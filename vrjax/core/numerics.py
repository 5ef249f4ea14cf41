"""Gradient-safe primitives: roots, square roots and quadrature rules."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core.pytree import Real

Elementwise = Callable[[Array], Array]
Shape = tuple[int, ...] | None
Function = TypeVar("Function", bound=Callable[..., Any])


def epsilon() -> float:
    """The rounding error of the precision in use."""
    return float(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def in_float32() -> bool:
    return epsilon() > 1e-10


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def safe_sqrt(x: Real, floor: float = 0.0) -> Array:
    """√x above `floor`. Below it, zero with a zero gradient."""
    return jnp.sqrt(jnp.where(x > floor, x, 0.0))


@safe_sqrt.defjvp
def _safe_sqrt_jvp(floor: float, primals: tuple[Real], tangents: tuple[Real]) -> tuple[Array, Array]:
    """One factor with no mask beside it, so that XLA computes x in one kernel."""
    (x,) = primals
    (change,) = tangents
    return safe_sqrt(x, floor), lax.rsqrt(jnp.where(x > floor, x, jnp.inf)) / 2 * change


@jax.custom_jvp
def reciprocal(x: Real) -> Array:
    """1/x. XLA compiles a kernel for nearly every division, and JAX's derivative of one has two more."""
    return lax.reciprocal(jnp.asarray(x))


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Real], tangents: tuple[Real]) -> tuple[Array, Array]:
    found = reciprocal(*primals)
    return found, -(tangents[0] * found) * found


@jax.custom_jvp
def inverse_root(x: Array) -> Array:
    """1/√x, with no division in its derivative."""
    return lax.rsqrt(x)


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = inverse_root(*primals)
    return found, -0.5 * (tangents[0] * found) * found**2


def safe_divide(numerator: Real, denominator: Real, floor: float = 0.0) -> Array:
    """The quotient, or zero where the denominator is no larger than `floor` in size."""
    usable = jnp.abs(denominator) > floor
    return jnp.where(usable, numerator / jnp.where(usable, denominator, 1.0), 0.0)


def at_least(x: Real, floor: Real) -> Array:
    """Unlike `jnp.maximum`, this does not halve the gradient at a tie."""
    return jnp.where(x < floor, floor, x)


def clamp(x: Real, low: Real, high: Real) -> Array:
    return jnp.where(x > high, high, at_least(x, low))


def largest(x: Array) -> Array:
    """The maximum along the last axis.

    JAX differentiates `max` by testing for equality, which fails if XLA computes x twice and rounds it differently.
    """
    return jnp.take_along_axis(x, jnp.argmax(x, -1, keepdims=True), -1)[..., 0]


def recomputed(function: Function) -> Function:
    """A gradient works its steps out again. Each one that was kept instead would be a kernel to compile."""
    return cast(Function, functools.wraps(function)(jax.checkpoint(function)))


def apart(x: Real) -> Array:
    """The same values, from which XLA works out anew what it would otherwise keep, each step in a kernel of its own."""
    return lax.optimization_barrier(x)


def stored(x: Array) -> Array:
    """The same values, worked out once. XLA keeps a quotient, but repeats a chain of cheap steps for each use."""
    return lax.div(x, apart(np.ones((), x.dtype)))


def lowest_and_highest(x: Array) -> Array:
    """Where they lie in a row."""
    return jnp.argmax(lax.stop_gradient(x)[None] * np.array([[-1.0], [1.0]]), 1)


def spread_together(scalars: list[Real], count: int) -> tuple[Array, ...]:
    """Each as a row of equal values. A gradient then sums over all the rows in one kernel."""
    return jnp.unstack(jnp.broadcast_to(jnp.array(scalars)[:, None], (len(scalars), count)))


def look_up(table: Array, index: Real) -> Array:
    """Along the first axis, at places that are known to lie in it. It traces far faster than indexing."""
    rank = jnp.ndim(index)
    axes = lax.GatherDimensionNumbers(tuple(range(rank, rank + table.ndim - 1)), (0,), (0,))
    return lax.gather(table, lax.expand_dims(index, [rank]), axes, (1, *table.shape[1:]), mode="promise_in_bounds")


def running_argmax(x: Array) -> Array:
    """Where the largest value so far lies, along the last axis. On a tie it is the latest.

    Each pass looks twice as far back. XLA would take a dozen kernels for this from `cummax`.
    """
    values, count = lax.stop_gradient(x).ravel(), x.shape[-1]
    index = np.arange(values.size, dtype=np.int32)

    def look_back(places: Array, reach: Real) -> tuple[Array, None]:
        earlier = look_up(places, index - jnp.minimum(reach, index % count))
        return jnp.where(look_up(values, earlier) > look_up(values, places), earlier, places), None

    reaches = 2 ** np.arange((count - 1).bit_length(), dtype=np.int32)
    return lax.rem(lax.scan(look_back, jnp.asarray(index), reaches)[0], np.int32(count)).reshape(x.shape)


def normal_cdf(z: Real) -> Array:
    return 0.5 * lax.erfc(-z * 2**-0.5)


def normal_shares(z: Array) -> Array:
    """Between neighbouring values along the last axis. Each tail is counted from its own end, to keep its digits."""
    is_upper = z > 0
    tails = normal_cdf(jnp.where(is_upper, -z, z))
    return jnp.diff(is_upper.astype(z.dtype)) + jnp.diff(jnp.where(is_upper, -tails, tails))


def normal_pdf(z: Real) -> Array:
    scaled = -z * 2**-0.5  # as in `normal_cdf`, whose exponential then serves both
    return jnp.exp(-(scaled * scaled)) * (2 * np.pi) ** -0.5


def derivative(function: Elementwise) -> Elementwise:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def with_jacobian(function: Elementwise, at: Array, mode: Callable[..., Any]) -> tuple[Array, Array]:
    """Its values and their slopes from one pass, by `jax.jacrev` or `jax.jacfwd`."""
    slopes, values = mode(lambda each: (function(each),) * 2, has_aux=True)(at)
    return values, slopes


def _halved(function: Elementwise, shape: tuple[int, ...], count: int) -> Array:
    """The middle of a root's bracket, after so many halvings of ±1/2. `function` is positive at the lower end."""

    def halve(middle: Array, move: Array) -> tuple[Array, None]:
        return middle + jnp.where(function(middle) > 0, move, -move), None

    return lax.scan(halve, jnp.zeros(shape), jnp.asarray(0.25 * 0.5 ** np.arange(count)))[0]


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

    return middle + (share + lax.fori_loop(0, 3, improve, jnp.zeros_like(share))) * span


def implicit_root(function: Elementwise, shape: tuple[int, ...], search: Callable[[], Array]) -> Array:
    """What `search` finds, with its derivatives of every order by the implicit function theorem."""

    def solve_linear(linear: Elementwise, y: Array) -> Array:
        return y * safe_divide(1.0, linear(jnp.ones_like(y)), epsilon() ** 1.5)

    return lax.custom_root(function, jnp.zeros(shape), lambda *_: search(), solve_linear)


def follow_root(function: Elementwise, root: Array) -> Array:
    """`implicit_root` for one that is known."""
    return implicit_root(function, jnp.shape(root), lambda: lax.stop_gradient(root))


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1). Not cached: JAX remembers an array's precision by its identity."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def tanh_sinh(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1) that crowd towards both ends, as near as the precision allows."""
    u_max = np.arcsinh(-np.log(1e-6 if in_float32() else 1e-10) / np.pi)
    u = np.linspace(-u_max, u_max, count)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(u)))
    weights = nodes * (1 - nodes) * np.cosh(u)
    return nodes, weights / weights.sum()


def cubic_weights(positions: Array, count: int) -> Array:
    """Of Catmull–Rom interpolation among the points 0 … count, along a new last axis."""
    t = jnp.abs(positions[..., None] - np.expand_dims(np.arange(-1, count + 2), tuple(range(positions.ndim))))
    weights = jnp.where(t < 1, 1 + t * t * (1.5 * t - 2.5), jnp.where(t < 2, 0.5 * (1 - t) * (2 - t) ** 2, 0.0))
    # The points beyond either end are extrapolated linearly.
    points = np.eye(count + 1)
    return weights @ np.vstack([2 * points[0] - points[1], points, 2 * points[-1] - points[-2]])


def matmul(a: Real, b: Real) -> Array:
    """a @ b, from real products alone.

    XLA's complex product can be wrong while another program runs in the same process. docs/validation.md records
    what was seen, and tests/test_compiler_faults.py reproduces it.
    """
    if jnp.iscomplexobj(a):
        return matmul(a.real, b) + 1j * matmul(a.imag, b)
    return lax.complex(jnp.matmul(a, b.real), jnp.matmul(a, b.imag)) if jnp.iscomplexobj(b) else jnp.matmul(a, b)


def inverse_diagonal(matrix: Array) -> Array:
    """By Gauss–Jordan, which for a positive matrix needs no pivoting and, unlike LAPACK, vectorises over a batch."""

    def eliminate(i: Array, table: Array) -> Array:
        row = table[i] / jnp.where(table[i, i] > 0, table[i, i], jnp.nan)
        return jnp.where(jnp.arange(size)[:, None] == i, row[None], table - jnp.outer(table[:, i], row))

    size = matrix.shape[0]
    return jnp.diag(lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:])
