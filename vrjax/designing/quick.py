"""A design on the quick efficiency."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from vrjax.beam import Beam
from vrjax.core.minimise import Coordinates
from vrjax.crystal import Crystal, critical_angle, critical_radius
from vrjax.designing.result import DesignResult, active_bounds, parameter_names
from vrjax.designing.search import Goal, Optimum, Task, efficiency_at, search, starting_designs
from vrjax.errors import InputError
from vrjax.fitting.result import FitResult
from vrjax.io.files import plain
from vrjax.potentials.base import Potential
from vrjax.potentials.catalogue import to_record
from vrjax.reflection.criteria import criteria
from vrjax.scattering.efficiency import Losses
from vrjax.text.quantities import show
from vrjax.version import __version__

_TOLERATED_LOSS = 0.01
_INCIDENCE_SCALE = 10  # beam widths. The efficiency changes about as much over this as over a factor e in R or L
_MOST_PER_CRYSTAL = 2.5  # θ_c: no reflection is larger, scattering included
_HALVINGS = 9  # of the cut, which finds the reachable one to 0.2%
_TOLERANCE_SCALE = 30  # θ_c of incidence count as a factor e in R or L


def quick_design(
    potential: Potential,
    fit: FitResult | None,
    beam: Beam,
    beyond: float,
    crystals: int,
    alignment_error: float,
    limits: dict[str, tuple[float, float]],
    least: float,
    starts: int,
    objective: Goal | None = None,
    constraints: Iterable[Goal] = (),
) -> DesignResult:
    """The arguments are `design`'s, once they are checked."""
    names = parameter_names(crystals)
    theta_c = float(critical_angle(Crystal(potential, 1.0), beam))
    ends = [limits["radius"], limits["length"], *[limits["incidence"]] * crystals]
    size = _INCIDENCE_SCALE * (theta_c + float(beam.divergence))
    coordinates = Coordinates.of([True, True] + [False] * crystals, [1.0, 1.0] + [size] * crystals, ends)
    centred = not np.isfinite(limits["incidence"]).any()
    task = Task(potential, beam, beyond, alignment_error, coordinates, centred, objective, tuple(constraints))
    points = _starting_points(task, theta_c, crystals, starts)
    best = search(task, points)
    if not np.isfinite(best.goals).all():
        raise InputError("the objective or a constraint is not finite at any start")
    reachable = None
    if efficiency_at(task, best.values) < least and best.satisfied:
        reachable = _reachable(task, points, least, _MOST_PER_CRYSTAL * crystals * theta_c)

    radius, length, *incidences = best.values.tolist()
    efficiency = efficiency_at(task, best.values)
    flags = _flags(task, best, least, reachable)
    return DesignResult(
        radius=radius,
        length=length,
        incidence=incidences[0],
        incidences=incidences,
        efficiency=efficiency,
        efficiency_error=fit.propagate(lambda each: _efficiency_for(task, best, each))
        if isinstance(fit, FitResult)
        else None,
        converged=best.converged and best.satisfied and efficiency >= least,
        feasible=best.satisfied and efficiency >= least,
        reachable=reachable,
        flags=flags,
        objective=float(best.goals[0]),
        constraints=best.goals[1:].tolist(),
        losses=_budget(task, best.values),
        active_bounds=active_bounds(best.values, limits, size),
        tolerances=plain({name: _tolerance(task, best.values, index, theta_c) for index, name in enumerate(names)}),
        criteria=plain(criteria(Crystal(potential, radius, length), beam)._asdict()),
        evaluations=best.evaluations,
        path=best.path.tolist(),
        potential=to_record(potential),
        beam=plain({"momentum": beam.momentum, "particle": beam.particle, "divergence": beam.divergence}),
        options={},
        version=__version__,
        _task=task,
    )


def _efficiency_for(task: Task, best: Optimum, potential: Potential) -> Any:
    return task.replace(potential=potential).deflections(best.values, Losses()).efficiency()


