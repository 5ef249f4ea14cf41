"""What the crystal does to a beam as plain matter: multiple scattering and nuclear absorption."""

import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.arguments import checks_objects
from vrjax.core.numerics import at_least
from vrjax.core.pointwise import pointwise
from vrjax.core.pytree import Real, is_concrete
from vrjax.crystal import Crystal, require_length, rigidity
from vrjax.errors import ModelWarning
from vrjax.matter.materials import MATERIALS
from vrjax.matter.particles import species
from vrjax.units import GeV, MeV

_MOST_RADIATED = 0.05  # of the energy


@checks_objects
def scattering_angle(crystal: Crystal, beam: Beam) -> Array:
    """Highland's rms angle in one plane, in radians: 13.6 MeV |z|/pv · √(L/X₀) [1 + 0.038 ln(Lz²/X₀β²)].

    >>> import vrjax as vr
    >>> crystal = vr.Crystal(vr.Parabolic(22.7, 6e11), radius=10.0, length=2e-3)
    >>> round(float(scattering_angle(crystal, vr.Beam(400e9))) * 1e6, 2)
    4.24
    """
    require_length(crystal, "scattering_angle")
    return _scattering_angle(crystal, beam)


def highland_angle(crystal: Crystal, beam: Beam) -> Array:
    """For one crystal and one beam, unchecked."""
    thickness = crystal.length / MATERIALS[crystal.potential.material].radiation_length
    # The bracket would turn negative below an atomic layer.
    bracket = at_least(1 + 0.038 * jnp.log(thickness * beam.charge**2 / beam.beta**2), 0.1)
    return 13.6 * MeV / GeV / rigidity(beam) * jnp.sqrt(thickness) * bracket


_scattering_angle = pointwise(highland_angle)


def inelastic_rate(symbol: str, nucleons: Real) -> Real:
    """Of inelastic nuclear collisions per metre, for a particle of so many nucleons. A lepton has none.

    Every single hadron has the proton's cross-section. A nucleus has that of two touching spheres, whose
    radii go as A^⅓ and which reduces to the proton's for A = 1.
    """
    material = MATERIALS[symbol]
    size = 1 + (nucleons ** (1 / 3) - 1) / material.atomic_mass ** (1 / 3)
    return (nucleons > 0) * material.density * material.absorption * size**2


def collision_lengths(crystal: Crystal, beam: Beam) -> Array:
    """The crystal's length over the mean free path for an inelastic nuclear collision."""
    particle = species(beam.particle)
    return crystal.length * inelastic_rate(crystal.potential.material, particle.is_hadron * particle.nucleons)


def warn_if_radiating(crystal: Crystal, beam: Beam) -> None:
    """Every model keeps the energy constant. Traced input cannot be checked."""
    if beam.particle not in ("e+", "e-") or crystal.length is None or not is_concrete(crystal.length):
        return
    lost = -np.expm1(-np.max(crystal.length) / MATERIALS[crystal.potential.material].radiation_length)
    if lost > _MOST_RADIATED:
        warnings.warn(
            f"radiation matters: an {beam.particle} loses about {lost:.0%} of its energy to bremsstrahlung in this "
            "length, and more near the planes. The model keeps its energy constant",
            ModelWarning,
            stacklevel=4,
        )
