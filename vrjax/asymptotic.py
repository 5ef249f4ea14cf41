"""The paper's approximate forms, with k = R_c/R. Angles are in radians and densities are per radian.

They are derived for the parabola. Any other potential lends them its θ_c and R_c.
docs/validation.md says how far each is from the exact result.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import ParamSpec

import jax.numpy as jnp
from jax import Array

from vrjax.beam import Beam
from vrjax.core.arguments import checks_objects
from vrjax.core.numerics import safe_divide, safe_sqrt
from vrjax.core.pointwise import nan_unless, pointwise
from vrjax.core.pytree import ANGLE, UNIT_INTERVAL, Real, as_real
from vrjax.core.special import hurwitz_zeta, lambert_w, lambert_w_of_exp
from vrjax.crystal import Crystal, critical_angle, critical_radius, require_even
from vrjax.errors import InputError
from vrjax.reflection.reduced import charge_sign

__all__ = [
    "born_angle",
    "fixed_incidence_density",
    "hurwitz_zeta",
    "lambert_density",
    "lambert_w",
    "linear_mean_angle",
    "negative_angle",
    "negative_typical_angle",
    "negative_width",
    "orbiting_density",
    "positive_angle",
    "positive_width",
    "rainbow_density",
    "rectangular_density",
]


P = ParamSpec("P")
_CHECKS = {"nu": UNIT_INTERVAL.check, "angle": ANGLE.check, "incidence": ANGLE.check}


def _for_charge(sign: int | None) -> Callable[[Callable[P, Array]], Callable[P, Array]]:
    def decorate(function: Callable[P, Array]) -> Callable[P, Array]:
        compiled: Callable[..., Array] = pointwise(function)
        signature = inspect.signature(function)

        @functools.wraps(function)
        def checked(*arguments: P.args, **named: P.kwargs) -> Array:
            given = signature.bind(*arguments, **named).arguments
            crystal = given.pop("crystal")
            beam = given.pop("beam")
            if sign not in (None, charge_sign(beam)):
                raise InputError(f"{function.__name__} does not hold for the charge of {beam.particle}")
            values = [_CHECKS.get(name, as_real)(name, each) for name, each in given.items()]
            return compiled(crystal, beam, *values)

        return checks_objects(checked)

    return decorate


def _scales(crystal: Crystal, beam: Beam) -> tuple[Array, Array]:
    require_even(crystal)
    return critical_angle(crystal, beam), critical_radius(crystal, beam) / crystal.radius


@_for_charge(+1)
def positive_angle(crystal: Crystal, beam: Beam, nu: Real) -> Array:
    """Eq. (63): −(π/2)θ_c [1 − 4k(1 − ν)]."""
    theta_c, k = _scales(crystal, beam)
    return nan_unless(UNIT_INTERVAL.holds(nu), -math.pi / 2 * theta_c * (1 - 4 * k * (1 - nu)))


@_for_charge(+1)
def linear_mean_angle(crystal: Crystal, beam: Beam) -> Array:
    """Eq. (72): −(π/2)θ_c (1 − 2k)."""
    theta_c, k = _scales(crystal, beam)
    return -math.pi / 2 * theta_c * (1 - 2 * k)


@_for_charge(+1)
def positive_width(crystal: Crystal, beam: Beam) -> Array:
    """Eq. (64): the full width 2πkθ_c."""
    theta_c, k = _scales(crystal, beam)
    return 2 * math.pi * k * theta_c


@_for_charge(+1)
def rectangular_density(crystal: Crystal, beam: Beam, angle: Real) -> Array:
    """Eq. (71): uniform over the full width, from −(π/2)θ_c up."""
    width = positive_width(crystal, beam)
    above = angle + math.pi / 2 * critical_angle(crystal, beam)
    return jnp.where((above >= 0) & (above <= width), 1 / width, 0.0)


@_for_charge(+1)
def fixed_incidence_density(crystal: Crystal, beam: Beam, angle: Real, incidence: Real) -> Array:
    """Eq. (A14): the rectangle times 1 + √k ζ(1/2, α), for a beam with no divergence at all."""
    theta_c, k = _scales(crystal, beam)
    nu = 1 - (angle / theta_c + math.pi / 2) / (2 * math.pi * k)
    alpha = 1 - (((incidence / theta_c) ** 2 - (1 - k) ** 2) / (4 * k) - nu) % 1
    return rectangular_density(crystal, beam, angle) * (1 + jnp.sqrt(k) * hurwitz_zeta(0.5, alpha))


@_for_charge(-1)
def negative_angle(crystal: Crystal, beam: Beam, nu: Real) -> Array:
    """Eq. (79)."""
    theta_c, k = _scales(crystal, beam)
    logarithms = -(1 + jnp.log1p(-nu)) / 2 - jnp.log(nu) - (nu + 0.5) * (1 - jnp.log1p(nu)) - (1 - nu) * jnp.log(k)
    return -theta_c * (1 - 2 * k * logarithms)


def _typical_slope(k: Array) -> Array:
    return jnp.log(2 / (3 * k)) - 2 / 3


@_for_charge(-1)
def negative_typical_angle(crystal: Crystal, beam: Beam, nu: Real) -> Array:
    """Eq. (89): Eq. (79) with all but ln ν made linear about ν = 1/2."""
    theta_c, k = _scales(crystal, beam)
    logarithms = jnp.log(math.sqrt(3) / (nu * k)) - 11 / 6 - nu * _typical_slope(k)
    return nan_unless(UNIT_INTERVAL.holds(nu), -theta_c * (1 - 2 * k * logarithms))


@_for_charge(-1)
def negative_width(crystal: Crystal, beam: Beam) -> Array:
    """Eq. (94): 2kθ_c ln(1/k)."""
    theta_c, k = _scales(crystal, beam)
    return -2 * k * theta_c * jnp.log(k)


@_for_charge(-1)
def rainbow_density(crystal: Crystal, beam: Beam, angle: Real) -> Array:
    """Eq. (86): the inverse square root at the profile's outer edge, and zero beyond the edge."""
    theta_c, k = _scales(crystal, beam)
    logarithm = 5 / 4 - jnp.log(2 * k)
    inside = angle / theta_c + 1 - k * (jnp.log(16 * logarithm) - 3)
    return safe_divide(1.0, safe_sqrt(2 * k * inside)) / (logarithm * theta_c)


