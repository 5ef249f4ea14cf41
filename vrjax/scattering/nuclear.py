"""Elastic and single diffractive scattering of a hadron on a nucleus, which the transport solver leaves out.

The cross-sections on a nucleon are COMPETE's fit (arXiv:hep-ph/0206172) and fits to TOTEM's data, as Xcoll's Everest
has them. The Xsuite element draws from this, and a ring's losses sum over it.
"""

from typing import Any, NamedTuple

import numpy as np

from vrjax.beam import Beam
from vrjax.core.pytree import Real
from vrjax.matter.materials import MATERIALS
from vrjax.matter.particles import species
from vrjax.units import GeV

_NUCLEON_MASS = 0.938272  # GeV
_BARN = 1e-28
_REFERENCE_TOTAL = 0.04  # barn: the total on a nucleon that the materials' cross-sections are for
_LARGEST_MASS = 0.15  # of s: the diffracted system's squared mass
_EFFECTIVE_NUCLEONS = 1.618  # times A^⅓
_MASS_NODES = 16


class NuclearScattering(NamedTuple):
    """For a single hadron, with a proton's cross-sections. The squared momentum transfer t falls as exp(−slope · t)."""

    rates: Real  # per metre: elastic on the nucleus, elastic on a nucleon, and diffractive
    nucleus_slope: Real  # per GeV²
    nucleon_slope: Real
    s: Real  # GeV²: the squared energy in the centre of mass with a nucleon

    @classmethod
    def of(cls, symbol: str, beam: Beam, xp: Any = np) -> "NuclearScattering":
        material, particle = MATERIALS[symbol], species(beam.particle)
        total, inelastic = material.total_cross_section / _BARN, material.absorption / _BARN
        nucleons = _EFFECTIVE_NUCLEONS * material.atomic_mass ** (1 / 3)
        s = 2 * _NUCLEON_MASS * xp.asarray(beam.momentum) / GeV
        log_s = xp.log(s)
        on_nucleon = 0.041084 - 0.0023302 * log_s + 0.00031514 * log_s**2
        elastic = nucleons * (11.7 - 1.59 * log_s + 0.134 * log_s**2) / 1000
        diffractive = nucleons * (4.3 + 0.3 * log_s) / 1000 * (_LARGEST_MASS * s > 1)
        growth = 1 + nucleons * (on_nucleon - _REFERENCE_TOTAL) / total
        on_nucleus = xp.maximum((total - inelastic) * growth - elastic - diffractive, 0.0)
        density = material.density * _BARN * (particle.is_hadron and particle.nucleons == 1)
        slopes = material.elastic_slope * growth, 7.156 + 1.439 * log_s / 2
        return cls(density * xp.stack([on_nucleus, elastic, diffractive]), *slopes, s)

    def _diffracted(self, levels: np.ndarray, xp: Any) -> tuple[Real, Real]:
        """The squared masses at these quantiles, which are even in their logarithm from 1 GeV², and the slopes."""
        squared_mass = (_LARGEST_MASS * self.s) ** levels
        return squared_mass, self.nucleon_slope * xp.clip((106 - 17 * squared_mass) / 36, 7 / 12, 2)

    def gaussians(self, xp: Any) -> tuple[Real, Real]:
        """The kick in one plane as a sum of Gaussians: their rates per metre, and their rms in GeV/c."""
        slopes = self._diffracted((np.arange(_MASS_NODES) + 0.5) / _MASS_NODES, xp)[1]
        rates = xp.concatenate([self.rates[:2], xp.full(_MASS_NODES, self.rates[2] / _MASS_NODES)])
        return rates, (2 * xp.concatenate([xp.stack([self.nucleus_slope, self.nucleon_slope]), slopes])) ** -0.5

    def draw(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each collision's kind, its kicks in eV/c of shape (2, count), and the share of the momentum that is lost."""
        kinds = np.searchsorted(np.cumsum(self.rates)[:-1], random.random(count) * self.rates.sum())
        squared_mass, diffractive_slope = self._diffracted(random.random(count), np)
        slopes = np.choose(kinds, [self.nucleus_slope, self.nucleon_slope, diffractive_slope])
        return kinds, random.normal(size=(2, count)) / np.sqrt(2 * slopes) * GeV, (kinds == 2) * squared_mass / self.s