def _starting_points(task: Task, theta_c: float, crystals: int, count: int) -> np.ndarray:
    """Radii, each with the length that holds the beam and the tilts that follow it."""
    coordinates = task.coordinates
    r_c = float(critical_radius(Crystal(task.potential, 1.0), task.beam))
    width = math.hypot(task.beam.divergence, task.alignment_error)
    radii, bends, turned = starting_designs(theta_c, r_c, width, task.beam, crystals, count)
    radii = np.clip(radii, *np.exp([coordinates.low[0], coordinates.high[0]]))
    incidences = turned[None] + (0 if task.centred else 0.5) * bends[:, None]
    return np.array(
        [coordinates.locate(each, margin=1e-2) for each in np.column_stack([radii, radii * bends, incidences])]
    )


def _reachable(task: Task, points: np.ndarray, least: float, first_try: float) -> dict[str, float] | None:
    """The largest cut that `least` of the beam can pass, by bisection."""
    low = 0.0
    high = min(float(task.beyond), first_try)
    found = None
    for _ in range(_HALVINGS):
        easier = task.replace(beyond=(low + high) / 2)
        best = search(easier, points)
        if (efficiency := efficiency_at(easier, best.values)) >= least and best.satisfied:
            low = easier.beyond
            found = {
                "beyond": easier.beyond,
                "efficiency": efficiency,
                "radius": best.values[0],
                "length": best.values[1],
            }
        else:
            high = easier.beyond
    return plain(found)


def _flags(task: Task, best: Optimum, least: float, reachable: dict[str, float] | None) -> dict[str, str]:
    flags = {}
    crystals = best.values.size - 2
    if not best.satisfied:
        flags["constraints"] = "no design within the bounds meets every constraint"
    elif (efficiency := efficiency_at(task, best.values)) < least:
        flags["infeasible"] = (
            f"the demand cannot be met: at best {efficiency:.1%} of the beam goes beyond "
            f"{show('beyond', task.beyond)}, where {least:.0%} is asked. "
        ) + (
            f"That share can be taken beyond {show('beyond', reachable['beyond'])}, so the demand needs about "
            f"{math.ceil(crystals * task.beyond / reachable['beyond'])} crystals in a row, or more"
            if reachable
            else "No cut is passed by that share within these bounds"
        )
    elif not best.converged:
        flags["not_converged"] = "the search stopped short of an optimum"
    return flags


def _budget(task: Task, values: np.ndarray) -> dict[str, float]:
    """What each loss costs when added to those before it. With the efficiency they sum to 1."""
    steps = [efficiency_at(task, values, Losses(*[1.0] * count, *[0.0] * (4 - count))) for count in range(5)]
    return dict(zip(("profile", *Losses._fields), (-np.diff([1.0, *steps])).tolist(), strict=True))


def _tolerance(task: Task, values: np.ndarray, index: int, theta_c: float) -> list[float]:
    """How far one parameter can move down and up, with the others held, before a point of efficiency is lost."""
    from scipy.optimize import brentq

    floor = efficiency_at(task, values) - _TOLERATED_LOSS

    def moved(amount: float) -> float:
        return values[index] * math.exp(amount) if index < 2 else values[index] + _TOLERANCE_SCALE * theta_c * amount

    def margin(amount: float) -> float:
        return efficiency_at(task, np.where(np.arange(values.size) == index, moved(amount), values)) - floor

    def end(direction: float) -> float:
        amounts = direction * np.append(0, np.geomspace(0.01, 10, 11))
        lost = next((i for i, amount in enumerate(amounts) if margin(amount) < 0), None)
        return (
            direction * math.inf
            if lost is None
            else moved(brentq(margin, *amounts[lost - 1 : lost + 1], rtol=1e-5)) - values[index]
        )

    return [end(-1.0), end(1.0)]
