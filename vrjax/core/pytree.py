"""Immutable pytrees with checked fields."""

import contextlib
import contextvars
import dataclasses
import functools
import math
import warnings
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from vrjax.errors import DataWarning, InputError

# A float, a NumPy array, a JAX array or a tracer.
Real: TypeAlias = Any
_CHECKS_MAGNITUDES = contextvars.ContextVar("checks_magnitudes", default=True)


def all_of(conditions: list[Any]) -> jax.Array:
    """Unlike a reduction over a stack, this fuses with what uses it."""
    return functools.reduce(jnp.logical_and, conditions, jnp.array(True))


def is_concrete(*trees: Any) -> bool:
    return not any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(trees))))


def as_real(name: str, value: Any) -> Real:
    """Turn integers and lists into floats and arrays, so that they can be differentiated."""
    if isinstance(value, jax.Array) and value.dtype == np.int32 and name in ("momentum", "max_force"):
        message = f"{name} arrived as 32-bit integers, which wrap round above 2.1e9. Pass floats, as in 400e9"
        warnings.warn(message, DataWarning, stacklevel=5)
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


class Magnitude(NamedTuple):
    """The sizes that a quantity can have at all, and those that it usually has. Others mean a forgotten unit."""

    unit: str
    possible: tuple[float, float]
    usual: tuple[float, float]
    advice: str

    def check(self, name: str, value: Any) -> None:
        if not checks_magnitudes():
            return
        sizes = np.abs(np.asarray(value, float))
        for (low, high), refuse in ((self.possible, True), (self.usual, False)):
            if (outside := (sizes < low) | (sizes > high)).any():
                found = f"{name} is {np.asarray(value)[outside].flat[0]:.4g} {self.unit}"
                if refuse:
                    raise InputError(f"{found}, which is outside the model's range. {self.advice}")
                warnings.warn(f"{found}, which is unusual. {self.advice}", DataWarning, stacklevel=5)


def checks_magnitudes() -> bool:
    return _CHECKS_MAGNITUDES.get()


@contextlib.contextmanager
def any_magnitude() -> Iterator[None]:
    """For values that a search found and nobody typed. Their result carries its own flag."""
    token = _CHECKS_MAGNITUDES.set(False)
    try:
        yield
    finally:
        _CHECKS_MAGNITUDES.reset(token)


class Range(NamedTuple):
    """The values that an argument may take."""

    description: str
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = True
    magnitude: Magnitude | None = None

    def of_size(self, magnitude: Magnitude | None) -> "Range":
        return self._replace(magnitude=magnitude)

    def holds(self, value: Real) -> Real:
        least, most = self.magnitude.possible if self.magnitude else (0.0, math.inf)
        return self._within_ends(value) & (abs(value) >= least) & (abs(value) <= most)

    def _within_ends(self, value: Real) -> Real:
        above = value >= self.low if self.includes_low else value > self.low
        return above & (value <= self.high) & (abs(value) < math.inf)

    def check(self, name: str, value: Any) -> Real:
        """Raise for a concrete value outside the range. A traced one is left to `holds`."""
        value = as_real(name, value)
        if value is None:
            raise InputError(f"{name} must be {self.description}, not None")
        if is_concrete(value):
            array = np.asarray(value)
            good = self._within_ends(array)
            if not good.all():
                raise InputError(f"{name} must be {self.description}, not {array[~good].flat[0]:g}")
            if self.magnitude:
                self.magnitude.check(name, array)
        return value


FINITE = Range("finite")
POSITIVE = Range("finite and greater than zero", 0.0, includes_low=False)
NON_NEGATIVE = Range("finite and zero or more", 0.0)
UNIT_INTERVAL = Range("from 0 to 1", 0.0, 1.0)
SMALL = Magnitude(
    "rad", (0.0, 0.5), (0.0, 0.1), "Angles are small, and in radians. Is it in µrad or mrad? 1 urad is 1e-6"
)
ANGLE = FINITE.of_size(SMALL)
ANGULAR_WIDTH = NON_NEGATIVE.of_size(SMALL)
SPACING = Magnitude(
    "m", (1e-13, 1e-7), (3e-11, 2e-9), "Planes are a few Å apart. Is it in Å or nm? 1 angstrom is 1e-10"
)
LENGTH = POSITIVE.of_size(Magnitude("m", (0.0, 10.0), (0.0, 0.3), "Lengths are in metres. Is it in mm or µm?"))


def check_edges(name: str, edges: Any) -> Real:
    """Increasing angles along the last axis. The outer two may lie anywhere, to catch everything."""
    edges = as_real(name, edges)
    if jnp.ndim(edges) < 1 or jnp.shape(edges)[-1] < 2:
        raise InputError(f"{name} must hold at least two values")
    if is_concrete(edges):
        edges = np.asarray(edges)
        if not np.all(edges[..., 1:] > edges[..., :-1]):
            raise InputError(f"{name} must increase")
        SMALL.check(f"one of the {name}", edges[..., 1:-1])
        if np.abs(edges[..., 1:-1]).max(initial=0) == 0:
            SMALL._replace(possible=(0, math.inf), usual=(0, 1)).check(f"one of the {name}", edges[np.isfinite(edges)])
    return edges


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
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
        cls._static_names = tuple(f.name for f in fields if f.metadata.get("static") or f.type in (str, "str"))
        cls.leaf_names = tuple(f.name for f in fields if f.name not in cls._static_names)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten_with_keys, cls._unflatten, cls._flatten)

    def __post_init__(self) -> None:
        for name, allowed in self.ranges.items():
            if not self._is_omitted(name):
                self._set(name, allowed.check(name, getattr(self, name)))

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        (own, structure), (others, other_structure) = jax.tree.flatten(self), jax.tree.flatten(other)
        return structure == other_structure and all(  # type: ignore[operator]
            a is b or (is_concrete(a, b) and np.array_equal(a, b)) for a, b in zip(own, others, strict=True)
        )

    def __hash__(self) -> int:
        return hash((type(self), self._flatten()[1]))

    def _is_omitted(self, name: str) -> bool:
        return getattr(self, name) is None and getattr(type(self), name, False) is None

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        statics = tuple(getattr(self, name) for name in self._static_names)
        return [getattr(self, name) for name in self.leaf_names], statics

    def _flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        leaves, statics = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, self.leaf_names), leaves, strict=True)), statics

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

    def _is_single(self) -> bool:
        return [np.ndim(leaf) for leaf in jax.tree.leaves(self)] == jax.tree.leaves(self.core_ranks())

    def is_single_and_concrete(self) -> bool:
        return is_concrete(self) and self._is_single()

    def is_valid(self) -> jax.Array:
        """Whether one object's fields, traced or not, are all in range."""
        checks = [
            jnp.all(allowed.holds(getattr(self, name)))
            for name, allowed in self.ranges.items()
            if not self._is_omitted(name)
        ]
        checks += [leaf.is_valid() for name in self.leaf_names if isinstance(leaf := getattr(self, name), Node)]
        return all_of(checks)
