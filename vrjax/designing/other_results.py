"""A design for a ring or for photons: its request, and its result."""

from typing import Any

import jax
import numpy as np

from vrjax.beam import Beam
from vrjax.core.arguments import check_kind, check_pair
from vrjax.core.pytree import POSITIVE
from vrjax.crystal import Crystal, critical_angle, critical_radius
from vrjax.designing.other_aims import Outcome, bends_for, least_loss, most_photons, space_for
from vrjax.designing.result import DesignResult
from vrjax.errors import InputError, warn_of_data
from vrjax.io.files import plain
from vrjax.potentials.base import Potential
from vrjax.potentials.catalogue import to_record
from vrjax.ring.ring import Ring
from vrjax.text.progress import Report
from vrjax.version import __version__

_PHOTON_BENDS = (0.5, 40.0)  # θ_c


def _result(found: Outcome, beam: Beam, options: dict[str, Any], **own: Any) -> DesignResult:
    space, best = found.space, found.best
    values = space.values(best.path[-1])
    flags = {} if best.converged else {"not_converged": "the search stopped short of an optimum"}
    flags = flags if best.is_allowed else {"constraints": "no design within the bounds meets every constraint"}
    bounds = {"radius": space.radii, "length": space.lengths, "bend": space.bends, "incidence": space.incidences}
    fields = values | {
        "incidences": [values["incidence"]],
        "efficiency_error": None,
        "converged": not flags,
        "feasible": best.is_allowed,
        "reachable": None,
        "flags": flags,
        "objective": found.objective,
        "constraints": [],
        "losses": {},
        "active_bounds": space.active_bounds(best.path[-1]),
        "tolerances": found.tolerances,
        "criteria": {},
        "evaluations": best.evaluations,
        "path": [list(space.values(each).values()) for each in best.path],
        "potential": to_record(space.potential),
        "beam": {name: getattr(beam, name) for name in ("momentum", "particle", "divergence")},
        "options": options | {"bounds": bounds},
        "version": __version__,
    }
    return DesignResult(**plain(fields | own), _potential=space.potential)


def _scales(potential: Potential, beam: Beam) -> tuple[float, float]:
    theta_c, r_c = (float(each(Crystal(potential, 1.0), beam)) for each in (critical_angle, critical_radius))
    return theta_c, r_c


def design_for_ring(
    potential: Potential, beam: Beam, ring: Ring, options: dict[str, Any], bounds: dict[str, Any], report: Report
) -> DesignResult:
    """`between` bounds the bend, and `beyond` is its least."""
    check_kind("ring", ring, Ring)
    if beam.divergence:
        warn_of_data("in a ring the optics set the halo's angles, so the beam's divergence is unused")
    beam = beam.replace(divergence=0.0)
    least_impact = options.get("least_impact") and POSITIVE.check("least_impact", options["least_impact"])
    low, high = check_pair("between", options.get("between") or (options["beyond"], None), open_ends=True)
    if any(end is not None and end <= 0 for end in (low, high)) or (low and high and low > high):
        raise InputError("with a ring, between bounds the bend, so it runs from low to high above zero")
    if blur := np.hypot(options["alignment_error"], options.get("blur", 0.0)):
        height = ring.beam_height or 1e-3  # a blur acts as a torsion does
        ring = ring.replace(torsion=np.hypot(ring.torsion, blur / height), beam_height=height)
    with jax.enable_x64(True):
        theta_c, r_c = _scales(potential, beam)
        held = [bounds.get(name, (None, 0)) for name in ("length", "radius")]
        if all(first == last for first, last in held) and not (low or high):
            low = high = held[0][0] / held[1][0]
        if not (low and high and np.isfinite(high)):
            usual = bends_for(ring, theta_c, least_impact)
            high = high if high and np.isfinite(high) else max(usual[1], 2 * (low or 0))
            low = low or min(usual[0], high)
        space = space_for(potential, theta_c, r_c, (low, high), bounds)
        found = least_loss(space, beam, ring, least_impact, options["method"] == "resolved", report)
    return _result(found, beam, options, efficiency=found.about["absorber"], ring=found.about)


def design_for_photons(
    potential: Potential, beam: Beam, band: Any, options: dict[str, Any], bounds: dict[str, Any], report: Report
) -> DesignResult:
    low, high = check_pair("photons", band)
    if not (0 <= low < high and low < beam.momentum and high > 1e3):
        raise InputError("the photons' band is in eV, and runs from low to high below the particle's energy")
    with jax.enable_x64(True):
        theta_c, r_c = _scales(potential, beam)
        bends = _PHOTON_BENDS[0] * theta_c, _PHOTON_BENDS[1] * theta_c
        lengths, radii = (bounds.get(name, (None, None)) for name in ("length", "radius"))
        if lengths[0] and radii[1]:
            bends = bends[0], max(bends[1], lengths[0] / radii[1])
        if lengths[1] and radii[0]:
            bends = min(bends[0], lengths[1] / radii[0]), bends[1]
        found = most_photons(space_for(potential, theta_c, r_c, bends, bounds), beam, (low, high), report)
    return _result(found, beam, options, efficiency=None, photons=found.about)
