"""`jit` that can keep its traced program on disk. JAX's own cache saves the compiling, and this saves the tracing.

A program is known by the package's sources, the function, its static arguments and its arrays' shapes. A function is
known only if its name leads back to it. Any other, such as a closure or `jax.grad(f)`, is traced afresh.
"""

import contextlib
import contextvars
import functools
import hashlib
import io
import os
import pickle
import sys
import tempfile
import types
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import jax.extend
import numpy as np

from vrjax.core.devices import meanwhile
from vrjax.core.numerics import in_float32
from vrjax.core.pytree import is_concrete
from vrjax.core.resources import DATA

Effort = Literal["least", "moderate", "full"]
# Set by a command while it runs. The library alone keeps nothing, since it cannot know a user's own code.
folder: Path | None = None
_MOST_REHEARSED = 32  # programs of one function. An older one is left to JAX's own cache
_REHEARSING = contextvars.ContextVar("rehearsing", default=False)
_chores: list[Callable[[], Any]] = []


@functools.cache
def _sources() -> bytes:
    package = Path(__file__).parent.parent
    digest = hashlib.sha256()
    for file in [*sorted(package.rglob("*.py")), DATA / "materials.toml"]:
        with contextlib.suppress(OSError):  # such as an editor's dangling link, which cannot be imported either
            digest.update(hashlib.sha256(file.read_bytes()).digest() + file.name.encode())
    return digest.digest()


def _address(function: Any) -> str:
    """Its module, its name, and how many decorators lie between that name and it."""
    module = function.__module__
    name = function.__qualname__
    found: Any = sys.modules.get(module) if module.startswith("vrjax.") else None
    for part in name.split("."):
        found = getattr(found, part, None)
    depth = 0
    while found is not function:
        if found is None:
            raise pickle.PicklingError(f"{module}.{name} is another function")
        found = getattr(found, "__wrapped__", None)
        depth += 1
    return f"{module}:{name}:{depth}"


class _KeyWriter(pickle.Pickler):
    def persistent_id(self, value: Any) -> str | None:
        is_ours = isinstance(value, types.FunctionType) and value.__module__ not in ("copyreg", "numpy._core.numeric")
        return _address(value) if is_ours else None


def program_key(function: Callable[..., Any], *about: Any) -> str | None:
    """None if the function, or one among its static arguments, cannot be told from every other."""
    written = io.BytesIO()
    writer = _KeyWriter(written)
    writer.fast = True  # equal values then give equal bytes, whether or not they are one object
    try:
        writer.dump((function, about, jax.__version__, jax.default_backend()))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return hashlib.sha256(_sources() + written.getvalue()).hexdigest()


def _read(path: Path) -> Any:
    """None unless the file is whole."""
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            program, structure = pickle.loads(content[32:])
            return jax.export.deserialize(program), structure
    return None


def _write(path: Path, program: Any, structure: Any) -> None:
    with contextlib.suppress(OSError):
        content = pickle.dumps((program.serialize(), structure))
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)


def _is_traced(leaves: list[Any]) -> bool:
    """Inside another `jit`, even a call with plain values becomes part of that program, and can take no options."""
    with jax.core.eval_context():
        outside = jax.extend.core.get_opaque_trace_state()
    return jax.extend.core.get_opaque_trace_state() != outside or not is_concrete(leaves)


def _devices(leaves: list[Any]) -> frozenset[Any]:
    """Those that hold these arrays, and the usual one."""
    if jax.default_backend() == "cpu" and jax.device_count() == 1:  # asking each array is slow
        return frozenset(jax.devices())
    usual = jax.default_device.value
    usual = jax.local_devices(backend=usual)[0] if usual is None or isinstance(usual, str) else usual
    return frozenset([usual]).union(*(leaf.sharding.device_set for leaf in leaves if isinstance(leaf, jax.Array)))


def compiler_options(effort: Effort, on_cpu: bool) -> dict[str, Any] | None:
    """They trade a CPU program's speed for the time to compile it. The benchmark's group `first_calls` times them."""
    if effort == "full" or not on_cpu:
        return None
    options: dict[str, Any] = {"xla_backend_optimization_level": int(effort != "least")}
    if jax.__version__.startswith("0.10."):  # later releases have no such option
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def in_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """A GPU would cut the factors of a float32 product to ten bits. The code also mixes integers, masks and floats."""

    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments)

    return traced


def _signature(leaves: list[Any], structure: Any) -> tuple[Any, ...]:
    arrays = [getattr(leaf, "aval", leaf) for leaf in leaves]  # which gives its shape far faster than a JAX array
    kinds = tuple([(getattr(each, "shape", ()), getattr(each, "dtype", type(each))) for each in arrays])
    return structure, kinds, _devices(leaves), in_float32(), folder


