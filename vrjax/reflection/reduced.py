"""From one crystal and one beam to the dimensionless problem that they pose."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.beam import Beam
from vrjax.core.arguments import checks_objects
from vrjax.core.devices import unrolled
from vrjax.core.lean import reciprocal, stored
from vrjax.core.numerics import epsilon, in_float32, safe_sqrt, tanh_sinh
from vrjax.core.pointwise import nan_unless
from vrjax.crystal import Crystal, angle_for_energy, critical_radius, require_even, rigidity
from vrjax.potentials.curve import Curve, follow_turns
from vrjax.reflection.parabola import Parabola
from vrjax.reflection.terrain import Terrain, bank_rule
from vrjax.units import GeV


def charge_sign(beam: Beam) -> int:
    return 1 if beam.charge > 0 else -1


def parabola_of(crystal: Crystal, beam: Beam) -> tuple[Parabola, Array]:
    """The closed forms, and their unit of angle θ_c."""
    require_even(crystal)
    k = critical_radius(crystal, beam) / crystal.radius
    return Parabola(k, charge_sign(beam)), angle_for_energy(crystal.potential.depth, beam)


def _tilted_curve(crystal: Crystal, beam: Beam) -> tuple[Curve, Array, Array]:
    """The potential over about its own range, the tilt, and the unit of angle, which is close to θ_c."""
    potential = crystal.potential
    curve, strength = potential.factored()
    height = potential._rough_range()
    energy_unit = strength * height
    tilt = rigidity(beam) * (potential.spacing * GeV) * reciprocal(crystal.radius * energy_unit)
    return curve.over(charge_sign(beam) * height), stored(tilt), angle_for_energy(energy_unit, beam)


def terrain_of(crystal: Crystal, beam: Beam, *, moving_turns: bool = False) -> tuple[Terrain, Array]:
    """The general engine, and its unit of angle.

    Averages over ν do not depend on where the turns of the slope lie, so they skip `moving_turns`.
    """
    require_even(crystal)
    curve, tilt, unit = _tilted_curve(crystal, beam)
    fixed = lax.stop_gradient(crystal.potential).factored()[0].scaled(charge_sign(beam))
    # For a positive charge this is `max_force`'s own search, which a program then runs once.
    turns, complete = crystal.potential.slope_landmarks(fixed)
    if moving_turns:
        turns = follow_turns(curve, turns)
    terrain = Terrain.survey(curve, fixed.over(crystal.potential._rough_range()), turns, tilt, crystal.potential.nodes)
    return terrain, nan_unless(complete, unit)


def pocket_mean(crystal: Crystal, beam: Beam) -> Array:
    """−2 ∫ √(W − U) dx: the area of the pockets in phase space, in radians."""
    # The quicker gradient divides by the speed at a pocket's ends, where float32 has lost it.
    return (_area if in_float32() else _area_with_still_nodes)(crystal, beam)


def _area(crystal: Crystal, beam: Beam) -> Array:
    terrain, unit = terrain_of(crystal, beam)
    _, weights, speeds = terrain.pockets()
    return -2 * unit * (weights * speeds).sum()


_area_with_still_nodes = jax.custom_jvp(_area)


@_area_with_still_nodes.defjvp
@checks_objects
def _area_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The integrand vanishes at a pocket's ends, so the nodes stand still. They move in higher derivatives."""

    def survey(crystal: Crystal, beam: Beam) -> Any:
        terrain, unit = terrain_of(crystal, beam)
        starts, spans, rims = terrain.banks()
        return (rims, unit), (starts, spans)

    rims_and_unit, changes, (starts, spans) = jax.jvp(survey, primals, tangents, has_aux=True)

    def area(crystal: Crystal, beam: Beam, rims: Array, unit: Array) -> Array:
        curve, tilt, _ = _tilted_curve(crystal, beam)
        banks = list(zip(starts, spans, rims, strict=True))

        # One node at a time, so that a batch of crystals never holds an array over the nodes.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            for start, span, rim in banks:
                x = start + span * node[0]
                total += jnp.abs(span) * node[1] * safe_sqrt(rim - (curve.value(x) - tilt * x), 4 * epsilon())
            return total, None

        nodes = bank_rule(crystal.potential.nodes)
        return -2 * unit * jax.lax.scan(add, jnp.zeros(()), nodes, unroll=unrolled())[0]

    return jax.jvp(area, (*primals, *rims_and_unit), (*tangents, *changes))


def reduce(crystal: Crystal, beam: Beam, *, moving_turns: bool = False) -> tuple[Parabola | Terrain, Array]:
    if crystal.potential.has_closed_forms:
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
        shares = breaks[1:] - breaks[:-1]
        nu = breaks[:-1, None] + shares[:, None] * tanh_sinh(count)[0][None]
        return cls(model.angles(jnp.asarray(nu.ravel())).reshape(nu.shape), jnp.asarray(shares), unit)

    def positions(self) -> np.ndarray:
        """Of the nodes in a branch, stretched to run from 0 to 1."""
        nodes = tanh_sinh(self.angles.shape[1])[0]
        return (nodes - nodes[0]) / (nodes[-1] - nodes[0])

    def weights(self) -> Array:
        return self.shares[:, None] * tanh_sinh(self.angles.shape[1])[1][None]

    def mean(self) -> Array:
        """In units of `unit`."""
        return (self.weights() * self.angles).sum()

    def spread(self) -> Array:
        """The rms about the mean, likewise."""
        return jnp.sqrt((self.weights() * (self.angles - self.mean()) ** 2).sum())
