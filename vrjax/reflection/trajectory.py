"""Exact paths through the parabolic potential, in the units of `parabola`.

An unbound path is symmetric about its turning point, and the time from there to any plane is a sum of
fixed length. So no number of planes is too large, and no sum is ever cut short.
"""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.beam import Beam
from vrjax.core.arguments import checks_objects
from vrjax.core.numerics import at_least, clamp, epsilon, safe_divide, safe_sqrt
from vrjax.core.pointwise import nan_unless, pointwise
from vrjax.core.pytree import ANGLE, ANGULAR_WIDTH, FINITE, LENGTH, NON_NEGATIVE, SPACING, Range, Real, is_concrete
from vrjax.crystal import Crystal
from vrjax.errors import InputError, ModelWarning
from vrjax.reflection.parabola import Parabola
from vrjax.reflection.reduced import parabola_of
from vrjax.units import angstrom

_ROUNDING_OF_NU = 2e-3
_IMPACT = FINITE.of_size(SPACING._replace(possible=(0.0, np.inf), usual=(0.0, 1e-6)))


class Trajectory(NamedTuple):
    """A path in the laboratory frame, with x towards the bend."""

    x: Array  # metres
    angle: Array  # dx/dz


class Reflection(NamedTuple):
    """The turning point of a path. Every field is NaN for a channeled particle."""

    angle: Array  # twice the deflection there, in radians
    depth: Array  # the paper's t_refl, in metres
    planes: Array  # the planes crossed on the way in
    nu: Array  # Eq. (35) or (40)


@checks_objects
def trajectory(crystal: Crystal, beam: Beam, impact: Real, incidence: Real, z: Real) -> Trajectory:
    """The path of a particle that enters along the z axis: Eqs. (26), (38) and (47).

    Args:
        impact: b, from the middle of an interplanar interval, in metres.
        incidence: θ₀, the angle to the planes at the entrance, of either sign.
        z: depths in metres. The crystal is taken to go on as far as they do.

    Returns:
        The path in the laboratory: `x` in metres and `angle` in radians.

    >>> import vrjax as vr
    >>> crystal, beam = vr.Crystal(vr.Parabolic(22.7, 6e11), radius=10.0, length=2e-3), vr.Beam(400e9)
    >>> trajectory(crystal, beam, impact=0.0, incidence=50e-6, z=jnp.linspace(0, 1e-3, 11)).x.shape
    (11,)
    """
    _require_parabola(crystal, "trajectory")
    z = NON_NEGATIVE.of_size(LENGTH.magnitude).check("z", z)
    _warn_beyond_exit(crystal, z, "z")
    return _trajectory(crystal, beam, _IMPACT.check("impact", impact), _checked_incidence(crystal, incidence, ANGLE), z)


@checks_objects
def turning_point(crystal: Crystal, beam: Beam, impact: Real, incidence: Real) -> Reflection:
    """The angle of Eq. (33), with t_refl, the number of planes crossed and ν.

    Args:
        impact: b, from the middle of an interplanar interval, in metres.
        incidence: θ₀, the angle to the planes at the entrance, in radians.

    Returns:
        `angle` in radians, `depth` in metres, `planes` and `nu`.

    >>> import vrjax as vr
    >>> crystal, beam = vr.Crystal(vr.Parabolic(22.7, 6e11), radius=10.0, length=2e-3), vr.Beam(400e9)
    >>> round(float(turning_point(crystal, beam, impact=0.0, incidence=100e-6).depth) * 1e3)  # mm
    1
    """
    _require_parabola(crystal, "a reflection at a finite incidence")
    incidence = _checked_incidence(crystal, incidence, ANGULAR_WIDTH)
    result = _turning_point(crystal, beam, _IMPACT.check("impact", impact), incidence)
    if is_concrete(result) and np.isnan(result.angle).any():
        warnings.warn("a channeled particle is not reflected, so its angle is NaN", ModelWarning, stacklevel=2)
    _warn_beyond_exit(crystal, result.depth, "the turning point")
    return result


@checks_objects
def reflection_angle(crystal: Crystal, beam: Beam, impact: Real, incidence: Real) -> Array:
    """Twice the deflection at the turning point, in radians: Eq. (33).

    Its average over `impact` has a wrong gradient, because ν jumps. Use `mean_angle` or `profile` for a beam.

    Args:
        impact: b, from the middle of an interplanar interval, in metres.
        incidence: θ₀, the angle to the planes at the entrance, in radians.

    >>> import vrjax as vr
    >>> crystal, beam = vr.Crystal(vr.Parabolic(22.7, 6e11), radius=10.0, length=2e-3), vr.Beam(400e9)
    >>> -17e-6 < float(reflection_angle(crystal, beam, impact=0.0, incidence=100e-6)) < -12e-6
    True
    """
    return turning_point(crystal, beam, impact, incidence).angle


def across_the_planes(radius: Real, incidence: Real, z: Real, x: Real, angle: Real) -> tuple[Real, Real]:
    """A path as the distance r outwards across the planes, and dr/dz."""
    return z * z / (2 * radius) - incidence * z - x, z / radius - incidence - angle


