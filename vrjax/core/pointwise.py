"""Turns a function of one crystal and one beam into a compiled one that broadcasts."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from vrjax.core.arguments import checks_objects
from vrjax.core.compiling import precise_jit, solver_jit
from vrjax.core.devices import Tile
from vrjax.core.numerics import in_float32
from vrjax.core.pytree import Node, all_of, is_concrete, static
from vrjax.errors import InputError

P = ParamSpec("P")
R = TypeVar("R")
_MOST_FLOAT32_AXES = 3  # with a model's own three, a sum over more would end the process: jax-ml/jax#40412


class _Plan(Node):
    function: Callable[..., Any] = static()
    options: tuple[tuple[str, Any], ...] = static()
    vectors: tuple[int, ...] = static()
    tile: Callable[..., Tile] | None = static()
    is_solver: bool = static()


def nan_unless(valid: jax.Array, result: Any) -> Any:
    """Multiplying, unlike selecting, also makes the gradient NaN instead of a plausible zero."""
    factor = jnp.where(valid, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * factor, result)


def in_working_precision(leaf: Any) -> Any:
    # One strong dtype for floats, NumPy and JAX arrays alike, so that none of them recompiles.
    dtype = jax.dtypes.canonicalize_dtype(float)
    return jnp.asarray(leaf, dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)


def _in_tiles(function: Callable[..., Any], axes: tuple[int | None, ...], most_rows: int) -> Callable[..., Any]:
    """Apply a function of a long first axis to a few rows at a time, which bounds the size of its intermediates."""

    def tiled(*leaves: jax.Array) -> Any:
        length = next(leaf.shape[0] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)
        # Tiles that fit exactly save a padded copy of every argument and result.
        count = -(-length // most_rows)
        exact = (each for each in range(count, 2 * count) if length % each == 0)
        rows = -(-length // (count := next(exact, count)))

        def split(leaf: jax.Array) -> jax.Array:
            padding = [(0, count * rows - length)] + [(0, 0)] * (leaf.ndim - 1)
            return jnp.pad(leaf, padding, "edge").reshape(count, rows, *leaf.shape[1:])

        def tile(parts: list[Any]) -> Any:
            return function(*(leaf if part is None else part for leaf, part in zip(leaves, parts, strict=True)))

        found = jax.lax.map(
            tile, [None if axis is None else split(leaf) for leaf, axis in zip(leaves, axes, strict=True)]
        )
        return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[:length], found)

    return tiled


def _merged(leaf: jax.Array, rank: int, outer: tuple[int, ...]) -> jax.Array:
    """Raised to this rank, with one axis in place of the `outer` ones. It has length 1 if they all had."""
    shape = (1,) * (rank - leaf.ndim) + leaf.shape
    own, inner = shape[: len(outer)], shape[len(outer) :]
    whole = own if math.prod(own) == 1 else outer
    return jnp.broadcast_to(leaf, whole + inner).reshape(math.prod(whole), *inner)


def _broadcast(function: Callable[..., Any], arguments: tuple[Any, ...], plan: _Plan) -> Any:
    """Nested `vmap`s that map a leaf only along the axes it has, so shared work is done once."""
    ranks = _core_ranks(arguments, plan)
    leaves, structure = jax.tree.flatten(arguments)
    batches = [leaf.shape[: leaf.ndim - rank] for leaf, rank in zip(leaves, ranks, strict=True)]
    try:
        shape = np.broadcast_shapes(*batches)
    except ValueError:
        raise InputError(f"array-valued inputs must broadcast together, not {[b for b in batches if b]}") from None
    padded = [(1,) * (len(shape) - len(batch)) + batch for batch in batches]
    used = [axis for axis, n in enumerate(shape) if n != 1]
    if len(used) > _MOST_FLOAT32_AXES and in_float32():
        outer = shape[: used[1 - _MOST_FLOAT32_AXES]]
        merged = [_merged(leaf, len(shape) + rank, outer) for leaf, rank in zip(leaves, ranks, strict=True)]
        found = _broadcast(function, jax.tree.unflatten(structure, merged), plan)
        return jax.tree.map(lambda out: out.reshape(outer + out.shape[1:]), found)

    def mapped(*flat: jax.Array) -> Any:
        return function(*jax.tree.unflatten(structure, flat))

    # Nearly all of a solver's work is for the crystal and the beam, and a tile of incidences would repeat it.
    are_counted = [isinstance(each, Node) or not plan.is_solver for each in arguments for _ in jax.tree.leaves(each)]
    counted = np.broadcast_shapes((1,) * len(shape), *itertools.compress(padded, are_counted))
    for axis in reversed(used):
        axes = tuple(None if batch[axis] == 1 else 0 for batch in padded)
        mapped = jax.vmap(mapped, axes)
        if plan.tile:
            rows = max(plan.tile(**dict(plan.options)).points // math.prod(counted[axis + 1 :]), 1)
            mapped = _in_tiles(mapped, axes, rows) if counted[axis] > rows else mapped
    squeezed = [
        leaf.reshape(tuple(n for n in batch if n != 1) + leaf.shape[len(batch) :])
        for leaf, batch in zip(leaves, batches, strict=True)
    ]
    return jax.tree.map(lambda out: out.reshape(shape + out.shape[len(used) :]), mapped(*squeezed))


def _broadcast_checked(arguments: tuple[Any, ...], plan: _Plan) -> Any:
    def checked(*point: Any) -> Any:
        valid = all_of([each.is_valid() for each in point if isinstance(each, Node)])
        return nan_unless(valid, plan.function(*point, **dict(plan.options)))

    return _broadcast(checked, arguments, plan)


_for_a_solver, _optimised = solver_jit(_broadcast_checked), precise_jit(_broadcast_checked)


def broadcast(arguments: tuple[Any, ...], plan: _Plan) -> Any:
    return (_for_a_solver if plan.is_solver else _optimised)(arguments, plan)


def _core_ranks(arguments: tuple[Any, ...], plan: _Plan) -> list[int]:
    ranks = [
        each.core_ranks() if isinstance(each, Node) else jax.tree.map(lambda _, i=i: int(i in plan.vectors), each)
        for i, each in enumerate(arguments)
    ]
    return jax.tree.leaves(ranks)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _broadcast_under_vmap(arguments: tuple[Any, ...], plan: _Plan) -> Any:
    """An axis of `vmap` becomes one more to broadcast over, so that it is tiled too."""

    @jax.custom_batching.custom_vmap
    def mappable(*given: Any) -> Any:
        return broadcast(given, plan)

    @mappable.def_vmap
    def _(size: int, are_mapped: Any, *given: Any) -> Any:
        leaves, structure = jax.tree.flatten(given)
        mapped = jax.tree.leaves(are_mapped)
        ranks = [
            leaf.ndim - core - has for leaf, core, has in zip(leaves, _core_ranks(given, plan), mapped, strict=True)
        ]
        if min(ranks) < 0:  # a field that belongs to one object whatever its shape
            axes = jax.tree.map(lambda has: 0 if has else None, tuple(are_mapped))
            found = jax.vmap(lambda *each: broadcast(each, plan), axes)(*given)
            return found, jax.tree.map(lambda _: True, found)
        aligned = [
            leaf.reshape(size, *[1] * (max(ranks) - rank), *leaf.shape[1:]) if has else leaf
            for leaf, rank, has in zip(leaves, ranks, mapped, strict=True)
        ]
        found = mappable(*jax.tree.unflatten(structure, aligned))
        return found, jax.tree.map(lambda _: True, found)

    return mappable(*arguments)


@functools.partial(_broadcast_under_vmap.defjvp, symbolic_zeros=True)
def _broadcast_jvp(plan: _Plan, primals: Any, tangents: Any) -> Any:
    """`custom_vmap` has no reverse mode, so derivatives take the plain way."""
    leaves, structure = jax.tree.flatten(primals[0])
    changes = structure.flatten_up_to(tangents[0])  # type: ignore[attr-defined]
    varied = [i for i, each in enumerate(changes) if not isinstance(each, jax.custom_derivatives.SymbolicZero)]

    def of_varied(*values: Any) -> Any:
        moved = dict(zip(varied, values, strict=True))
        return broadcast(jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]), plan)

    return jax.jvp(of_varied, [leaves[i] for i in varied], [changes[i] for i in varied])


def pointwise(
    function: Callable[P, R],
    vectors: tuple[int, ...] = (),
    tile: Callable[..., Tile] | None = None,
    is_solver: bool = False,
) -> Callable[P, R]:
    """Compile and broadcast `function`, with NaN wherever an object's fields are out of range.

    Arguments at the positions in `vectors` keep their last axis. Keyword-only arguments are static.
    `tile` takes those, and says how many points to work on at once. That bounds a solver's memory, and keeps a long
    chain of elementwise operations in a CPU's cache.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> R:
        given = signature.bind(*arguments, **named)
        plan = _Plan(function, tuple(given.kwargs.items()), vectors, tile, is_solver)
        values = jax.tree.map(in_working_precision, given.args)
        is_plain = is_concrete(values) or is_solver or not tile
        return (broadcast if is_plain else _broadcast_under_vmap)(values, plan)

    return checks_objects(call)
