"""The paper's estimates for choosing a crystal."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vrjax.beam import Beam
from vrjax.core.pointwise import nan_unless, pointwise
from vrjax.crystal import Crystal, critical_angle, critical_radius, require_even
from vrjax.scattering.amorphous import scattering_angle

NEAT_QUALITY = 3.0


class Criteria(NamedTuple):
    """Lengths are in metres. The last three are None for a crystal without a length."""

    steering_quality: Array  # q, the deflection over the full width: Eq. (106)
    least_radius: Array  # the whole beam goes to one side: Eq. (104)
    neat_radius: Array  # q = 3
    least_length: Array  # 2Rθ_c: Eq. (109)
    thickness_ratio: Array | None  # L over that; should be well above 1
    scattering_to_critical: Array | None  # Eq. (110) with Highland's angle; should be below 1
    scattering_to_width: Array | None  # Eq. (111); well below 1 if the profile's shape is to show


def _negative_radius_for(quality: float) -> float:
    """The larger root of x/(2 ln x) = quality."""
    x = 10 * quality
    for _ in range(60):
        x = 2 * quality * math.log(x)
    return x


@pointwise
def criteria(crystal: Crystal, beam: Beam) -> Criteria:
    """Steering quality, least radius and thickness, and the multiple-scattering ratios.

    For a negative charge the paper's q = R/(2R_c ln(R/R_c)) never falls to 1: it turns at R = e·R_c.
    That is taken as the least radius, and q is NaN below it.

    Returns:
        Named arrays. Radii and lengths are in metres, and the rest are ratios.

    >>> import vrjax as vr
    >>> crystal, beam = vr.Crystal(vr.Parabolic(22.7, 6e11), radius=10.0, length=2e-3), vr.Beam(400e9)
    >>> round(float(criteria(crystal, beam).least_length) * 1e3, 2)  # mm
    0.21
    """
    require_even(crystal)
    theta_c = critical_angle(crystal, beam)
    r_c = critical_radius(crystal, beam)
    x = crystal.radius / r_c
    if beam.charge > 0:
        quality = x / 4
        least = 4.0
        neat = 4 * NEAT_QUALITY
        width = 2 * math.pi / x
    else:
        quality = nan_unless(x >= math.e, x / (2 * jnp.log(x)))
        least = math.e
        neat = _negative_radius_for(NEAT_QUALITY)
        width = 1 / quality
    least_length = 2 * crystal.radius * theta_c
    if crystal.length is None:
        return Criteria(quality, least * r_c, neat * r_c, least_length, None, None, None)
    ratio = scattering_angle(crystal, beam) / theta_c
    return Criteria(
        quality, least * r_c, neat * r_c, least_length, crystal.length / least_length, ratio, 2 * ratio / width
    )
