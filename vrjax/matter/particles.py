"""Masses and charges by particle name, from Scikit-HEP's tables."""

import functools
import re
from typing import NamedTuple

from vrjax.errors import InputError
from vrjax.units import MeV

_ALIASES = {
    "proton": "p",
    "protons": "p",
    "p+": "p",
    "antiproton": "p~",
    "antiprotons": "p~",
    "pbar": "p~",
    "p-": "p~",
    "electron": "e-",
    "positron": "e+",
    "muon": "mu-",
    "antimuon": "mu+",
    "deuteron": "D2",
    "alpha": "He4",
}
_SPELLED_OUT = {"p": "proton", "p~": "antiproton"}


class Species(NamedTuple):
    name: str
    mass: float
    charge: int
    nucleons: int
    is_hadron: bool


@functools.cache
def species(name: str) -> Species:
    """Look a particle up in any letter case. "Pb208" is the bare nucleus, and "Pb208+54" an ion of charge 54."""
    from particle import InvalidParticle, Particle, ParticleNotFound

    text = name.strip().replace("−", "-").replace("⁻", "-").replace("⁺", "+")
    text = text.casefold().replace("π", "pi").replace("μ", "mu")
    ion = re.fullmatch(r"([a-z]+\d+)\+(\d+)", text)
    base = ion[1] if ion else _ALIASES.get(text, text)
    for spelling in (base, base.capitalize()):
        try:
            found = Particle.from_name(spelling)
            break
        except (ParticleNotFound, InvalidParticle):
            continue
    else:
        raise InputError(
            f"particle {name!r} is unknown. Use a name such as proton, antiproton, pi-, e+, mu-, K+ or Pb208"
        )
    if not found.charge or found.charge % 1 or found.mass is None:
        raise InputError(f"particle {name!r} must have a known mass and a whole charge other than zero")
    label, charge = _SPELLED_OUT.get(found.name, found.name), int(found.charge)
    if ion:
        if not 1 <= int(ion[2]) <= charge:
            raise InputError(f"particle {name!r}: the ion's charge must be from 1 to {charge}")
        label, charge = f"{label}+{ion[2]}", int(ion[2])
    return Species(label, found.mass * MeV, charge, found.pdgid.A or 1, not found.pdgid.is_lepton)
