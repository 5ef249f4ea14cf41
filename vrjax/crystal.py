"""A bent crystal, and the two scales that it sets for a beam."""

import warnings
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.pointwise import pointwise
from vrjax.core.pytree import LENGTH, POSITIVE, Magnitude, Node, Range, Real, is_concrete
from vrjax.errors import InputError, ModelWarning
from vrjax.potentials.base import Potential
from vrjax.units import GeV

BEND = Magnitude("rad", (0.0, 1.0), (0.0, 0.1), "Both are in metres. Is the length in mm, or are the two swapped?")


class Crystal(Node):
    """A uniformly bent crystal.

    Args:
        potential: the potential of its planes.
        radius: the bending radius R, in metres.
        length: the thickness L along the beam, in metres. Thick-crystal results do not need it.
    """

    potential: Potential
    radius: Real
    length: Real = None

    ranges: ClassVar[dict[str, Range]] = {"radius": POSITIVE, "length": LENGTH}

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.potential, Potential):
            raise InputError(f"potential must be a Potential such as Parabolic(...), not {self.potential!r}")
        if self.length is not None and is_concrete(self.length, self.radius):
            BEND.check("the bend, length over radius,", np.asarray(self.length).min() / np.asarray(self.radius).max())

    def is_valid(self) -> Array:
        return super().is_valid() & (self.length is None or self.length <= BEND.possible[1] * self.radius)


def require_length(crystal: Crystal, purpose: str) -> None:
    if crystal.length is None:
        raise InputError(f"{purpose} needs the crystal's length")


def require_single(crystal: Crystal, beam: Beam, purpose: str) -> None:
    if not (crystal.is_single_and_concrete() and beam.is_single_and_concrete()):
        raise InputError(f"{purpose} takes one crystal and one beam with plain values, not arrays or traced ones")


def rigidity(beam: Beam) -> Real:
    """pv per unit charge, in GeV. In eV its powers would overflow float32."""
    return beam.pv * (1 / (GeV * abs(beam.charge)))


def angle_for_energy(energy: Real, beam: Beam) -> Array:
    """The angle at which a unit of the particle's charge has this transverse energy."""
    return jnp.sqrt(energy / rigidity(beam)) * (2 / GeV) ** 0.5


@pointwise
def critical_angle(crystal: Crystal, beam: Beam) -> Array:
    """Lindhard's angle θ_c = √(2|z|V₀/pv) of the straight crystal, in radians."""
    return angle_for_energy(crystal.potential.depth, beam)


@pointwise
def critical_radius(crystal: Crystal, beam: Beam) -> Array:
    """Tsyganov's radius R_c = pv/(|z|F_max), in metres."""
    return rigidity(beam) / (crystal.potential.max_force * (1 / GeV))


def check_applies(crystal: Crystal, beam: Beam) -> None:
    """Warn of a crystal too thin for the thick-crystal limit. Traced input cannot be checked."""
    if crystal.length is None or not is_concrete(crystal, beam):
        return
    with jax.ensure_compile_time_eval():
        ratio = np.asarray(crystal.length) / (
            2 * np.asarray(crystal.radius) * np.asarray(critical_angle(crystal, beam))
        )
    if np.any(ratio < 1):
        warnings.warn(
            f"the crystal is too thin for volume reflection to develop: its length is {np.nanmin(ratio):.2g} "
            "of 2Rθ_c, so thick-crystal results do not apply",
            ModelWarning,
            stacklevel=3,
        )
