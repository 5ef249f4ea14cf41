"""`design`: the crystal to order for a beam and a deflection."""

import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from vrjax.beam import Beam
from vrjax.core.minimise import Coordinates
from vrjax.core.pytree import ANGLE, ANGULAR_WIDTH, LENGTH, POSITIVE, UNIT_INTERVAL, whole_number
from vrjax.crystal import Crystal, critical_angle, critical_radius, require_single
from vrjax.designing.result import DesignResult
from vrjax.designing.search import Goal, Optimum, Task, efficiency_at, search
from vrjax.errors import InputError
from vrjax.fitting.result import FitResult
from vrjax.io.files import PathLike, plain
from vrjax.potentials.base import Potential
from vrjax.potentials.catalogue import to_record
from vrjax.reflection.criteria import criteria
from vrjax.scattering.efficiency import MOST_CRYSTALS, Losses
from vrjax.text.quantities import show
from vrjax.text.setting import setting_of
from vrjax.units import mm, um
from vrjax.version import __version__

# From a bent membrane to a long strip. docs/design.md gives the reasons.
DEFAULT_BOUNDS = {"radius": (0.02, 500.0), "length": (30 * um, 50 * mm), "incidence": (-math.inf, math.inf)}
_TOLERATED_LOSS = 0.01
_MOST_STARTS = 256
_INCIDENCE_SCALE = 10  # beam widths. The efficiency changes about as much over this as over a factor e in R or L
_MOST_PER_CRYSTAL = 2.5  # θ_c: no reflection is larger, scattering included
_ON_BOUND = 1e-4  # in the search's scaled coordinates
_START_RADII = (5, 80)  # in R_c
_START_BEND = 4  # θ_c: one for each edge of the acceptance, and two between them
_TYPICAL_REFLECTION = {True: 1.3, False: 0.7}  # in θ_c, by whether the charge is positive
_HALVINGS = 9  # of the cut, which finds the reachable one to 0.2%
_TOLERANCE_SCALE = 30  # θ_c of incidence count as a factor e in R or L
Bounds = Mapping[str, tuple[float | None, float | None]]


def design(
    potential: Potential | FitResult | PathLike,
    beam: Beam,
    beyond: float,
    *,
    crystals: int = 1,
    alignment_error: float = 0.0,
    bounds: Bounds | None = None,
    least_efficiency: float | None = None,
    objective: Goal | None = None,
    constraints: Iterable[Goal] = (),
    starts: int = 4,
) -> DesignResult:
    """Maximise `efficiency` over radius, length and incidence with optax L-BFGS, in float64.

    Args:
        potential: a potential, or a fit result or its file, whose errors then carry through to the efficiency.
        beyond: the deflection to exceed, in radians, as a positive number.
        crystals: how many like crystals stand in a row. Each has its own tilt.
        alignment_error: the rms error of each tilt.
        bounds: (low, high) for "radius", "length" or "incidence". None keeps the default, and equal ends fix it.
        least_efficiency: below this the demand counts as not met. The default is 1/2, or 0 with an `objective`.
        objective: a differentiable function of (crystal, beam, incidence) to maximise instead.
        constraints: functions of the same arguments that must be zero or more.
        starts: how many searches run side by side.
    """
    fit = FitResult.load(potential) if isinstance(potential, str | os.PathLike) else potential
    potential = fit.trusted().potential if isinstance(fit, FitResult) else fit
    require_single(Crystal(potential, 1.0), beam, "design")
    crystals, starts = whole_number("crystals", crystals, MOST_CRYSTALS), whole_number("starts", starts, _MOST_STARTS)
    least = UNIT_INTERVAL.check(
        "least_efficiency", (0.0 if objective else 0.5) if least_efficiency is None else least_efficiency
    )
    beyond, alignment_error = (
        ANGULAR_WIDTH.check("beyond", beyond),
        ANGULAR_WIDTH.check("alignment_error", alignment_error),
    )
    limits = _settle_bounds(bounds or {})
    names = ["radius", "length", *(["incidence"] if crystals == 1 else [f"incidence_{i + 1}" for i in range(crystals)])]

    with jax.enable_x64(True):
        theta_c = float(critical_angle(Crystal(potential, 1.0), beam))
        ends = [limits["radius"], limits["length"], *[limits["incidence"]] * crystals]
        size = _INCIDENCE_SCALE * (theta_c + float(beam.divergence))
        coordinates = Coordinates.of([True, True] + [False] * crystals, [1.0, 1.0] + [size] * crystals, ends)
        centred = limits["incidence"] == DEFAULT_BOUNDS["incidence"]
        task = Task(potential, beam, beyond, alignment_error, coordinates, centred, objective, tuple(constraints))
        points = _starting_points(task, theta_c, crystals, starts)
        best = search(task, points)
        if not np.isfinite(best.goals).all():
            raise InputError("the objective or a constraint is not finite at any start")
        reachable = None
        if efficiency_at(task, best.values) < least and best.satisfied:
            reachable = _reachable(task, points, least, _MOST_PER_CRYSTAL * crystals * theta_c)

        radius, length, *incidences = best.values.tolist()
        efficiency, flags = efficiency_at(task, best.values), _flags(task, best, least, reachable)
        at_low, at_high = coordinates.at_bounds(best.values, _ON_BOUND)
        active = {
            name: "fixed" if low and high else "lower" if low else "upper"
            for name, low, high in zip(names, at_low, at_high, strict=True)
            if low or high
        }
        return DesignResult(
            radius=radius,
            length=length,
            incidence=incidences[0],
            incidences=incidences,
            efficiency=efficiency,
            efficiency_error=fit.propagate(lambda each: _efficiency_for(task, best, each))
            if isinstance(fit, FitResult)
            else None,
            converged=best.settled and best.satisfied and efficiency >= least,
            feasible=best.satisfied and efficiency >= least,
            reachable=reachable,
            flags=flags,
            objective=float(best.goals[0]),
            constraints=best.goals[1:].tolist(),
            losses=_budget(task, best.values),
            active_bounds=active,
            tolerances=plain({name: _tolerance(task, best.values, index, theta_c) for index, name in enumerate(names)}),
            criteria=plain(criteria(Crystal(potential, radius, length), beam)._asdict()),
            evaluations=best.evaluations,
            path=best.path.tolist(),
            potential=to_record(potential),
            beam=plain({"momentum": beam.momentum, "particle": beam.particle, "divergence": beam.divergence}),
            options=plain(
                {
                    "beyond": beyond,
                    "alignment_error": alignment_error,
                    "bounds": limits,
                    "least_efficiency": least,
                    "starts": starts,
                    "setting": {"defaults": setting_of(potential, beam)["defaults"]}
                    | (fit.origin() if isinstance(fit, FitResult) else {}),
                }
            ),
            version=__version__,
            _task=task,
        )


