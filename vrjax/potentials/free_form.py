"""An atomic potential whose shape is free."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.pytree import FINITE, Range, Real
from vrjax.errors import InputError
from vrjax.matter.materials import MATERIALS
from vrjax.potentials.atomic import AtomicPotential
from vrjax.potentials.base import Potential
from vrjax.potentials.curve import Curve

USUAL_TERMS = 6
MOST_TERMS = 16
# A parabola of depth V₀ has the coefficients 4V₀/(πn)². The prior lets each term move by this share of that.
PRIOR_SHARE = 1 / 3
_OF_THE_BASE = ("scale", "thermal_amplitude")


class FreeForm(Potential):
    """V(x) = base(x) + Σ cₙ cos 2πn(x − x₀), over n = 1, 2, …, where x₀ is the centre of the atomic planes.

    The nuclei stay where the base has them, so the coefficients change the force and leave the collisions alone.

    Args:
        base: a `DoyleTurner` or a `Moliere`.
        coefficients: cₙ in eV, along the last axis. Zeros give `base`.

    >>> import vrjax as vr
    >>> base = vr.DoyleTurner("Si", "110")
    >>> round(float(FreeForm(base, [0.5, 0.0, 0.0]).depth - base.depth), 3)
    1.0
    """

    base: AtomicPotential
    coefficients: Real

    array_fields: ClassVar[tuple[str, ...]] = ("coefficients",)
    ranges: ClassVar[dict[str, Range]] = {"coefficients": FINITE}
    _knows_pockets: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.base, AtomicPotential):
            raise InputError(f"base must be DoyleTurner(...) or Moliere(...), not {self.base!r}")
        super().__post_init__()
        if not (np.ndim(self.coefficients) and 1 <= np.shape(self.coefficients)[-1] <= MOST_TERMS):
            raise InputError(f"coefficients must list 1 to {MOST_TERMS} values along its last axis")

    def _as_numbers(self, name: str) -> Any:
        return self.base

    def core_ranks(self) -> Self:
        return self._unflatten((), [self.base.core_ranks(), 1])

    def _scalars(self) -> dict[str, Any]:
        return self.base._scalars()

    def __getattr__(self, name: str) -> Any:
        is_of_base = name in ("material", "plane", "spacing", *_OF_THE_BASE)
        return getattr(self.base, name) if is_of_base else super().__getattr__(name)

    @property
    def pockets(self) -> int:
        """As many as any coefficients can make."""
        return self.base.pockets + np.shape(self.coefficients)[-1]

    def prior_widths(self) -> np.ndarray:
        """In eV: the standard deviation of each coefficient in a fit, which falls as 1/n²."""
        depth = np.exp(self.base._strengths().log_depth((MATERIALS[self.material].thermal_amplitude * 1e10) ** 2))
        return PRIOR_SHARE * 4 * depth / (np.pi * np.arange(1, np.shape(self.coefficients)[-1] + 1)) ** 2

    def with_parameters(self, **values: Real) -> Self:
        """It also takes the base's `scale` and `thermal_amplitude`."""
        if derived := values.keys() & {"depth", "max_force"}:
            raise InputError(f"a FreeForm's {derived.pop()} follows from its scale and its coefficients")
        of_base = {name: values.pop(name) for name in _OF_THE_BASE if name in values}
        return super().with_parameters(**{"base": self.base.replace(**of_base)} | values)

    def as_curve(self) -> Curve:
        base = self.base.as_curve()
        centre = float(np.mean(MATERIALS[self.material].plane_positions(self.plane)))
        wavenumbers = 2 * np.pi * np.arange(1, np.shape(self.coefficients)[-1] + 1)

        def phases(x: Array) -> Array:
            return (x - centre)[..., None] * jnp.expand_dims(wavenumbers, range(jnp.ndim(x)))

        return Curve(
            lambda x: base.value(x) + jnp.cos(phases(x)) @ self.coefficients,
            lambda x: base.slope(x) - jnp.sin(phases(x)) @ (wavenumbers * self.coefficients),
            is_smooth=True,
        )

    def energy(self, x: Array) -> Array:
        return self.as_curve().value(jnp.asarray(x, float))

    def atomic_planes(self) -> tuple[Array, Array]:
        return self.base.atomic_planes()

    def vibration_amplitude(self) -> Real:
        return self.base.thermal_amplitude
