"""Volume capture, from the rate at which scattering empties a full pocket.

Scattering keeps an evenly filled phase space even. So the particles that enter the pockets and stay for longer
than a time t are as many as those that leave a full pocket at t. Soft collisions make them diffuse in
transverse energy and hard ones throw them out at once. Both act on a ladder of levels, solved by Laplace transform.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.arguments import checks_objects
from vrjax.core.numerics import at_least, clamp, epsilon, largest, safe_sqrt
from vrjax.core.pointwise import nan_unless, pointwise
from vrjax.core.pytree import POSITIVE, SMALL, Real
from vrjax.crystal import Crystal, critical_angle
from vrjax.reflection.reduced import reduce
from vrjax.scattering.collisions import Collisions, densities
from vrjax.units import angstrom, keV

USUAL_CARRY = 3.0  # in θ_c: clear of the reflected peak
_LEVELS = 16
_TALBOT_NODES = 8


@checks_objects
def capture_probability(crystal: Crystal, beam: Beam, carried: Real = None) -> Array:
    """The share of particles passing the reflection point that a channel carries through more than `carried`.

    They leave at angles above `mean_angle + carried`, if the crystal is long enough to turn them that far.
    docs/validation.md gives the range of validity.

    Args:
        carried: in radians. The default is 3θ_c.

    >>> import vrjax as vr
    >>> crystal, beam = vr.Crystal(vr.Parabolic(22.7, 6e11), radius=10.0, length=2e-3), vr.Beam(400e9)
    >>> 0.005 < float(capture_probability(crystal, beam, carried=30e-6)) < 0.03
    True
    """
    carried = (
        USUAL_CARRY * critical_angle(crystal, beam)
        if carried is None
        else POSITIVE.of_size(SMALL).check("carried", carried)
    )
    return _capture_probability(crystal, beam, carried)


@pointwise
def _capture_probability(crystal: Crystal, beam: Beam, carried: Array) -> Array:
    return nan_unless(POSITIVE.of_size(SMALL).holds(carried), Pockets.of(crystal, beam).share_carried(carried))


class Pockets(NamedTuple):
    """The channels as a ladder, from the rim down. Angles are in `unit` and lengths in ångström."""

    cells: Array  # levels × nodes: the phase space at each level and place
    speeds: Array  # the same shape
    links: Array  # between neighbouring levels, at each place, per unit of variance
    nuclei: Array
    electrons: Array
    collisions: Collisions
    kick: Array  # the momentum of one unit of angle, in keV/c
    turning_length: Array  # over which the planes turn by one unit
    oscillation: Array  # the angle that they turn by in one oscillation of the parabola
    unit: Array

    @classmethod
    def of(cls, crystal: Crystal, beam: Beam) -> "Pockets":
        model, unit = reduce(crystal, beam)
        x, weights, speeds = (each.ravel() for each in model.pockets())
        depths = speeds**2
        levels = at_least(largest(depths), epsilon() ** 0.5) * np.linspace(0, 1, _LEVELS + 1) ** 2
        gaps = jnp.diff(levels)
        # The speed averaged between two levels, which unlike the speed at one level has a bounded slope.
        cubes = safe_sqrt(depths[None] - levels[:, None]) ** 3
        mean_speeds = -2 / 3 * jnp.diff(cubes, axis=0) / gaps[:, None]
        bounds = jnp.concatenate([speeds[None], mean_speeds, jnp.zeros_like(speeds)[None]])
        cells = -2 * jnp.diff(bounds, axis=0) * weights[None]
        links = 2 * mean_speeds * weights[None] / gaps[:, None]
        level_speeds = ((bounds[1:] + bounds[:-1]) / 2).at[0].set(speeds)
        turning_length = crystal.radius * unit * (1 / angstrom)
        oscillation = (
            np.pi * crystal.potential.spacing * (1 / angstrom) / critical_angle(crystal, beam) / turning_length
        )
        collisions = Collisions.of(crystal.potential, beam)
        kick = beam.momentum * (1 / keV) * unit
        return cls(
            cells,
            level_speeds,
            links,
            *densities(crystal.potential, x),
            collisions,
            kick,
            turning_length,
            oscillation,
            unit,
        )

    def share_carried(self, carried: Array) -> Array:
        # A particle is not in a channel until it has swung across it once.
        turn = jnp.hypot(carried / self.unit, self.oscillation)
        collisions = self.collisions
        per_kick = self.turning_length / self.kick**2
        nuclear, electronic, cut = collisions.core(turn * self.turning_length)
        links = self.links @ (nuclear * self.nuclei + electronic * self.electrons) * per_kick

        # Rutherford's tail, in one plane, gives a kick above a at strength/4a², and none is below the cut.
        strengths = (
            collisions.nuclear_strength * self.nuclei + collisions.electron_strength * self.electrons
        ) * per_kick
        escapes = sum(
            1 / (4 * (self.speeds[:1] + side * self.speeds) ** 2 + 2 * cut / self.kick**2) for side in (-1, 1)
        )
        return clamp(_outflow(self.cells.sum(1), links, (self.cells * escapes) @ strengths, turn), 0.0, 1.0)


def _outflow(areas: Array, links: Array, leaks: Array, time: Array) -> Array:
    """From a ladder that starts full. Its top level drains at the rate at which the planes turn, which is 1."""
    points, weights = _talbot()
    s = points / time

    def climb(below: Any, rung: Any) -> tuple[Any, None]:
        # Gaussian elimination of the levels' deficits. All that has left is `offset + slope · deficit`.
        (admittance, source, slope, offset) = below
        (area, link, leak) = rung
        series = 1 / (link + admittance + epsilon() ** 1.5)
        passed = link * series
        return (
            s * area + leak + passed * admittance,
            leak + passed * source,
            s * area + passed * slope,
            offset + slope * source * series,
        ), None

    rungs = areas, jnp.append(links, 0.0), leaks
    (admittance, source, slope, offset), _ = jax.lax.scan(
        climb, (jnp.ones_like(s), *3 * (jnp.zeros_like(s),)), rungs, reverse=True
    )
    return (weights / points * (offset + slope * (source + 1) / (admittance + 1))).sum().real


def _talbot() -> tuple[np.ndarray, np.ndarray]:
    """Abate and Valkó's fixed Talbot rule: f(t) = Re Σ weight · F(point/t)/t."""
    angles = np.pi * np.arange(1, _TALBOT_NODES) / _TALBOT_NODES
    cot = 1 / np.tan(angles)
    points = 0.4 * _TALBOT_NODES * np.append(1, angles * (cot + 1j))
    return points, 0.4 * np.exp(points) * np.append(0.5, 1 + 1j * (angles * (1 + cot**2) - cot))
