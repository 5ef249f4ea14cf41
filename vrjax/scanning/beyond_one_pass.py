"""The observables of a scan that go beyond a particle's angle: a ring's losses, and the radiation."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from vrjax.beam import Beam
from vrjax.core.pointwise import pointwise
from vrjax.core.pytree import Real
from vrjax.crystal import Crystal
from vrjax.errors import InputError, warn_of_data
from vrjax.radiation.emission import USUAL_HARMONICS, emission, tile_of
from vrjax.radiation.spectra import check_radiating
from vrjax.ring import losses
from vrjax.ring.losses import fine_enough, ring_losses
from vrjax.ring.ring import Ring
from vrjax.scanning.observables import Observable
from vrjax.transport.averaged.grid import OrbitGrid
from vrjax.transport.averaged.limits import warn_if_too_short
from vrjax.transport.grid import Grid
from vrjax.transport.plan import profile_needs
from vrjax.transport.scales import Scales

OF_A_RING = {"ring_loss": "crystal", "ring_passes": "passes", "mean_impact": "mean_impact"}
OF_RADIATION = ("radiated_energy", "photons")


@pointwise
def _radiated(
    crystal: Crystal, beam: Beam, incidence: Array, low: Array, high: Array, *, name: str, grid: Grid
) -> Array:
    found = emission(crystal, beam, incidence, 1.0, grid, USUAL_HARMONICS)  # type: ignore[arg-type]
    if name == "radiated_energy":
        return found.mean_share() * beam.momentum
    return jnp.where(low < high, jnp.diff(found.below(jnp.stack([low, high]) / beam.momentum))[0], jnp.nan)


@dataclasses.dataclass(frozen=True)
class _Solved:
    """Equal ones share a compiled program."""

    name: str
    grid: Grid | None
    ring: Ring | None

    def __call__(
        self, crystal: Crystal, beam: Beam, incidence: Real = None, photon_low: Real = 0.0, photon_high: Real = 1.0
    ) -> Array:
        if self.ring and self.name in OF_A_RING:
            found = ring_losses(
                crystal, beam.replace(divergence=0.0), self.ring, 0.0 if incidence is None else incidence, self.grid
            )
            return getattr(found, OF_A_RING[self.name])
        incidence = crystal.length / (2 * crystal.radius) if incidence is None else incidence
        return _radiated(crystal, beam, incidence, photon_low, photon_high, name=self.name, grid=self.grid)  # type: ignore[arg-type]


def observable(name: str, grid: Any = None, ring: Any = None) -> Observable:
    tile = grid and (losses.tile_of(ring, grid) if name in OF_A_RING else tile_of(grid, USUAL_HARMONICS))
    required = ("photon_low", "photon_high") * (name == "photons")
    return Observable(_Solved(name, grid, ring), 0, required, ("incidence",), tile=tile)


def planned(
    name: str, kind: type[Grid], scales: Scales, crystal: Crystal, beam: Beam, ring: Ring | None, refinement: float
) -> Observable:
    """With a grid and a ring for these scales, which are the corners' of a scan."""
    if name in OF_RADIATION:
        check_radiating(crystal, beam)
        kind = OrbitGrid
    elif ring is None:
        raise InputError(f"{name} needs a ring. Give it with --ring FILE")
    else:
        if beam.divergence:
            warn_of_data("in a ring the optics set the halo's angles, so the beam's divergence is unused")
        ring = fine_enough(ring, scales)
    if kind is OrbitGrid:
        warn_if_too_short(scales)
    return observable(name, kind.meeting(profile_needs(scales, beam, 0.0, refinement)), ring)
