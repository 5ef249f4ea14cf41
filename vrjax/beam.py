"""The incoming particles."""

from typing import ClassVar

import numpy as np
from jax import Array

from vrjax.core.pytree import ANGULAR_WIDTH, POSITIVE, Magnitude, Node, Range, Real, is_concrete
from vrjax.errors import InputError
from vrjax.matter.particles import species
from vrjax.text.setting import Default
from vrjax.units import GeV

# In a well of 20 eV, these least values give critical angles of 0.1 and 0.005.
_RIGIDITY = Magnitude(
    "eV",
    (4e3, np.inf),
    (1.6e6, 1e15),
    "The critical angle must be small. The momentum is that of the whole particle, in eV/c. Is it in GeV or MeV?",
)


class Beam(Node):
    """Particles of one kind.

    Args:
        momentum: of the whole particle, in eV/c.
        particle: "proton", "antiproton", "pi-", "e+", "Pb208", "Pb208+54" and so on.
        divergence: the rms angle in the bending plane, in radians.

    >>> round(Beam(1 * GeV).pv / GeV, 4)
    0.7293
    """

    momentum: Real
    particle: str = Default("proton")
    divergence: Real = 0.0

    ranges: ClassVar[dict[str, Range]] = {"momentum": POSITIVE, "divergence": ANGULAR_WIDTH}

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.particle, str):
            raise InputError(f"particle must be a name such as 'proton', not {self.particle!r}")
        if not isinstance(self.particle, Default):
            self._set("particle", species(self.particle).name)
        if is_concrete(self.momentum):
            momentum = np.asarray(self.momentum, float)
            _RIGIDITY.check(
                f"pv per charge of this {self.particle}", momentum**2 / np.hypot(momentum, self.mass) / abs(self.charge)
            )

    def is_valid(self) -> Array:
        return super().is_valid() & (self.pv >= _RIGIDITY.possible[0] * abs(self.charge))

    @property
    def mass(self) -> float:
        """In eV/c²."""
        return species(self.particle).mass

    @property
    def charge(self) -> int:
        """In units of the proton's."""
        return species(self.particle).charge

    @property
    def _nucleons(self) -> int:
        return species(self.particle).nucleons

    @property
    def beta(self) -> Real:
        """The speed over that of light."""
        # In GeV, so that second derivatives stay within float32.
        return (1 + (self.mass / GeV / (self.momentum * (1 / GeV))) ** 2) ** -0.5

    @property
    def pv(self) -> Real:
        """Momentum times speed, in eV: the paper's E."""
        return self.momentum * self.beta
