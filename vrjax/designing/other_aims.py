"""The crystal of least loss in a ring, and the crystal that gives the most photons in a band."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.compiling import solver_jit
from vrjax.core.devices import on_every_core
from vrjax.core.numerics import with_jacobian
from vrjax.core.pytree import Real
from vrjax.designing.direct import Best, Ends, Space, minimise, tolerances, traced_crystal
from vrjax.errors import InputError
from vrjax.potentials.base import Potential
from vrjax.radiation.emission import USUAL_HARMONICS, emission
from vrjax.radiation.spectra import MOST_RADIATED, check_radiating
from vrjax.ring.losses import RingLosses, fine_enough, ring_losses
from vrjax.ring.ring import Ring
from vrjax.text.progress import Report
from vrjax.transport.averaged.grid import OrbitGrid
from vrjax.transport.averaged.limits import FEWEST_OSCILLATIONS, warn_if_too_short
from vrjax.transport.plan import affordable_resolved_grid, profile_needs
from vrjax.transport.scales import scales_of

_LONGEST = 100  # channeling oscillations, unless the bounds ask for more
_LONGER = 0.15  # in ln L, to either side, for the resolved correction
_DEPTH_SLACK = 0.005  # the share by which an impact may fall short of the least
_SCAN = 61  # incidences, for the figure


class Outcome(NamedTuple):
    space: Space
    best: Best
    tolerances: dict[str, list[float]]
    objective: float
    about: dict[str, Any]


def space_for(potential: Potential, theta_c: float, r_c: float, bends: Ends, bounds: dict[str, Any]) -> Space:
    """What the user's `bounds` leave open ends where the averaged model does, or where no crystal is of use."""
    oscillation = np.pi * float(potential.spacing) / theta_c

    def ends(name: str, low: float, high: float) -> Ends:
        first, last = bounds.get(name, (None, None))
        return min(low, last or low) if first is None else first, max(high, first or high) if last is None else last

    lengths = ends("length", 1.02 * FEWEST_OSCILLATIONS * oscillation, max(_LONGEST * oscillation, 15 * r_c * bends[0]))
    radii = ends("radius", 1.5 * r_c, 1000 * r_c)
    return Space(potential, theta_c, lengths, bends, radii, ends("incidence", -np.inf, np.inf)).narrowed()


@solver_jit
def _ring_goals(
    z: Array, potential: Potential, beam: Beam, unit: Real, least: Real, ring: Ring, grid: OrbitGrid
) -> Any:
    def goals(z: Array) -> Array:
        found = ring_losses(traced_crystal(potential, z), beam, ring, z[2] * unit, grid)
        return jnp.log(jnp.stack([found.crystal, *([] if least is None else [found.mean_impact / least])]))

    return with_jacobian(goals, z, jax.jacrev)


@solver_jit
def _losses(z: Array, potential: Potential, beam: Beam, unit: Real, ring: Ring, grid: Any) -> RingLosses:
    return ring_losses(traced_crystal(potential, z), beam, ring, z[2] * unit, grid)


def _lever(ring: Ring) -> float:
    """The depth on the absorber for each radian of a kick, in metres."""
    return ring.absorber_size / ring.divergence * abs(np.sin(2 * np.pi * ring.phase_advance))


def _corrected(
    space: Space, best: Best, beam: Beam, ring: Ring, least_impact: float, report: Report
) -> tuple[np.ndarray, RingLosses] | None:
    """The best of the resolved model's losses, at the optimum and for a shorter and a longer crystal of that bend.

    If its impact is too shallow, the bend grows by what that lacks.
    """
    trials = [space.clipped(best.path[-1] + np.array([step, 0, 0])) for step in (0.0, -_LONGER, _LONGER)]
    trials = list({each.tobytes(): each for each in trials}.values())
    scales = scales_of(space.crystal(np.transpose(trials)), beam)
    if not (
        grid := affordable_resolved_grid(profile_needs(scales, beam, 0.0, 1.0), lambda each: each.map_seconds(True))
    ):
        return None
    report(f"correcting by the resolved solver: {grid.describe(grid.rows(True).solves)}")

    def resolved(z: np.ndarray) -> tuple[np.ndarray, RingLosses]:
        return z, _losses(z, space.potential, beam, space.theta_c, ring, grid)

    if not (solved := [each for each in on_every_core(resolved, trials) if np.isfinite(each[1].crystal)]):
        return None
    z, found = min(solved, key=lambda each: float(each[1].crystal))
    if (lacking := least_impact - float(found.mean_impact)) > _DEPTH_SLACK * least_impact and _lever(ring):
        deeper = resolved(space.clipped(np.array([z[0], np.log(np.exp(z[1]) + lacking / _lever(ring)), z[2]])))
        z, found = deeper if deeper[1].mean_impact > found.mean_impact else (z, found)
    return z, found


def bends_for(ring: Ring, theta_c: float, least_impact: float | None) -> Ends:
    """From the kick that just reaches the absorber, to one that is well past the least depth."""
    if np.isinf(ring.least_kick):
        raise InputError(
            "at this phase advance no outward kick reaches the absorber in the same turn. Give the bend with --between"
        )
    return max(ring.least_kick, 2 * theta_c), max(
        4 * ring.least_kick, 12 * theta_c, 1.5 * (ring.least_kick + (least_impact or 0) / _lever(ring))
    )


