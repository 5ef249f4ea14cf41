"""The reflection angle in a thick crystal, without multiple scattering."""

import functools

from jax import Array

from vrjax.beam import Beam
from vrjax.core.arguments import checks_objects
from vrjax.core.devices import Tile
from vrjax.core.pointwise import nan_unless, pointwise
from vrjax.core.pytree import UNIT_INTERVAL, Real
from vrjax.crystal import Crystal, check_applies
from vrjax.reflection.reduced import Indicatrix, parabola_of, pocket_mean, reduce

_SPREAD_NODES = 49
_IN_THE_CACHE = Tile(1024, 8e3)


@checks_objects
def mean_angle(crystal: Crystal, beam: Beam) -> Array:
    """The mean reflection angle in radians: minus the pockets' area in phase space, over d.

    For the parabola it is −(π/2)θ_c(1 − k)² for a positive charge and −θ_c(1 − k + k ln k) for a negative one,
    where k = R_c/R. It is zero for R ≤ R_c.

    >>> import vrjax as vr
    >>> crystal = vr.Crystal(vr.Parabolic(depth=22.7, max_force=6e11), radius=10.0)
    >>> round(float(mean_angle(crystal, vr.Beam(400e9))) * 1e6, 2)
    -14.58
    """
    check_applies(crystal, beam)
    return _mean_angle(crystal, beam)


@checks_objects
def angle_spread(crystal: Crystal, beam: Beam) -> Array:
    """The rms of `thick_angle` about its mean, over ν uniform on (0, 1), in radians.

    >>> import vrjax as vr
    >>> crystal, beam = vr.Crystal(vr.Parabolic(22.7, 6e11), radius=10.0, length=2e-3), vr.Beam(400e9)
    >>> round(float(angle_spread(crystal, beam)) * 1e6)  # µrad
    1
    """
    check_applies(crystal, beam)
    return _angle_spread(crystal, beam)


@checks_objects
def thick_angle(crystal: Crystal, beam: Beam, nu: Real) -> Array:
    """The reflection angle at one ν, in radians: Eq. (52), at a cost that does not depend on R.

    ν, from 0 to 1, is the transverse energy above the last barrier crossed, over the step pv·d/R between
    barriers. The angle is infinite at ν = 0 and 1 if that barrier is rounded.

    >>> import vrjax as vr
    >>> crystal, beam = vr.Crystal(vr.Parabolic(22.7, 6e11), radius=10.0, length=2e-3), vr.Beam(400e9)
    >>> round(float(thick_angle(crystal, beam, nu=0.5)) * 1e6)  # µrad
    -15
    """
    check_applies(crystal, beam)
    return _thick_angle(crystal, beam, UNIT_INTERVAL.check("nu", nu))


@pointwise
def _mean_angle(crystal: Crystal, beam: Beam) -> Array:
    if not crystal.potential.has_closed_forms:
        return pocket_mean(crystal, beam)
    model, unit = parabola_of(crystal, beam)
    return unit * model.mean()


@pointwise
def _angle_spread(crystal: Crystal, beam: Beam) -> Array:
    indicatrix = Indicatrix.sample(crystal, beam, _SPREAD_NODES)
    return indicatrix.unit * indicatrix.spread()


@functools.partial(pointwise, tile=lambda: _IN_THE_CACHE)
def _thick_angle(crystal: Crystal, beam: Beam, nu: Array) -> Array:
    model, unit = reduce(crystal, beam, moving_turns=True)
    return nan_unless(UNIT_INTERVAL.holds(nu), unit * model.angle_at_public_nu(nu))
