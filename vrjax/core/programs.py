"""`jit` that can keep its traced program on disk. JAX's own cache saves the compiling, and this saves the tracing."""

import contextlib
import functools
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from vrjax.core.numerics import in_float32
from vrjax.core.pytree import is_concrete
from vrjax.core.resources import DATA

# Set by a command while it runs. The library alone keeps nothing, since it cannot know a user's own code.
folder: Path | None = None


@functools.cache
def _sources() -> str:
    files = sorted([*Path(__file__).parent.parent.rglob("*.py"), DATA / "materials.toml"])
    return repr([(str(file), (about := file.stat()).st_mtime_ns, about.st_size) for file in files])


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


def kept_jit(function: Callable[..., Any], name: str = "", *, runs_once: bool = False) -> Callable[..., Any]:
    """For arguments that are pytrees, passed by position. A program that `runs_once` is compiled without
    optimisation."""
    options: Any = {"xla_backend_optimization_level": 0} if runs_once else None
    plain = jax.jit(function, compiler_options=options)

    @functools.cache
    def load(place: Path, structure: Any, kinds: tuple[Any, ...], is_wide: bool) -> tuple[Callable[..., Any], Any]:
        about = name or f"{function.__module__}.{function.__qualname__}", structure, kinds, is_wide
        key = repr((about, jax.__version__, jax.default_backend(), _sources()))
        path = place / f"traced-{hashlib.sha256(key.encode()).hexdigest()}"
        if (found := _read(path)) is None:
            results = []

            def flat(*leaves: Any) -> list[Any]:
                outputs, result = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
                results.append(result)
                return outputs

            found = jax.export.export(jax.jit(flat))(*(jax.ShapeDtypeStruct(*kind) for kind in kinds)), results[0]
            _write(path, *found)
            # What is read back compiles to the same key in JAX's cache as it will on the next run.
            found = _read(path) or found
        return jax.jit(found[0].call, compiler_options=options), found[1]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if folder is None or not is_concrete(arguments):
            return plain(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        program, result = load(
            folder,
            structure,
            tuple((leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)) for leaf in leaves),
            not in_float32(),
        )
        return jax.tree.unflatten(result, program(*leaves))

    return call
