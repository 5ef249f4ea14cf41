"""What every periodic potential provides, and what follows from it."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vrjax.core.numerics import derivative, largest
from vrjax.core.pointwise import nan_unless, pointwise
from vrjax.core.pytree import POSITIVE, SPACING, Node, Real, as_real
from vrjax.errors import InputError
from vrjax.matter.materials import MATERIALS, material_symbol
from vrjax.potentials.curve import Curve, Landmarks, count_pockets, find_landmarks, follow_turns, where_slope_is
from vrjax.text.setting import Default
from vrjax.units import angstrom

_DEFAULTS = {"material": Default("Si"), "pockets": 1, "nodes": 32}


class Potential(Node):
    """The base of every potential. A subclass lists its parameters as fields and defines `energy`.

    It needs a `spacing` (the period, in metres), as a field or a property. It may set `material`,
    `pockets` (the peaks of the force in one period) and `nodes` (the quadrature nodes between extrema).

    An array in a field stands for many potentials, unless the class lists that field in `array_fields`. A dict, such
    as a network's weights, always belongs to one potential.

    >>> class Cosine(Potential):
    ...     amplitude: float
    ...     spacing: float
    ...     def energy(self, x):
    ...         return self.amplitude * jnp.cos(2 * jnp.pi * x)
    >>> round(float(Cosine(10.0, 2 * angstrom).depth), 3)
    20.0
    """

    array_fields: ClassVar[tuple[str, ...]] = ()
    # The built-in potentials know their pockets, and skip the search for more.
    _knows_pockets: ClassVar[bool] = False
    # Whether the paper's closed forms hold. A subclass may change `energy`, so it does not inherit this.
    has_closed_forms: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.has_closed_forms = vars(cls).get("has_closed_forms", False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.leaf_names:
            if name not in self.ranges:
                self._set(name, self._as_numbers(name))
        if "material" in vars(self) and not isinstance(self.material, Default):
            self._set("material", material_symbol(self.material))
        if "spacing" in self.leaf_names:
            POSITIVE.of_size(SPACING).check("spacing", self.spacing)
        if not self._knows_pockets:
            self._check_array_fields()
            if self.is_single_and_concrete():
                self._check_pockets()

    def _is_whole(self, name: str) -> bool:
        return name in self.array_fields or isinstance(getattr(self, name), dict)

    def _as_numbers(self, name: str) -> Any:
        def is_one_array(value: Any) -> bool:
            return isinstance(value, list | tuple) and all(
                isinstance(each, int | float) or is_one_array(each) for each in value
            )

        value = getattr(self, name)
        if not self._is_whole(name):
            return as_real(name, value)
        return jax.tree.map(lambda leaf: as_real(name, leaf), value, is_leaf=is_one_array)

    def core_ranks(self) -> Self:
        ranks = super().core_ranks()
        for name in filter(self._is_whole, self.leaf_names):
            ranks._set(name, jax.tree.map(jnp.ndim, getattr(self, name)))
        return ranks

    def _check_array_fields(self) -> None:
        """If `energy` gives one value for each x from a whole array, that array is no batch of potentials."""
        ranks = self.core_ranks()
        arrays = [
            name
            for name in self.leaf_names
            if name != "spacing" and isinstance(value := getattr(self, name), np.ndarray | jax.Array)
            if value.size > 1 and getattr(ranks, name) == 0
        ]
        if not arrays:
            return
        x = jax.ShapeDtypeStruct((1 + max(getattr(self, name).size for name in arrays),), jnp.result_type(float))

        def shape_of_energy(**changes: Any) -> tuple[int, ...] | None:
            leaves = [changes.get(name, getattr(self, name)) for name in self.leaf_names]
            try:
                return jax.eval_shape(type(self).energy, self._unflatten(self._flatten()[1], leaves), x).shape
            except (TypeError, ValueError, IndexError):
                return None

        # A field that `energy` does not use may have any shape.
        misshapen = {name: jnp.zeros((2, *x.shape, 3, 5)) for name in arrays}
        if shape_of_energy() == x.shape != shape_of_energy(**misshapen):
            raise InputError(
                f"{' and '.join(arrays)} would be taken for a batch of potentials, but `energy` uses it whole. "
                f"Add `array_fields = {tuple(arrays)}` to {type(self).__name__}"
            )

    def _scalars(self) -> dict[str, Any]:
        """The fields that hold one number each."""
        values = {name: getattr(self, name) for name in self.leaf_names if not self._is_whole(name)}
        return {name: value for name, value in values.items() if value is not None and jnp.ndim(value) == 0}

    def _entries(self) -> dict[str, np.ndarray]:
        """The numbers in each field that holds many."""
        fields = filter(self._is_whole, self.leaf_names)
        return {
            name: np.concatenate([np.ravel(each) for each in jax.tree.leaves(getattr(self, name))]) for name in fields
        }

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

    def with_parameters(self, **values: Real) -> Self:
        """A copy with these parameters. Unlike `replace`, it also takes one that stands in for a field.

        The numbers in an array or a dict `weights` are the parameters weights_1, weights_2 and so on.
        """
        for field in filter(self._is_whole, self.leaf_names):
            numbers, rebuilt = ravel_pytree(values.get(field, getattr(self, field)))
            names = [f"{field}_{i + 1}" for i in range(numbers.size)]
            if at := [i for i, name in enumerate(names) if name in values]:
                values[field] = rebuilt(numbers.at[np.array(at)].set(jnp.array([values.pop(names[i]) for i in at])))
        return self.replace(**values)

    def as_curve(self) -> Curve:
        """The energy and its slope as functions of period 1, which is how every engine reads a potential."""

        def value(x: Array) -> Array:
            return self.energy(x - jnp.floor(x))

        return Curve(value, derivative(value))

    def factored(self) -> tuple[Curve, Real]:
        """`as_curve` as a curve times a positive number, whose gradient then needs no further look at the curve."""
        return self.as_curve(), 1.0

    def _rough_range(self) -> Real:
        """Of the `factored` curve, with no gradient."""
        return jnp.ptp(self.factored()[0].sample())

    def slope_landmarks(self, curve: Curve) -> Landmarks:
        """Where the slope of `curve`, a multiple of `as_curve()`, turns."""
        return find_landmarks(curve, self.pockets, verify=not self._knows_pockets)

    def extrema(self, curve: Curve) -> tuple[Array, Array]:
        """Where `curve`, a multiple of `as_curve()`, has its wells and barriers, and whether those are all."""
        turns, complete = self.slope_landmarks(curve)
        return where_slope_is(curve, turns, 0.0)[0], complete

    def atomic_planes(self) -> tuple[Array, Array]:
        """Where the nuclei are, as fractions of the period, and each plane's share: the potential's maxima."""
        curve = self.as_curve()
        extrema, real = where_slope_is(curve, self.slope_landmarks(curve).turns, 0.0)
        heights = curve.value(extrema)
        is_plane = real[1::2] & (heights[1::2] > (heights.min() + heights.max()) / 2)
        return extrema[1::2], is_plane / is_plane.sum()

    def vibration_amplitude(self) -> Real:
        """The rms distance of the nuclei from their plane, in metres."""
        return MATERIALS[self.material].thermal_amplitude

    def is_valid(self) -> Array:
        return super().is_valid() & POSITIVE.holds(self.spacing) & (self.spacing <= SPACING.possible[1])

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
    return potential.as_curve().sample()


@pointwise
def _depth(potential: Potential) -> Array:
    curve, strength = potential.factored()
    extrema, complete = potential.extrema(curve)
    heights = curve.value(extrema)
    return nan_unless(complete, strength * (largest(heights) + largest(-heights)))


@pointwise
def _max_force(potential: Potential) -> Array:
    curve, strength = potential.factored()
    turns = follow_turns(curve, potential.slope_landmarks(curve).turns)
    return strength * largest(jnp.abs(curve.slope(turns))) / (potential.spacing * (1 / angstrom)) * (1 / angstrom)
