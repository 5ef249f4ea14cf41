"""Immutable pytrees with checked fields."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from vrjax.errors import InputError

# A float, a NumPy array, a JAX array or a tracer.
Real: TypeAlias = Any


def is_concrete(*trees: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_real(name: str, value: Any) -> Real:
    """Turn integers and lists into floats and arrays, so that they can be differentiated."""
    if value is None or isinstance(value, jax.Array):
        return value if value is None or jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    if not is_concrete(value):
        return jnp.asarray(value, float)
    try:
        if isinstance(value, str):
            raise TypeError
        array = np.array(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array of numbers, not {value!r}") from None
    array.flags.writeable = False
    return array if array.ndim else float(array)


def whole_number(name: str, value: Any, most: int, least: int = 1) -> int:
    if not (isinstance(value, int | np.integer) and least <= value <= most):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(value)


def check_seed(seed: Any) -> int:
    return whole_number("seed", seed, 2**63 - 1, 0)


class Range(NamedTuple):
    """The values that an argument may take."""

    description: str
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = True

    def holds(self, value: Real) -> Real:
        above = value >= self.low if self.includes_low else value > self.low
        return above & (value <= self.high) & (abs(value) < math.inf)

    def check(self, name: str, value: Any) -> Real:
        """Raise for a concrete value outside the range. A traced one is left to `holds`."""
        value = as_real(name, value)
        if value is None:
            raise InputError(f"{name} must be {self.description}, not None")
        if is_concrete(value):
            array = np.asarray(value)
            good = self.holds(array)
            if not good.all():
                raise InputError(f"{name} must be {self.description}, not {array[~good].flat[0]:g}")
        return value


FINITE = Range("finite")
POSITIVE = Range("finite and greater than zero", 0.0, includes_low=False)
NON_NEGATIVE = Range("finite and zero or more", 0.0)
UNIT_INTERVAL = Range("from 0 to 1", 0.0, 1.0)


def static(**options: Any) -> Any:
    """A field that is part of the structure, not a number to differentiate."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Node:
    """A frozen dataclass that is also a pytree. Fields annotated `str` or made by `static` are not leaves.

    `ranges` is checked on construction only: JAX also builds nodes of gradients and of axis numbers.
    """

    ranges: ClassVar[dict[str, Range]] = {}
    leaf_names: ClassVar[tuple[str, ...]]
    _static_names: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[arg-type]
        cls._static_names = tuple(f.name for f in fields if f.metadata.get("static") or f.type in (str, "str"))
        cls.leaf_names = tuple(f.name for f in fields if f.name not in cls._static_names)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        for name, allowed in self.ranges.items():
            if not self._is_omitted(name):
                self._set(name, allowed.check(name, getattr(self, name)))

    def _is_omitted(self, name: str) -> bool:
        return getattr(self, name) is None and getattr(type(self), name, False) is None

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self.leaf_names]
        return leaves, tuple(getattr(self, name) for name in self._static_names)

    @classmethod
    def _unflatten(cls, statics: Any, leaves: Any) -> Self:
        node = object.__new__(cls)
        for name, value in zip(cls._static_names + cls.leaf_names, (*statics, *leaves), strict=True):
            node._set(name, value)
        return node

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def core_ranks(self) -> Self:
        """For each leaf, how many trailing axes belong to one object and do not broadcast."""
        leaves = [getattr(self, name) for name in self.leaf_names]
        ranks = [leaf.core_ranks() if isinstance(leaf, Node) else jax.tree.map(lambda _: 0, leaf) for leaf in leaves]
        return self._unflatten(self._flatten()[1], ranks)

    def is_single_and_concrete(self) -> bool:
        ranks = jax.tree.leaves(self.core_ranks())
        return is_concrete(self) and [jnp.ndim(leaf) for leaf in jax.tree.leaves(self)] == ranks

    def is_valid(self) -> jax.Array:
        """Whether one object's fields, traced or not, are all in range."""
        checks = [
            jnp.all(allowed.holds(getattr(self, name)))
            for name, allowed in self.ranges.items()
            if not self._is_omitted(name)
        ]
        checks += [leaf.is_valid() for name in self.leaf_names if isinstance(leaf := getattr(self, name), Node)]
        return jnp.all(jnp.array(checks, bool))