@_for_charge(-1)
def lambert_density(crystal: Crystal, beam: Beam, angle: Real) -> Array:
    """Eq. (93): the body of the profile, from inverting Eq. (89). NaN for R < 2.9 R_c."""
    theta_c, k = _scales(crystal, beam)
    slope = _typical_slope(k)
    w = lambert_w_of_exp(jnp.log(math.sqrt(3) * slope / k) - 11 / 6 - (angle / theta_c + 1) / (2 * k))
    return w / (1 + w) / (2 * k * slope * theta_c)


@_for_charge(-1)
def orbiting_density(crystal: Crystal, beam: Beam, angle: Real) -> Array:
    """Eq. (96): the exponential tail on the side of the bend."""
    theta_c, k = _scales(crystal, beam)
    return jnp.exp(-1 - (angle / theta_c + 1) / (2 * k)) / (2 * k * k * theta_c)


@_for_charge(None)
def born_angle(crystal: Crystal, beam: Beam, impact: Real, incidence: Real) -> Array:
    """Eq. (98b), for R ≪ R_c: ±8θ_c k^(−1/2) ζ(−1/2, {1/2 + Rθ₀²/2d + b/d})."""
    theta_c, k = _scales(crystal, beam)
    phase = 0.5 + (crystal.radius * incidence**2 / 2 + impact) / crystal.potential.spacing
    return charge_sign(beam) * 8 * theta_c / jnp.sqrt(k) * hurwitz_zeta(-0.5, phase % 1)
