"""Plain operations, written so that XLA compiles few and small kernels from them.

Inside a user's own `jit` no option of the compiler applies, and each distinct kernel takes some 20 ms to compile. None
of these changes a value. The benchmark's group `first_calls` shows what they save.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core.pytree import Real

Function = TypeVar("Function", bound=Callable[..., Any])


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


def recomputed(function: Function) -> Function:
    """A gradient works its steps out again. Each one that was kept instead would be a kernel to compile."""
    return cast(Function, functools.wraps(function)(jax.checkpoint(function)))


def apart(x: Real) -> Array:
    """The same values, from which XLA works out anew what it would otherwise keep, each step in a kernel of its own."""
    return lax.optimization_barrier(x)


def stored(x: Array) -> Array:
    """The same values, worked out once. XLA keeps a quotient, but repeats a chain of cheap steps for each use."""
    return lax.div(x, apart(np.ones((), x.dtype)))


def fenced(x: Array) -> Array:
    """Finite values as they are, where XLA's library for sums and products cannot reach past them.

    That library takes the arithmetic around a sum, and leaves each look-up a kernel of its own. With a product and a
    sum in one kernel it can also be wrong, as docs/validation.md records.
    """
    return jnp.where(lax.is_finite(x), x, jnp.nan)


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
