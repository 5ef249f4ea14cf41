"""The incoming particles."""

from typing import ClassVar

from vrjax.core.pytree import NON_NEGATIVE, POSITIVE, Node, Range, Real
from vrjax.errors import InputError
from vrjax.matter.particles import species
from vrjax.text.setting import Default
from vrjax.units import GeV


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

    ranges: ClassVar[dict[str, Range]] = {"momentum": POSITIVE, "divergence": NON_NEGATIVE}

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.particle, str):
            raise InputError(f"particle must be a name such as 'proton', not {self.particle!r}")
        if not isinstance(self.particle, Default):
            self._set("particle", species(self.particle).name)

    @property
    def mass(self) -> float:
        """In eV/c²."""
        return species(self.particle).mass

    @property
    def charge(self) -> int:
        """In units of the proton's."""
        return species(self.particle).charge

    @property
    def beta(self) -> Real:
        """The speed over that of light."""
        # In GeV, so that second derivatives stay within float32.
        return (1 + (self.mass / GeV / (self.momentum * (1 / GeV))) ** 2) ** -0.5

    @property
    def pv(self) -> Real:
        """Momentum times speed, in eV: the paper's E."""
        return self.momentum * self.beta
