"""Checks of an argument's kind, so that a slip raises an `InputError` which names the argument."""

import functools
import inspect
import reprlib
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from vrjax.core.pytree import Node, as_real
from vrjax.errors import InputError

P = ParamSpec("P")
R = TypeVar("R")


def _shown(value: Any) -> str:
    return f"a {type(value).__name__}" if isinstance(value, Node) else reprlib.repr(value)


def check_kind(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {_shown(value)}")


def checks_objects(function: Callable[P, R]) -> Callable[P, R]:
    """Check each argument whose annotation is one of the package's objects, such as `Crystal`.

    The function mixes integers, masks and floats, so it runs under JAX's standard promotion whatever the caller's.
    """
    signature = inspect.signature(function)
    kinds = {
        name: each.annotation
        for name, each in signature.parameters.items()
        if isinstance(each.annotation, type) and issubclass(each.annotation, Node)
    }

    @functools.wraps(function)
    def checked(*arguments: P.args, **named: P.kwargs) -> R:
        given = signature.bind(*arguments, **named).arguments
        for name, kind in kinds.items():
            if name in given:
                check_kind(name, given[name], kind)
        with jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **named)

    return checked


def check_number(name: str, value: Any) -> float:
    if value is None or np.ndim(as_real(name, value)):
        raise InputError(f"{name} must be one number, not {_shown(value)}")
    return float(value)


def check_pair(name: str, value: Any, *, open_ends: bool = False) -> tuple[Any, Any]:
    """Two numbers. With `open_ends`, either may be None."""
    if isinstance(value, str | Mapping) or not np.iterable(value) or len(ends := list(value)) != 2:
        raise InputError(f"{name} must be a pair of numbers in base units, not {_shown(value)}")
    first, second = (None if end is None and open_ends else check_number(f"each part of {name}", end) for end in ends)
    return first, second


def check_by_name(name: str, value: Any) -> dict[str, Any]:
    """A mapping from names, or None for an empty one."""
    if value is not None and not (isinstance(value, Mapping) and all(isinstance(key, str) for key in value)):
        raise InputError(f"{name} must be a dict by name, not {_shown(value)}")
    return dict(value or {})