def _efficiency_for(task: Task, best: Optimum, potential: Potential) -> Any:
    return task.replace(potential=potential).deflections(best.values, Losses()).efficiency()


def _settle_bounds(bounds: Bounds) -> dict[str, tuple[float, float]]:
    limits = dict(DEFAULT_BOUNDS)
    for name, given in bounds.items():
        if name not in limits:
            raise InputError(f"bounds apply to radius, length and incidence, not {name!r}")
        allowed = {"incidence": ANGLE, "length": LENGTH, "radius": POSITIVE}[name]
        low, high = (
            usual if end is None else allowed.check(f"a bound on {name}", end)
            for usual, end in zip(limits[name], given, strict=True)
        )
        if low > high:
            raise InputError(f"the bounds on {name} leave it no room: from {show(name, low)} to {show(name, high)}")
        limits[name] = low, high
    return limits


def _starting_points(task: Task, theta_c: float, crystals: int, count: int) -> np.ndarray:
    """Radii over `_START_RADII`, each with the length that holds the beam and the tilts that follow it."""
    coordinates, r_c = task.coordinates, float(critical_radius(Crystal(task.potential, 1.0), task.beam))
    least, most = _START_RADII
    radii = np.clip(
        r_c * least * (most / least) ** ((np.arange(count) + 0.5) / count),
        *np.exp([coordinates.low[0], coordinates.high[0]]),
    )
    # Starts take turns to hold two and three rms of the beam on either side.
    bends = _START_BEND * theta_c * crystals**0.25 + 2 * math.hypot(task.beam.divergence, task.alignment_error) * (
        2 + np.arange(count) % 2
    )
    turned = np.arange(crystals) * theta_c * _TYPICAL_REFLECTION[task.beam.charge > 0]
    incidences = turned[None] + (0 if task.centred else 0.5) * bends[:, None]
    return np.array(
        [coordinates.locate(each, margin=1e-2) for each in np.column_stack([radii, radii * bends, incidences])]
    )


def _reachable(task: Task, points: np.ndarray, least: float, first_try: float) -> dict[str, float] | None:
    """The largest cut that `least` of the beam can pass, by bisection."""
    low, high, found = 0.0, min(float(task.beyond), first_try), None
    for _ in range(_HALVINGS):
        easier = task.replace(beyond=(low + high) / 2)
        best = search(easier, points)
        if (efficiency := efficiency_at(easier, best.values)) >= least and best.satisfied:
            low, found = (
                easier.beyond,
                {"beyond": easier.beyond, "efficiency": efficiency, "radius": best.values[0], "length": best.values[1]},
            )
        else:
            high = easier.beyond
    return plain(found)


def _flags(task: Task, best: Optimum, least: float, reachable: dict[str, float] | None) -> dict[str, str]:
    flags, crystals = {}, best.values.size - 2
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
    elif not best.settled:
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
