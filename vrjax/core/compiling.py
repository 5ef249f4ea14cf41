"""`jax.jit` as the models need it: in full precision, and for a solver without the slowest of a CPU's optimisation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend

from vrjax.core.devices import on_cpu
from vrjax.core.pytree import is_concrete

# They about halve a solver's first call, as the benchmark's group `first_calls` shows.
_SOLVER_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jax.__version__.startswith("0.10."):  # later releases have no such option
    _SOLVER_OPTIONS["xla_cpu_use_fusion_emitters"] = False


def _in_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """A GPU would cut the factors of a float32 product to ten bits. The code also mixes integers, masks and floats."""

    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments)

    return traced


def _is_nested(arguments: Any) -> bool:
    """Inside another `jit`, even a call with plain values becomes part of that program, and can take no options."""
    with jax.core.eval_context():
        outside = jax.extend.core.get_opaque_trace_state()
    return jax.extend.core.get_opaque_trace_state() != outside or not is_concrete(arguments)


def precise_jit(function: Callable[..., Any]) -> Any:
    return jax.jit(_in_full_precision(function))


def solver_jit(function: Callable[..., Any]) -> Any:
    """For a program that takes longer to compile than to run. Its arguments are pytrees, passed by position."""
    precise = _in_full_precision(function)
    plain, with_options = jax.jit(precise), jax.jit(precise, compiler_options=_SOLVER_OPTIONS)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (with_options if on_cpu() and not _is_nested(arguments) else plain)(*arguments)

    return call
