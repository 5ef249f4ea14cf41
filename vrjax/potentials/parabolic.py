"""The paper's potential: one parabola between each pair of planes."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.pytree import POSITIVE, SPACING, Magnitude, Range, Real, is_concrete
from vrjax.potentials.base import Potential
from vrjax.text.setting import Default
from vrjax.units import GeV, angstrom

_DEPTH = Magnitude("eV", (1e-6, 1e6), (0.1, 5e3), "A plane's well is tens of eV deep. Is it in another unit?")
_WIDTH = SPACING._replace(advice="Planes are a few Å apart. max_force is in eV/m. Is it in GeV/cm? 1 GeV/cm is 1e11")


class Parabolic(Potential):
    """V = V₀ (2x − 1)², with planes at x = 0 and 1.

    Args:
        depth: V₀, in eV.
        max_force: F_max, the force at a plane, in eV/m.
        material: sets scattering and absorption only.

    >>> round(Parabolic(depth=24.0, max_force=5e11).spacing / angstrom, 2)
    1.92
    """

    depth: Real
    max_force: Real
    material: str = Default("Si")

    ranges: ClassVar[dict[str, Range]] = {"depth": POSITIVE, "max_force": POSITIVE}
    _knows_pockets: ClassVar[bool] = True
    has_closed_forms: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if is_concrete(self.depth, self.max_force):
            _DEPTH.check("depth", self.depth)
            widths = [4 * end(np.asarray(self.depth)) / end(np.asarray(self.max_force)) for end in (np.min, np.max)]
            _WIDTH.check("the well's width, 4·depth/max_force,", widths)

    @classmethod
    def from_spacing(cls, depth: Real, spacing: Real, material: str = Default("Si")) -> "Parabolic":
        """The parabola of depth V₀ (eV) and width d (metres): F_max = 4V₀/d."""
        depth = POSITIVE.check("depth", depth)
        spacing = POSITIVE.of_size(SPACING).check("spacing", spacing)
        return cls(depth, 4 * depth / (spacing * (1 / angstrom)) * (1 / angstrom), material)

    @property
    def spacing(self) -> Real:
        """d = 4V₀/F_max, in metres."""
        return 4 * self.depth / (self.max_force * (1 / GeV)) * (1 / GeV)

    def with_parameters(self, **values: Real) -> Self:
        """`spacing` sets the depth if only `max_force` is given with it, and otherwise sets the force."""
        if (spacing := values.pop("spacing", None)) is not None:
            if "max_force" in values and "depth" not in values:
                values["depth"] = values["max_force"] * spacing / 4
            else:
                values["max_force"] = Parabolic.from_spacing(values.get("depth", self.depth), spacing).max_force
        return self.replace(**values)

    def energy(self, x: Array) -> Array:
        return self.depth * (2 * x - 1) ** 2

    def atomic_planes(self) -> tuple[Array, Array]:
        return jnp.zeros(1), jnp.ones(1)
