"""What every periodic potential provides, and what follows from it."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.errors import InputError
from vrjax.materials import MATERIALS, material_symbol
from vrjax.numerics import derivative, largest
from vrjax.pointwise import nan_unless, pointwise
from vrjax.potentials.curve import Curve, Landmarks, count_pockets, find_landmarks, follow_turns, where_slope_is
from vrjax.pytree import POSITIVE, Node, Real, as_real
from vrjax.units import angstrom

_DEFAULTS = {"material": "Si", "pockets": 1, "nodes": 32}


class Potential(Node):
    """The base of every potential. A subclass lists its parameters as fields and defines `energy`.

    It needs a `spacing` (the period, in metres), as a field or a property. It may set `material`,
    `pockets` (the peaks of the force in one period) and `nodes` (the quadrature nodes between extrema).

    >>> class Cosine(Potential):
    ...     amplitude: float
    ...     spacing: float
    ...     def energy(self, x):
    ...         return self.amplitude * jnp.cos(2 * jnp.pi * x)
    >>> round(float(Cosine(10.0, 2 * angstrom).depth), 3)
    20.0
    """

    # The built-in potentials know their pockets, and skip the search for more.
    _knows_pockets: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.leaf_names:
            if name not in self.ranges:
                self._set(name, as_real(name, getattr(self, name)))
        if "material" in vars(self):
            self._set("material", material_symbol(self.material))
        if "spacing" in self.leaf_names:
            POSITIVE.check("spacing", self.spacing)
        if not self._knows_pockets and self.is_single_and_concrete():
            self._check_pockets()

    def _count_pockets(self) -> int:
        with jax.ensure_compile_time_eval():
            return count_pockets(_sample(self))

    def _check_pockets(self) -> None:
        found = self._count_pockets()
        if found == 0:
            raise InputError("the potential must be finite and must vary across its period")
        if found > self.pockets:
            raise InputError(f"the force has {found} peaks in a period, so pockets must be at least {found}")

    def energy(self, x: Array) -> Array:
        """The energy of a unit positive charge in eV, elementwise, at fractions 0 ≤ x < 1 of the period.

        x grows away from the centre of curvature.
        """
        raise NotImplementedError(f"{type(self).__name__} must define energy(x)")

    def _curve(self) -> Curve:
        def value(x: Array) -> Array:
            return self.energy(x - jnp.floor(x))

        return Curve(value, derivative(value))

    def _landmarks(self, curve: Curve) -> Landmarks:
        return find_landmarks(curve, self.pockets, verify=not self._knows_pockets)

    def _planes(self) -> tuple[Array, Array]:
        """Where the nuclei are, as fractions of the period, and each plane's share: the potential's maxima."""
        curve = self._curve()
        extrema, real = where_slope_is(curve, self._landmarks(curve).turns, 0.0)
        heights = curve.value(extrema)
        is_plane = real[1::2] & (heights[1::2] > (heights.min() + heights.max()) / 2)
        return extrema[1::2], is_plane / is_plane.sum()

    def _thermal_amplitude(self) -> Real:
        return MATERIALS[self.material].thermal_amplitude

    def is_valid(self) -> Array:
        return super().is_valid() & POSITIVE.holds(self.spacing)

    def __getattr__(self, name: str) -> Any:
        # Not properties, so that a subclass may have fields of these names.
        if name == "depth":
            return _depth(self)
        if name == "max_force":
            return _max_force(self)
        if name in _DEFAULTS:
            return _DEFAULTS[name]
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")


@jax.jit
def _sample(potential: Potential) -> Array:
    return potential._curve().sample()


@pointwise
def _depth(potential: Potential) -> Array:
    curve = potential._curve()
    landmarks = potential._landmarks(curve)
    heights = curve.value(where_slope_is(curve, landmarks.turns, 0.0)[0])
    return nan_unless(landmarks.complete, largest(heights) + largest(-heights))


@pointwise
def _max_force(potential: Potential) -> Array:
    curve = potential._curve()
    turns = follow_turns(curve, potential._landmarks(curve).turns)
    return largest(jnp.abs(curve.slope(turns))) / (potential.spacing * (1 / angstrom)) * (1 / angstrom)
