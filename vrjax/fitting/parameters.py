"""A fit's parameters by name, and which of them the potential has."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.pytree import FINITE, POSITIVE, SMALL, Node, any_magnitude, static
from vrjax.errors import InputError
from vrjax.potentials.atomic import AtomicPotential
from vrjax.potentials.base import Potential
from vrjax.potentials.catalogue import standard_potential
from vrjax.potentials.free_form import FreeForm
from vrjax.potentials.tabulated import Tabulated
from vrjax.text.quantities import dimension_of, show
from vrjax.units import angstrom

Setup = tuple[str, str]  # material and plane
_STRENGTHS, _ATOMIC = ("depth", "max_force"), ("scale", "thermal_amplitude")
_WALL_INSET = 0.03  # in ln(F_max/V₀), from the ends of what an atomic shape can have
_PARABOLIC = (*_STRENGTHS, "spacing")


@dataclass(frozen=True)
class Parameter:
    name: str
    value: float  # the default start, or the fixed value
    free: bool = True
    size: float | None = None  # its rough uncertainty. None for one that is positive and varies by factors
    low: float = -math.inf
    high: float = math.inf
    owner: str = ""  # the map that alone depends on it
    prior: tuple[float, float] | None = None  # the value and the error of a Gaussian constraint
    absent: float | None = None  # its value in a map without this term
    in_quadrature: bool = False  # a width that acts through its square


@dataclass(frozen=True)
class Choices:
    """What the user said about parameters, by name."""

    free: Collection[str]
    fixed: Mapping[str, float | None]
    start: Mapping[str, float]
    bounds: Mapping[str, tuple[float | None, float | None]]

    def check_names(self, known: Collection[str], derived: Collection[str]) -> None:
        for name in (*self.free, *self.fixed, *self.start, *self.bounds):
            if name in derived and name in _STRENGTHS and name in self.free and "coefficients_1" in known:
                continue  # a free form moves both already
            if name in derived:
                raise InputError(f"{name} follows from the other parameters here, so it can only be constrained")
            if name not in known:
                raise InputError(f"there is no parameter {name!r}. This fit has: {', '.join(known)}")
            if name in self.free and name in self.fixed:
                raise InputError(f"{name} cannot be both free and fixed")

    def among(self, names: Collection[str]) -> "Choices":
        kept = [
            {name: each for name, each in by.items() if name in names} for by in (self.fixed, self.start, self.bounds)
        ]
        return Choices([name for name in self.free if name in names], *kept)  # type: ignore[arg-type]

    def apply(self, parameter: Parameter, constrained: Collection[str]) -> Parameter:
        name = parameter.name
        allowed = POSITIVE if parameter.size is None else FINITE
        low, high = self.bounds.get(name, (None, None))
        low = parameter.low if low is None else max(low, parameter.low)
        high = parameter.high if high is None else min(high, parameter.high)
        if not (low < high and (parameter.size is not None or high > 0)):
            raise InputError(f"the bounds on {name} leave it no room: from {show(name, low)} to {show(name, high)}")
        # A bound or a constraint on a map's held term would otherwise do nothing.
        is_asked = name in self.free or bool(parameter.owner and (name in self.bounds or name in constrained))
        free = (parameter.free or is_asked) and name not in self.fixed
        given = self.fixed.get(name)
        given = self.start.get(name) if given is None else given
        if given is not None and not low <= allowed.check(name, given) <= high:
            raise InputError(
                f"{name} = {show(name, given)} is outside its bounds, {show(name, low)} to {show(name, high)}"
            )
        if given is not None and dimension_of(name) == "angle":
            SMALL.check(name, given)
        value = parameter.value if free or given is None else given
        return replace(parameter, value=float(np.clip(value, low, high)), free=free, low=low, high=high)


class Family(Node):
    """The potentials of a fit, one for each material and plane, as functions of their common parameters."""

    templates: tuple[Potential, ...]
    setups: tuple[Setup, ...] = static()
    names: tuple[str, ...] = static()

    def potential(self, values: Any, index: int) -> Potential:
        """The potential's parameters come first in `values`."""
        with any_magnitude():
            return self.templates[index].with_parameters(**{name: values[i] for i, name in enumerate(self.names)})

    def derived(self) -> list[tuple[str, int, str]]:
        """For each quantity that follows from the parameters: its name, its potential and its attribute."""
        if self.templates[0].has_closed_forms:
            return [(name, 0, name) for name in _PARABOLIC if name not in self.names]
        is_by_strengths = isinstance(self.templates[0], AtomicPotential) and "scale" not in self.names
        return [
            (name if len(self.setups) == 1 else f"{material}{plane}.{name}", index, name)
            for index, (material, plane) in enumerate(self.setups)
            for name in (*_STRENGTHS, *["scale"] * is_by_strengths)
            if name not in self.names
        ]

    @property
    def has_limited_shape(self) -> bool:
        return isinstance(self.templates[0], AtomicPotential) and self.names == _STRENGTHS

    def beyond_the_walls(self, values: Any) -> Array:
        """By how much ln(F_max/V₀) is below that of nearly a sine, and above that of nearly atoms at rest."""
        low, high = np.log(self.templates[0]._strengths().ratios)
        ratio = jnp.log(values[1] / values[0])
        return jnp.stack([low - ratio, ratio - high]) + _WALL_INSET

    def beyond_reach(self, values: Any) -> str:
        """Why no atomic potential has this V₀ and F_max, if none does. `potential` then has another F_max."""
        if not self.has_limited_shape:
            return ""
        return self.templates[0]._beyond_reach(values[0], values[1] * np.array([0.9999, 1.0001]))

    def derived_values(self, values: Any) -> Array:
        return jnp.array([getattr(self.potential(values, index), name) for _, index, name in self.derived()], float)


