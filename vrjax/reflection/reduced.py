"""From one crystal and one beam to the dimensionless problem that they pose."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.beam import Beam
from vrjax.crystal import Crystal, angle_for_energy, critical_radius, rigidity
from vrjax.numerics import tanh_sinh
from vrjax.pointwise import nan_unless
from vrjax.potentials.curve import follow_turns
from vrjax.potentials.parabolic import Parabolic
from vrjax.reflection.parabola import Parabola
from vrjax.reflection.terrain import Terrain
from vrjax.units import GeV


def charge_sign(beam: Beam) -> int:
    return 1 if beam.charge > 0 else -1


def parabola_of(crystal: Crystal, beam: Beam) -> tuple[Parabola, Array]:
    """The closed forms, and their unit of angle θ_c."""
    k = critical_radius(crystal, beam) / crystal.radius
    return Parabola(k, charge_sign(beam)), angle_for_energy(crystal.potential.depth, beam)


def terrain_of(crystal: Crystal, beam: Beam, *, moving_turns: bool = False) -> tuple[Terrain, Array]:
    """The general engine, and its unit of angle, which is close to θ_c.

    Averages over ν do not depend on where the turns of the slope lie, so they skip `moving_turns`.
    """
    potential = crystal.potential
    curve = potential._curve()
    energy_unit = jnp.ptp(curve.sample())
    curve = curve.scaled(charge_sign(beam) / energy_unit)
    turns, complete = potential._landmarks(curve)
    if moving_turns:
        turns = follow_turns(curve, turns)
    tilt = rigidity(beam) * (potential.spacing * GeV) / (crystal.radius * energy_unit)
    unit = nan_unless(complete, angle_for_energy(energy_unit, beam))
    return Terrain.survey(curve, turns, tilt, potential.nodes), unit


def reduce(crystal: Crystal, beam: Beam, *, moving_turns: bool = False) -> tuple[Parabola | Terrain, Array]:
    if type(crystal.potential) is Parabolic:
        return parabola_of(crystal, beam)
    return terrain_of(crystal, beam, moving_turns=moving_turns)


class Indicatrix(NamedTuple):
    """θ(ν) at tanh-sinh nodes between its singular points, which so keep fixed quadrature coordinates."""

    angles: Array  # branches × nodes, in units of `unit`
    shares: Array  # each branch's length in ν
    unit: Array

    @classmethod
    def sample(cls, crystal: Crystal, beam: Beam, count: int) -> "Indicatrix":
        model, unit = reduce(crystal, beam)
        breaks = model.breaks()
        shares = jnp.diff(breaks)
        nu = breaks[:-1, None] + shares[:, None] * tanh_sinh(count)[0][None]
        return cls(jax.vmap(model.angle)(nu.ravel()).reshape(nu.shape), shares, unit)

    def weights(self) -> Array:
        return self.shares[:, None] * tanh_sinh(self.angles.shape[1])[1][None]

    def spread(self) -> Array:
        """The rms about the mean, in units of `unit`."""
        weights = self.weights()
        return jnp.sqrt((weights * (self.angles - (weights * self.angles).sum()) ** 2).sum())