class _Rehearsed(NamedTuple):
    compiled: Future[Any]
    zeros: Any  # its results in a rehearsal
    result: Any  # their structure, if they are flat


def kept_jit(function: Callable[..., Any], effort: Effort = "full") -> Any:
    """For arguments that are pytrees, passed by position.

    The compiler spends the "least" `effort` on a program that runs for less time than it takes to optimise, and
    "moderate" on a large one.
    """
    precise = in_full_precision(function)
    nested = jax.jit(precise)

    @functools.cache
    def alone(on_cpu: bool) -> Any:
        options = compiler_options(effort, on_cpu)
        return jax.jit(precise, compiler_options=options) if options else nested

    @functools.cache
    def load(place: Path, structure: Any, kinds: tuple[Any, ...], is_wide: bool, on_cpu: bool) -> Any:
        if (key := program_key(function, structure, kinds, is_wide)) is None:
            return None
        path = place / f"traced-{key}"
        if (found := _read(path)) is None:
            results = []

            def flat(*leaves: Any) -> list[Any]:
                outputs, result = jax.tree.flatten(precise(*jax.tree.unflatten(structure, leaves)))
                results.append(result)
                return outputs

            found = jax.export.export(jax.jit(flat))(*(jax.ShapeDtypeStruct(*kind) for kind in kinds)), results[0]
            _write(path, *found)
            # What is read back compiles to the same key in JAX's cache as it will on the next run.
            found = _read(path) or found
        return jax.jit(found[0].call, compiler_options=compiler_options(effort, on_cpu)), found[1]

    def program_for(leaves: list[Any], structure: Any) -> tuple[Any, Any]:
        """A jitted function. If it takes and gives flat lists, also the structure of its results."""
        on_cpu = all(each.platform == "cpu" for each in _devices(leaves))
        if folder is None:
            return alone(on_cpu), None
        kinds = tuple((np.shape(leaf), jax.dtypes.canonicalize_dtype(np.result_type(leaf))) for leaf in leaves)
        return load(folder, structure, kinds, not in_float32(), on_cpu) or (alone(on_cpu), None)

    def inputs(arguments: tuple[Any, ...], leaves: list[Any], result: Any) -> Any:
        return (
            arguments if result is None else [each if hasattr(each, "dtype") else np.asarray(each) for each in leaves]
        )

    def start_compiling(arguments: tuple[Any, ...], leaves: list[Any], structure: Any) -> _Rehearsed:
        program, result = program_for(leaves, structure)
        traced = program.trace(*inputs(arguments, leaves, result))
        zeros = jax.tree.map(lambda each: np.broadcast_to(np.zeros((), each.dtype), each.shape), traced.out_info)
        return _Rehearsed(meanwhile(traced.lower().compile), zeros, result)

    rehearsed: dict[Any, _Rehearsed] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if _is_traced(leaves):
            return nested(*arguments)
        known = rehearsed.get(_signature(leaves, structure)) if rehearsed else None
        if is_rehearsal():
            if not known:
                known = rehearsed[_signature(leaves, structure)] = start_compiling(arguments, leaves, structure)
                for oldest in list(rehearsed)[:-_MOST_REHEARSED]:
                    rehearsed.pop(oldest, None)
            outputs, result = known.zeros, known.result
        else:
            with contextlib.suppress(IndexError):
                _chores.pop()()
            program, result = (known.compiled.result(), known.result) if known else program_for(leaves, structure)
            outputs = program(*inputs(arguments, leaves, result))
        return outputs if result is None else jax.tree.unflatten(result, outputs)

    return call


def kept(effort: Effort) -> Callable[[Callable[..., Any]], Any]:
    """`kept_jit` as a decorator."""
    return functools.partial(kept_jit, effort=effort)


@contextlib.contextmanager
def rehearsal(is_on: bool = True) -> Iterator[None]:
    """Within it a kept program only starts to compile, and gives zeros. So each compiles while the next is traced.

    A later call with the same shapes waits for that. Whatever keeps its results must switch the rehearsal off.
    """
    token = _REHEARSING.set(is_on)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _REHEARSING.reset(token)


@contextlib.contextmanager
def while_compiling(chore: Callable[[], Any]) -> Iterator[None]:
    """Start it in another thread, once a kept program is called in earnest. Sooner, it would hold up the tracing."""
    with ThreadPoolExecutor(1) as pool:
        _chores.append(functools.partial(pool.submit, chore))
        try:
            yield
        finally:
            _chores.clear()


def is_rehearsal() -> bool:
    return _REHEARSING.get()


def in_stages(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that only hands arrays from one kept program to the next. Its first call has a rehearsal."""
    known = set()

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if not _is_traced(leaves) and (key := _signature(leaves, structure)) not in known:
            with rehearsal():
                function(*arguments)
            known.add(key)
        return function(*arguments)

    return call