def choose_family(
    model: str | Potential, setups: list[Setup], choices: Choices, constrained: Collection[str], frees_both: bool
) -> tuple[Family, list[Parameter]]:
    listed = " and ".join(f"{material} ({plane})" for material, plane in setups)
    is_atomic = isinstance(model, AtomicPotential) or (isinstance(model, str) and model in ("moliere", "doyle-turner"))
    if len(setups) > 1 and not (is_atomic and isinstance(model, str)):
        raise InputError(
            f"these data mix {listed}, and this potential has no parameter common to different planes or materials. "
            "Fit them apart, or use the moliere or doyle-turner model, whose scale is common to all"
        )
    templates = tuple(standard_potential(model, *setup) if isinstance(model, str) else model for setup in setups)
    first = templates[0]
    if isinstance(first, AtomicPotential | FreeForm) and (first.material, first.plane) != setups[0]:
        raise InputError(f"the potential is for {first.material} ({first.plane}), but the data are for {listed}")

    if first.has_closed_forms:
        parameters = _parabolic_parameters(first, choices)
    elif isinstance(first, AtomicPotential | FreeForm):
        is_open = frees_both and len(setups) == 1 and not {*_ATOMIC} & {*constrained}
        parameters = _strength_parameters(first, choices, listed if len(setups) > 1 else "", is_open)
        name = "thermal_amplitude"
        if len(parameters) == 2:
            pass  # V₀ and F_max set the shape
        elif len({material for material, _ in setups}) == 1:
            free = name in constrained or name in choices.bounds
            parameters.append(
                Parameter(name, float(first.thermal_amplitude), free, None, 0.005 * angstrom, 0.5 * angstrom)
            )
        elif name in (*choices.free, *choices.start, *choices.bounds, *constrained) or choices.fixed.get(name):
            raise InputError(f"these data mix {listed}, which have no thermal_amplitude in common")
        if isinstance(first, FreeForm):
            parameters += [
                Parameter(f"coefficients_{i + 1}", float(value), True, width, prior=(0.0, width))
                for i, (value, width) in enumerate(zip(first.coefficients, first.prior_widths().tolist(), strict=True))
            ]
    else:
        scalars = {name: float(value) for name, value in first._scalars().items()}
        scalars = {"scale": scalars["scale"]} if isinstance(first, Tabulated) else scalars
        parameters = [
            Parameter(name, value, name != "spacing", None if value > 0 else abs(value) or 1.0)
            for name, value in scalars.items()
        ]
        parameters += [
            Parameter(f"{name}_{i + 1}", value, True, float(np.sqrt(np.mean(values**2))) or 1.0)
            for name, values in first._entries().items()
            for i, value in enumerate(values.tolist())
        ]
    return Family(templates, tuple(setups), tuple(each.name for each in parameters)), parameters


def _strength_parameters(
    potential: AtomicPotential | FreeForm, choices: Choices, mixed: str, frees_both: bool
) -> list[Parameter]:
    """V₀ and F_max by default. For a model that was asked for: the scale, or whichever of those the user has named."""
    said = {*choices.free, *choices.fixed, *choices.start, *choices.bounds}
    named = [name for name in _STRENGTHS if name in said or (frees_both and not said & {*_ATOMIC})]
    if not named or isinstance(potential, FreeForm):
        return [Parameter("scale", float(potential.scale))]
    if mixed:
        raise InputError(
            f"these data mix {mixed}, which have no {named[0]} in common. Free thermal_amplitude beside the scale, "
            "and each plane's V₀ and F_max follow"
        )
    if clashing := [name for name in _ATOMIC[: len(named)] if name in said]:
        raise InputError(f"{' and '.join(named)} take the place of {clashing[0]}, so the fit cannot be given both")
    given = {name: choices.fixed.get(name) or choices.start.get(name) for name in named}
    if len(named) == 2 and all(given.values()) and (reason := potential._beyond_reach(**given)):
        raise InputError(reason)
    # One that is not given starts in the standard proportion to the other.
    standard = {name: float(getattr(potential, name)) for name in named}
    factor = next((value / standard[name] for name in named if (value := choices.fixed.get(name))), 1.0)
    return [Parameter(name, factor * standard[name]) for name in named]


def _parabolic_parameters(potential: Potential, choices: Choices) -> list[Parameter]:
    """Any two of V₀, F_max and d: those that the user named, then the depth, then the force."""
    named = [name for name in _PARABOLIC if name in (*choices.free, *choices.fixed)]
    if len(named) == 3 or ("spacing" in choices.free and len(named) == 1 and "spacing" not in choices.start):
        raise InputError(
            "a fit with depth, max_force and spacing all free or fixed is degenerate: spacing = 4·depth/max_force, "
            "so only two are independent. Name the two to use"
        )
    hinted = [name for name in _PARABOLIC if name in (*choices.bounds, *choices.start)]
    chosen = list(dict.fromkeys([*named, *hinted, *_PARABOLIC]))[:2]
    return [Parameter(name, float(getattr(potential, name))) for name in _PARABOLIC if name in chosen]