def least_loss(
    space: Space, beam: Beam, ring: Ring, least_impact: float | None, corrects: bool, report: Report
) -> Outcome:
    if beam.particle in ("e+", "e-"):
        raise InputError("a ring's design minimises the loss to nuclear collisions, and an e+ or e- has none")
    unit, corners = space.theta_c, space.corners()
    space = space._replace(incidences=tuple(np.clip([-unit, unit], *space.incidences)))
    scales = scales_of(corners, beam)
    fine = fine_enough(ring, scales)
    grid = OrbitGrid.meeting(profile_needs(scales._replace(bend=scales.bend * 1.3), beam, 0.0, 1.0))
    report(f"searching on the averaged model: {grid.describe()}")
    (shortest, longest), (least_bend, most_bend), _ = space.box
    starts = [
        np.array([length, bend, 0.0])
        for length in np.linspace(shortest, longest, 5)[:-1]
        for bend in np.linspace(least_bend, most_bend, 4)[1:3]
    ]
    best = minimise(
        space, lambda z: _ring_goals(z, space.potential, beam, unit, least_impact, fine, grid), starts, report
    )

    def averaged(z: np.ndarray) -> RingLosses:
        return _losses(z, space.potential, beam, unit, fine, grid)

    resolved = _corrected(space, best, beam, fine, least_impact or 0.0, report) if corrects else None
    z = resolved[0] if resolved else best.path[-1]
    uncorrected = averaged(z)
    found = resolved[1] if resolved else uncorrected
    if not np.isfinite(found.crystal):
        raise InputError(
            "the halo never ends for any crystal within the bounds. Check the gaps, the phase advance and the tune"
        )
    if not resolved:
        warn_if_too_short(scales_of(space.crystal(z), beam))
    report("finding the tolerances and the angular scan")
    bend = np.exp(z[1]) / unit
    incidences = np.unique(np.append(np.linspace(-4, bend + 4, _SCAN // 2), z[2] + np.linspace(-2, 2, _SCAN // 2)))
    scan = list(on_every_core(lambda each: float(averaged(np.append(z[:2], each)).crystal), incidences))
    about = {
        "ring": dataclasses.asdict(ring),
        "least_impact": least_impact,
        "model": "resolved" if resolved else "averaged",
        "averaged_loss": uncorrected.crystal,
        "amorphous_loss": scan[0],
        "scan": {"incidences": incidences * unit, "losses": scan},
    } | {"loss" if name == "crystal" else name: value for name, value in found._asdict().items()}
    allowed = tolerances(space, z, lambda at: float(np.log(averaged(at).crystal)))
    is_deep = bool(found.mean_impact >= (1 - _DEPTH_SLACK) * (least_impact or 0.0))
    return Outcome(space, best._replace(path=[*best.path, z], is_allowed=is_deep), allowed, float(found.crystal), about)


@solver_jit
def _photon_goals(z: Array, potential: Potential, beam: Beam, unit: Real, band: Array, grid: OrbitGrid) -> Any:
    def goals(z: Array) -> Array:
        found = emission(traced_crystal(potential, z), beam, z[2] * unit, 1.0, grid, USUAL_HARMONICS)
        photons = jnp.diff(found.below(band / beam.momentum))[0]
        return -jnp.log(jnp.stack([photons, found.mean_share() / MOST_RADIATED]))

    return with_jacobian(goals, z, jax.jacfwd)


@solver_jit
def _photons(z: Array, potential: Potential, beam: Beam, unit: Real, edges: Array, grid: OrbitGrid) -> Array:
    found = emission(traced_crystal(potential, z), beam, z[2] * unit, 1.0, grid, USUAL_HARMONICS)
    return found.below(edges / beam.momentum)


def most_photons(space: Space, beam: Beam, band: Ends, report: Report) -> Outcome:
    """While a particle radiates no more than the share at which its energy can be taken as constant."""
    unit, corners = space.theta_c, space.corners()
    check_radiating(corners, beam)
    reach = 3 * unit + 3 * beam.divergence
    space = space._replace(incidences=tuple(np.clip([-reach, space.bends[1] + reach], *space.incidences)))
    grid = OrbitGrid.covering(corners, beam, 0.0)
    report("searching on the averaged model")
    length = space.box[0] @ [0.4, 0.6]
    bend = np.log(np.clip(np.exp(length) / space.radii[0] / 15, *space.bends))
    starts = [np.array([length, bend, each]) for each in (0.0, np.exp(bend) / unit / 2)]
    best = minimise(
        space, lambda z: _photon_goals(z, space.potential, beam, unit, np.array(band), grid), starts, report
    )
    edges = np.geomspace(max(band[0], band[1] / 100) / 10, min(10 * band[1], beam.momentum), 81)

    def below(z: np.ndarray) -> np.ndarray:
        return np.asarray(_photons(z, space.potential, beam, unit, np.append(band, edges), grid))

    z = best.path[-1]
    report("finding the tolerances")
    found = below(z)
    about = {"band": band, "photons": found[1] - found[0], "edges": edges, "spectrum": np.diff(found[2:])}
    return Outcome(
        space, best, tolerances(space, z, lambda at: -np.log(np.diff(below(at))[0])), float(about["photons"]), about
    )
