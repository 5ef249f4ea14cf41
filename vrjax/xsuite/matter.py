"""What the transport solver leaves out: ionisation loss, and elastic and diffractive scattering on nuclei.

The nuclear cross-sections and slopes are
the fits in Xcoll 0.12.5's Everest, from COMPETE (arXiv:hep-ph/0206172) and from TOTEM's data, with Xcoll's materials.
"""

import math
from typing import NamedTuple

import numpy as np

from vrjax.beam import Beam
from vrjax.matter.constants import CHARGE_SQUARED, ELECTRON_MASS, HBAR_C
from vrjax.matter.materials import MATERIALS
from vrjax.matter.particles import species
from vrjax.units import GeV

KINDS = ("nucleus_elastic", "nucleon_elastic", "diffractive")
_XCOLL_NAMES = {"Si": "Silicon", "Ge": "Germanium", "W": "Tungsten", "C": "Carbon"}
_NUCLEON_MASS = 0.938272  # GeV
_BARN = 1e-28
_REFERENCE_TOTAL = 0.04  # barn: the total on a nucleon that the materials' cross-sections are for
_LARGEST_MASS = 0.15  # of s: the diffracted system's squared mass


class Ionisation(NamedTuple):
    """Bethe's mean, 2ξ [½ ln(2mβ²γ² T_max/I²) − β² − δ/2], with Rutherford's tail of single collisions.

    ξ = 2π nₑ z² e⁴/(mβ²) per metre, and δ/2 = ln(βγ ħω_p/I) − ½ where that is positive (PDG, "Passage of particles
    through matter").
    """

    mean: float  # eV/m
    xi: float  # eV/m
    largest: float  # eV, in one collision

    @classmethod
    def of(cls, symbol: str, beam: Beam) -> "Ionisation":
        return cls(*_bethe(symbol, beam))

    def draw(self, paths: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        """In eV: the hardest collision, from ξ/T², and the rest of the mean. `paths` are in metres."""
        xi = self.xi * paths + 1e-30
        hardest = xi / (random.random(count) + xi / self.largest)
        return hardest + np.maximum(self.mean * paths - xi * np.log1p(self.largest / xi), 0)


def _bethe(symbol: str, beam: Beam) -> tuple[float, float, float]:
    material = MATERIALS[symbol]
    electrons = material.density * material.atomic_number
    beta_gamma = float(beam.momentum) / beam.mass
    gamma = math.hypot(1, beta_gamma)
    ratio = ELECTRON_MASS / beam.mass
    largest = 2 * ELECTRON_MASS * beta_gamma**2 / (1 + 2 * gamma * ratio + ratio**2)
    plasma = HBAR_C * math.sqrt(4 * math.pi * electrons * CHARGE_SQUARED / ELECTRON_MASS)
    half_delta = max(math.log(beta_gamma * plasma / material.excitation_energy) - 0.5, 0.0)
    logarithm = math.log(2 * ELECTRON_MASS * beta_gamma**2 * largest / material.excitation_energy**2) / 2
    strength = 4 * math.pi * electrons * (beam.charge * CHARGE_SQUARED) ** 2 / (ELECTRON_MASS * float(beam.beta) ** 2)
    return strength * (logarithm - float(beam.beta) ** 2 - half_delta), strength / 2, largest


class NuclearScattering(NamedTuple):
    """For a single hadron, with a proton's cross-sections. The squared momentum transfer t falls as exp(−slope · t)."""

    rates: np.ndarray  # per metre, of each of `KINDS`
    nucleus_slope: float  # per GeV²
    nucleon_slope: float
    s: float  # GeV²: the squared energy in the centre of mass with a nucleon

    @classmethod
    def of(cls, symbol: str, beam: Beam) -> "NuclearScattering":
        import xcoll

        known = getattr(xcoll.materials, _XCOLL_NAMES[symbol])
        reference_total, reference_inelastic = known.cross_section[:2]
        s = 2 * _NUCLEON_MASS * float(beam.momentum) / GeV
        log_s = math.log(s)
        on_nucleon = 0.041084 - 0.0023302 * log_s + 0.00031514 * log_s**2
        elastic = known.num_effective_nucleons * (11.7 - 1.59 * log_s + 0.134 * log_s**2) / 1000
        diffractive = known.num_effective_nucleons * (4.3 + 0.3 * log_s) / 1000 * (_LARGEST_MASS * s > 1)
        growth = 1 + known.num_effective_nucleons * (on_nucleon - _REFERENCE_TOTAL) / reference_total
        on_nucleus = max((reference_total - reference_inelastic) * growth - elastic - diffractive, 0.0)
        particle = species(beam.particle)
        density = MATERIALS[symbol].density * _BARN * (particle.is_hadron and particle.nucleons == 1)
        slopes = known.nuclear_elastic_slope * growth, 7.156 + 1.439 * log_s / 2
        return cls(density * np.array([on_nucleus, elastic, diffractive]), *slopes, s)

    def draw(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each collision's kind, its kicks in eV/c of shape (2, count), and the share of the momentum that is lost."""
        kinds = np.searchsorted(np.cumsum(self.rates)[:-1], random.random(count) * self.rates.sum())
        squared_mass = (_LARGEST_MASS * self.s) ** random.random(count)  # even in its logarithm, from 1 GeV²
        diffractive_slope = self.nucleon_slope * np.clip((106 - 17 * squared_mass) / 36, 7 / 12, 2)
        slopes = np.choose(kinds, [self.nucleus_slope, self.nucleon_slope, diffractive_slope])
        return kinds, random.normal(size=(2, count)) / np.sqrt(2 * slopes) * GeV, (kinds == 2) * squared_mass / self.s
