"""Turns a function of one crystal and one beam into a compiled one that broadcasts."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from vrjax.core.pytree import Node
from vrjax.errors import InputError

P = ParamSpec("P")
R = TypeVar("R")


def nan_unless(valid: jax.Array, result: Any) -> Any:
    """Multiplying, unlike selecting, also makes the gradient NaN instead of a plausible zero."""
    factor = jnp.where(valid, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * factor, result)


def _to_working_precision(leaf: Any) -> Any:
    # One strong dtype for floats, NumPy and JAX arrays alike, so that none of them recompiles.
    dtype = jax.dtypes.canonicalize_dtype(float)
    return jnp.asarray(leaf, dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)


def _broadcast(function: Callable[..., Any], arguments: tuple[Any, ...], ranks: list[int]) -> Any:
    """Nested `vmap`s that map a leaf only along the axes it has, so shared work is done once."""
    leaves, structure = jax.tree.flatten(arguments)
    batches = [leaf.shape[: leaf.ndim - rank] for leaf, rank in zip(leaves, ranks, strict=True)]
    try:
        shape = np.broadcast_shapes(*batches)
    except ValueError:
        raise InputError(f"array-valued inputs must broadcast together, not {[b for b in batches if b]}") from None
    padded = [(1,) * (len(shape) - len(batch)) + batch for batch in batches]

    def mapped(*flat: jax.Array) -> Any:
        return function(*jax.tree.unflatten(structure, flat))

    for axis in reversed(range(len(shape))):
        if shape[axis] != 1:
            mapped = jax.vmap(mapped, tuple(None if batch[axis] == 1 else 0 for batch in padded))
    squeezed = [
        leaf.reshape(tuple(n for n in batch if n != 1) + leaf.shape[len(batch) :])
        for leaf, batch in zip(leaves, batches, strict=True)
    ]
    used = sum(n != 1 for n in shape)
    return jax.tree.map(lambda out: out.reshape(shape + out.shape[used:]), mapped(*squeezed))


def pointwise(function: Callable[P, R], vectors: tuple[int, ...] = ()) -> Callable[P, R]:
    """Compile and broadcast `function`, with NaN wherever an object's fields are out of range.

    Arguments at the positions in `vectors` keep their last axis. Keyword-only arguments are static.
    """
    signature = inspect.signature(function)

    @functools.partial(jax.jit, static_argnums=1)
    def compiled(arguments: tuple[Any, ...], options: tuple[tuple[str, Any], ...]) -> Any:
        def checked(*point: Any) -> Any:
            valid = jnp.all(jnp.array([each.is_valid() for each in point if isinstance(each, Node)], bool))
            return nan_unless(valid, function(*point, **dict(options)))

        ranks = [
            each.core_ranks() if isinstance(each, Node) else jax.tree.map(lambda _, i=i: int(i in vectors), each)
            for i, each in enumerate(arguments)
        ]
        return _broadcast(checked, arguments, jax.tree.leaves(ranks))

    @functools.wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> R:
        given = signature.bind(*arguments, **named)
        return compiled(jax.tree.map(_to_working_precision, given.args), tuple(given.kwargs.items()))

    return call
