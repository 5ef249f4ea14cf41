"""A beam's momentum from the ways in which people state it."""

import re
from typing import Any, NamedTuple

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.matter.particles import Species, species
from vrjax.text.quantities import NUMBER, parse, show, split_share
from vrjax.units import GeV

KINDS = ("momentum", "energy", "kinetic_energy")
_LEAST_USUAL_PER_NUCLEON = 10 * GeV


def to_momentum(value: Any, kind: str, share: str, particle: Species, what: str) -> Any:
    """From one of `KINDS`, in eV. `share` is "nucleon" or "charge" if the value is per that."""
    value = value * {"": 1, "nucleon": particle.nucleons, "charge": abs(particle.charge)}[share]
    if not share and particle.nucleons > 1 and np.any(value < _LEAST_USUAL_PER_NUCLEON * particle.nucleons):
        warn_of_data(f"{what} is taken for the whole {particle.name}. Per nucleon, write AGeV, and per charge, ZGeV")
    if kind == "momentum":
        return value
    kinetic = value - particle.mass if kind == "energy" else value
    if np.any(kinetic <= 0):
        mass = show("momentum", particle.mass).removesuffix("/c")
        raise InputError(f"{what}: leaves no kinetic energy for a {particle.name} of mass {mass}")
    return (kinetic * (kinetic + 2 * particle.mass)) ** 0.5


class StatedMomentum(NamedTuple):
    """As it was typed. An energy, or a value for each nucleon, is a momentum only once the particle is known."""

    value: float  # eV
    kind: str  # one of `KINDS`
    share: str
    what: str  # names it in a message

    @classmethod
    def parse(cls, text: str, what: str, kind: str = "momentum") -> "StatedMomentum":
        match = re.fullmatch(rf"\s*({NUMBER})\s*(.*)", text)
        unit, share = split_share(match[2]) if match else ("", "")
        value = parse(f"{match[1]}{unit}" if match else text, "momentum", what)
        if not value > 0:
            raise InputError(f"{what} must be greater than zero")
        return cls(value, kind, share, what)

    def of(self, particle: str) -> float:
        return to_momentum(self.value, self.kind, self.share, species(particle), self.what)


def parse_momentum(text: str, particle: str, what: str, kind: str = "momentum") -> float:
    """From text such as "400GeV", "150 GeV/u" or "6.8Z TeV".

    >>> parse_momentum("150AGeV", "Pb", "--momentum") / 1e9
    31200.0
    """
    return StatedMomentum.parse(text, what, kind).of(particle)