def _require_parabola(crystal: Crystal, what: str) -> None:
    if not crystal.potential.has_closed_forms:
        raise InputError(f"{what} is exact for a Parabolic potential only. `track` follows particles in any other")


def _knows_nu(crystal: Crystal, incidence: Real) -> Real:
    """ν is the fraction of the number of planes before the turning point, so that number must not round it away."""
    return crystal.radius * incidence**2 / (2 * crystal.potential.spacing) * epsilon() < _ROUNDING_OF_NU


def _checked_incidence(crystal: Crystal, incidence: Real, allowed: Range) -> Real:
    incidence = allowed.check("incidence", incidence)
    if is_concrete(crystal, incidence) and is_concrete(known := _knows_nu(crystal, incidence)) and not np.all(known):
        raise InputError("at this incidence a path crosses more planes than the precision can count. Use float64")
    return incidence


def _warn_beyond_exit(crystal: Crystal, depth: Real, what: str) -> None:
    if crystal.length is None or not is_concrete(depth, crystal.length):
        return
    if np.any(np.asarray(depth) > np.asarray(crystal.length) * (1 + 1e-6)):
        warnings.warn(f"{what} lies beyond the crystal's length, where its planes are extended", ModelWarning, 3)


class _Entry(NamedTuple):
    y: Array  # within its interval
    velocity: Array  # outwards
    planes: Array  # between it and the turning point
    nu: Array
    channeled: Array


def _enter(model: Parabola, y: Array, velocity: Array) -> _Entry:
    k = model.k
    y = y - 2 * jnp.floor((y + 1) / 2)
    if model.sign > 0:
        level = (velocity**2 + (y - 1) * (y + 1 - 2 * k)) / (4 * k)
        planes = jnp.floor(level)
        channeled = level < 0
    else:
        # A particle at rest on a top leaves it as rounding would make it.
        velocity = jnp.where(jnp.abs(velocity) + jnp.abs(y + k) < epsilon(), velocity + 2 * epsilon(), velocity)
        level = jnp.where(k < 1, velocity**2 - (y + k) ** 2, velocity**2 - (y + 1) * (y - 1 + 2 * k)) / (4 * k)
        planes = jnp.floor(level) + 1
        channeled = (planes < 0) | ((planes < 1) & (y < -k))
    return _Entry(y, velocity, at_least(planes, 0.0), jnp.where(channeled, 0.5, level - jnp.floor(level)), channeled)


def _artanh_ratio(velocity: Array, offset: Array) -> Array:
    """The time since y + k = `offset` was at its extremum on a cosh arc, where there is such an arc."""
    ratio = safe_divide(velocity, offset)
    return jnp.arctanh(clamp(ratio, epsilon() - 1, 1 - epsilon()))


def _from_turning_point(model: Parabola, entry: _Entry) -> tuple[Array, Array]:
    """The time since the turning point (negative before it), and twice the deflection over that stretch."""
    k = model.k
    y = entry.y
    speed = jnp.abs(entry.velocity)
    plane = at_least(entry.planes - 1, 0.0)
    level = entry.nu + plane
    inner = model.speed(level)
    if model.sign > 0:
        in_last = jnp.arctan2(entry.velocity, jnp.where(entry.channeled | (entry.planes > 0), 1.0, k - y))
        since_plane = 2 * jnp.arctan(safe_divide(y + 1, inner + speed))
    else:
        in_last = _artanh_ratio(entry.velocity, y + k)
        past_top = y + k > 0
        upper = jnp.where(past_top, speed + y + k, inner + 1 - k)
        lower = jnp.where(past_top, model.excess_speed(level, inner), speed - y - k)
        since_plane = jnp.log(at_least(upper, epsilon() ** 2) / at_least(lower, epsilon() ** 2))
    angle = model.deflection_within(entry.nu, plane) + 2 * (inner + k * since_plane - speed)
    time = jnp.where(entry.planes > 0, jnp.sign(entry.velocity) * (angle / 2 + speed) / k, in_last)
    return time, jnp.where(entry.planes > 0, angle, 2 * (entry.velocity - k * in_last))


