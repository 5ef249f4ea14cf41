"""A design with the full physics: from the quick optimum, or a start for channeling, to the result."""

import jax
import numpy as np

from vrjax.crystal import Crystal, critical_angle
from vrjax.designing.finishing import Design, Limits, Report, assess, channeling_start, finish
from vrjax.designing.goal import Demand
from vrjax.designing.result import DesignResult, active_bounds, parameter_names
from vrjax.designing.search import efficiency_at
from vrjax.fitting.result import FitResult
from vrjax.io.files import plain
from vrjax.potentials.base import Potential
from vrjax.potentials.catalogue import to_record
from vrjax.reflection.criteria import criteria
from vrjax.version import __version__


def full_design(
    potential: Potential,
    fit: FitResult | None,
    demand: Demand,
    quick: DesignResult | None,
    crystals: int,
    shape_values: int,
    limits: Limits,
    least: float,
    report: Report,
) -> DesignResult:
    beam = demand.beam
    start = (
        Design(quick.radius, quick.length, np.array(quick.incidences))
        if quick
        else channeling_start(potential, demand, crystals, limits, report)
    )
    found = finish(potential, demand, start, shape_values, limits, report)
    best, path = found.best, [[each.radius, each.length, *each.tilts] for each in found.path]
    efficiency, losses, tilt_tolerances, curves = assess(potential, demand, best, report)

    flags = {}
    if efficiency < least:
        flags["infeasible"] = (
            f"the demand cannot be met: at best {efficiency:.1%} of the beam is deflected so, where "
            f"{least:.0%} is asked"
        )
    elif not found.settled:
        flags["not_converged"] = "the search stopped short of an optimum"

    def to_first_order(other: Potential) -> jax.Array:
        parts = jax.tree.map(lambda value, slope: (value * slope).sum(), other, found.by_potential)
        return jax.tree.reduce(lambda total, part: total + part, parts)

    comparable = quick is not None and demand.window[0] <= -1
    even = Crystal(potential, best.radius, best.length)
    return DesignResult(
        radius=float(best.radius),
        length=float(best.length),
        incidence=float(best.tilts[0]),
        incidences=best.tilts.tolist(),
        efficiency=efficiency,
        efficiency_error=fit.propagate(to_first_order) if fit else None,
        converged=not flags,
        feasible=efficiency >= least,
        reachable=None,
        flags=flags,
        objective=efficiency,
        constraints=[],
        losses=plain(losses),
        active_bounds=active_bounds(np.array(path[-1]), limits, float(critical_angle(even, beam))),
        tolerances=plain(dict(zip(parameter_names(crystals), found.tolerances + tilt_tolerances, strict=True))),
        criteria=plain(criteria(even, beam)._asdict()),
        evaluations=found.evaluations,
        path=plain(path),
        potential=to_record(potential),
        beam=plain({"momentum": beam.momentum, "particle": beam.particle, "divergence": beam.divergence}),
        options={},
        version=__version__,
        quick_efficiency=efficiency_at(quick.quick_model(), np.array(path[-1])) if quick and comparable else None,
        curvature_shape=plain(best.shape),
        curves=plain(curves),
        _task=quick._task if quick else None,
    )
