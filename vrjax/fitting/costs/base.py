"""What a fit asks of a cost."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.pytree import Real, static
from vrjax.errors import InputError
from vrjax.fitting.likelihood import Block, Label, Part
from vrjax.fitting.parameters import Family, Parameter, Setup


class Context(NamedTuple):
    """What a cost is told of the fit that it joins."""

    family: Family
    names: tuple[str, ...]  # of the parameters, and then of the derived quantities
    radii: Mapping[tuple[str, float], str]  # by a crystal's name and radius, the parameter for it
    scattering: bool
    refinement: float
    method: str | None  # of the solver. None leaves the choice to it

    def at(self, name: str | None) -> int:
        """−1 for a parameter that the fit does not have."""
        return self.names.index(name) if name in self.names else -1

    def radius_at(self, crystal: str, radius: float) -> int:
        return self.at(self.radii.get((crystal, float(radius))))


class ThickCrystal(NamedTuple):
    """One that a cost takes to be in the thick-crystal limit."""

    name: str
    length: float
    radius: float
    momentum: float
    particle: str
    setup: Setup


class Declared(NamedTuple):
    """What a cost brings to a fit."""

    setups: Sequence[Setup] = ()  # the materials and planes whose potentials it needs
    parameters: Sequence[Parameter] = ()  # its own nuisance parameters
    radii: Sequence[tuple[str, float, float]] = ()  # each crystal's name and radius, and the error of that
    thick_crystals: Sequence[ThickCrystal] = ()
    identity: tuple[str, Any] | None = None  # its kind and its data, where giving those twice would be a mistake
    unknowns: Sequence[Parameter] = ()  # what scattering depends on, and its data do not say
    constrains: str | None = None  # the quantity that it holds to outside knowledge


class Cost:
    """A term of −2 ln L, or a sum of them.

    For a term of your own, subclass it and define `__call__(potential)`. That returns one number, is differentiable,
    and is zero for a perfect fit. In a fit across planes it gets the first plane's potential.

    >>> import vrjax as vr
    >>> class DepthPrior(vr.Cost):
    ...     def __call__(self, potential):
    ...         return ((potential.depth - 25.0) / 0.01) ** 2
    >>> round(vr.fit("ua9-si110", DepthPrior(), model="parabolic").values["depth"], 1)
    25.0
    """

    def terms(self) -> tuple["Cost", ...]:
        return (self,)

    def __add__(self, other: "Cost") -> "Cost":
        return CostSum(self.terms() + other.terms()) if isinstance(other, Cost) else NotImplemented

    def __radd__(self, other: object) -> "Cost":
        return self if other == 0 else NotImplemented

    # A fit asks each built-in cost four things, in this order.

    def _declared(self) -> Declared:
        """What the fit must know before it lays out its parameters."""
        return Declared()

    def _parts(self, context: Context) -> list[Part]:
        """Its observations, and the blocks that predict them."""
        if not callable(self):
            raise InputError(
                f"{type(self).__name__} must define __call__(potential), which returns its term of −2 ln L"
            )
        return []

    def parts_in(self, context: Context) -> list[Part]:
        """Its parts of the likelihood, with the one that a subclass defines."""
        parts = self._parts(context)
        if callable(self):
            # A new function each time, so that no compiled program outlives a change to this object.
            block = PenaltyBlock(functools.partial(self))
            parts = [
                *parts,
                Part(block, [Label("penalty", type(self).__name__, None)], np.zeros(1), np.full(1, np.inf)),
            ]
        return parts

    def _inputs(self) -> list[dict[str, Any]]:
        """Records of its data, for the result."""
        return []

    def _flags(self, values: Mapping[str, float]) -> dict[str, str]:
        """What it finds doubtful at the minimum."""
        return {}


@dataclass(frozen=True)
class CostSum(Cost):
    parts: tuple[Cost, ...]

    def terms(self) -> tuple[Cost, ...]:
        return self.parts


class PenaltyBlock(Block):
    function: Callable[..., Real] = static()

    is_penalty = True

    def expected(self, values: Array, family: Family) -> Array:
        found = jnp.asarray(self.function(family.potential(values, 0)), float)
        if found.size != 1:
            raise InputError(f"a cost of your own must return one number, not an array of shape {found.shape}")
        return found.reshape(1)