def _unbound_state(model: Parabola, nu: Array, time: Array) -> tuple[Array, Array]:
    """y, counted from the middle of the turning interval, and y' at a time since the turning point."""
    k = model.k
    elapsed = jnp.abs(time)

    def crossing_time(model: Parabola, nu: Array, plane: Array) -> Array:
        return (model.speed(nu + plane) + model.deflection_within(nu, plane) / 2) / model.k

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.floor((bracket[0] + bracket[1]) / 2)
        passed = crossing_time(model._replace(k=fixed_k), fixed_nu, middle) <= fixed_time
        return jnp.where(passed, middle, bracket[0]), jnp.where(passed, bracket[1], middle)

    # The potential changes the speed by less than 2, which bounds the plane number.
    fixed_k, fixed_nu, fixed_time = lax.stop_gradient((k, nu, elapsed))
    beyond = jnp.ceil((fixed_k * fixed_time + 2) ** 2 / (4 * fixed_k)) + 1
    plane, _ = lax.while_loop(lambda b: b[1] - b[0] > 1 + b[1] * epsilon(), halve, (jnp.zeros_like(beyond), beyond))

    in_last = elapsed < model.last_time(nu)
    t = jnp.where(in_last, time, 0.0)
    since = jnp.where(in_last, 0.0, elapsed - crossing_time(model, nu, plane))
    speed = model.speed(nu + plane)
    if model.sign > 0:
        amplitude = safe_sqrt(4 * k * nu + (1 - k) ** 2)
        near = k - amplitude * jnp.cos(t), amplitude * jnp.sin(t)
        far = k - (1 + k) * jnp.cos(since) + speed * jnp.sin(since), (1 + k) * jnp.sin(since) + speed * jnp.cos(since)
    else:
        amplitude = jnp.sqrt(model.last_amplitude_squared(nu))
        near = amplitude * jnp.cosh(t) - k, amplitude * jnp.sinh(t)
        growing = model.excess_speed(nu + plane, speed) * jnp.exp(since)
        dying = (speed + 1 - k) * jnp.exp(-since)
        far = (growing - dying) / 2 - k, (growing + dying) / 2
    return jnp.where(in_last, near[0], far[0] + 2 * plane + 2), jnp.where(in_last, near[1], jnp.sign(time) * far[1])


def _channeled_state(model: Parabola, entry: _Entry, time: Array) -> tuple[Array, Array]:
    """y, counted from the middle of the entry interval, and y' of a channeled particle."""
    k = model.k
    y = entry.y
    velocity = entry.velocity
    if model.sign > 0:
        cos = jnp.cos(time)
        sin = jnp.sin(time)
        return k + (y - k) * cos + velocity * sin, velocity * cos - (y - k) * sin

    # A negative charge swings about a plane on two cosh arcs, one below each neighbouring top.
    k = jnp.where(entry.channeled, k, 0.5)
    y = jnp.where(entry.channeled, y, 0.9)
    velocity = jnp.where(entry.channeled, velocity, 0.0)
    starts_inside = y > -k
    speed = safe_sqrt(velocity**2 + jnp.where(starts_inside, (1 - y) * (1 + y + 2 * k), (1 + y) * (1 - y - 2 * k)))
    inner = _artanh_ratio(speed, 1 + k)
    outer = _artanh_ratio(speed, 1 - k)
    phase = time + _artanh_ratio(velocity, y + k) + jnp.where(starts_inside, inner, 2 * inner + outer)
    period = 2 * (inner + outer)
    phase = jnp.where(period > 0, phase - period * jnp.floor(safe_divide(phase, period)), 0.0)
    is_inside = phase < 2 * inner
    t = jnp.where(is_inside, phase - inner, phase - 2 * inner - outer)
    amplitude = jnp.where(is_inside, (1 + k) / jnp.cosh(inner), (k - 1) / jnp.cosh(outer))
    top = jnp.where(is_inside, 0.0, 2.0) - jnp.where(starts_inside, 0.0, 2.0) - k
    return top + amplitude * jnp.cosh(t), amplitude * jnp.sinh(t)


def _set_up(crystal: Crystal, beam: Beam, impact: Array, incidence: Array) -> tuple[Parabola, _Entry, Array, Array]:
    """The model, the entry, θ_c, and d/2 in ångström."""
    model, unit = parabola_of(crystal, beam)
    half_spacing = crystal.potential.spacing * (0.5 / angstrom)
    return model, _enter(model, -impact * (1 / angstrom) / half_spacing, -incidence / unit), unit, half_spacing


@pointwise
def _turning_point(crystal: Crystal, beam: Beam, impact: Array, incidence: Array) -> Reflection:
    model, entry, unit, half_spacing = _set_up(crystal, beam, impact, incidence)
    time, angle = _from_turning_point(model, entry)
    nu = entry.nu
    if model.sign < 0:
        nu = jnp.where(model.k < 1, nu, (nu - (1 - model.k) ** 2 / (4 * model.k)) % 1)
    result = Reflection(unit * angle, -time * half_spacing * angstrom / unit, entry.planes, nu)
    return nan_unless(~entry.channeled & ANGULAR_WIDTH.holds(incidence) & _knows_nu(crystal, incidence), result)


@pointwise
def _trajectory(crystal: Crystal, beam: Beam, impact: Array, incidence: Array, z: Array) -> Trajectory:
    model, entry, unit, half_spacing = _set_up(crystal, beam, impact, incidence)
    time = z * (1 / angstrom) * unit / half_spacing
    y, velocity = _unbound_state(model, entry.nu, _from_turning_point(model, entry)[0] + time)
    bound_y, bound_velocity = _channeled_state(model, entry, time)
    moved = jnp.where(entry.channeled, bound_y, y - 2 * entry.planes) - entry.y
    velocity = jnp.where(entry.channeled, bound_velocity, velocity)
    x = impact + (time * (entry.velocity + model.k * time / 2) - moved) * half_spacing * angstrom
    path = Trajectory(x, unit * (entry.velocity + model.k * time - velocity))
    return nan_unless((z >= 0) & ANGLE.holds(incidence) & _knows_nu(crystal, incidence), path)
