"""What a design with scattering loses and tolerates, by the averaged model."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from vrjax.core.devices import meanwhile, on_every_core
from vrjax.designing.demand import Design, Trials, survey
from vrjax.designing.full import POINT, Found, Job
from vrjax.designing.result import DesignResult, active_bounds, parameter_names
from vrjax.designing.search import Task, efficiency_at
from vrjax.fitting.result import FitResult
from vrjax.io.files import plain
from vrjax.potentials.base import Potential
from vrjax.potentials.catalogue import to_record
from vrjax.reflection.criteria import criteria
from vrjax.transport.averaged.grid import OrbitGrid
from vrjax.transport.methods import warn_if_too_short
from vrjax.version import __version__

_CURVE_BINS = 240
_MOST_TRIES = 7  # for one tolerance


def _costs_a_point(loss_and_slope: Callable[[float], tuple[float, float]], move: float, furthest: float) -> float:
    """The size of a move, by Newton's method on the loss as a power of it. Infinite if it is beyond `furthest`."""
    found = math.inf
    for _ in range(_MOST_TRIES):
        lost, slope = loss_and_slope(move)
        if not np.isfinite(lost):  # beyond the grid, so the last estimate stands
            if np.isfinite(found):
                break
            move /= 2
            continue
        if lost < POINT and move >= furthest:
            return math.inf
        power = np.clip(slope * move / lost, 1, 4) if lost > 1e-3 * POINT else 1.0
        found = move = min(move * float(np.clip((POINT / max(lost, 1e-9)) ** (1 / power), 0.2, 2.5)), furthest)
        if abs(lost / POINT - 1) < 0.1:
            break
    return found


def _tolerances(job: Job, found: Found, top: float) -> dict[str, list[float]]:
    """How far each value can move down and up, alone, before a point is lost. A narrower beam loses nothing."""
    best = found.best
    demand = job.demand
    (bend_step, tilt_step) = job.steps(found.best)

    def of_size(name: str, sign: int) -> float:
        def at(move: float) -> tuple[float, float]:
            size = getattr(best, name) * math.exp(sign * move)
            value, (by_design, *_) = job.evaluate(best._replace(**{name: size}), found.grid)
            return top - value, -sign * size * getattr(by_design, name)

        move = _costs_a_point(at, bend_step, 3.0)
        return sign * math.inf if math.isinf(move) else getattr(best, name) * math.expm1(sign * move)

    def of_tilt(index: int, sign: int) -> float:
        def at(move: float) -> tuple[float, float]:
            tilts = best.tilts + sign * move * (np.arange(job.crystals) == index)
            value, (by_design, *_) = job.evaluate(best._replace(tilts=tilts), found.grid)
            return top - value, -sign * by_design.tilts[index]

        return sign * _costs_a_point(at, tilt_step, best.length / best.radius + 4 * (job.theta_c + demand.width))

    def of_width(name: str, sign: int) -> float:
        def at(move: float) -> tuple[float, float]:
            wider = demand.replace(blur=demand.blur + move)
            if name == "divergence":
                wider = demand.replace(beam=demand.beam.replace(divergence=demand.beam.divergence + move))
            value, (*_, by_demand) = job.evaluate(best, found.grid, wider)
            return top - value, -(by_demand.blur if name == "blur" else by_demand.beam.divergence)

        return _costs_a_point(at, tilt_step, 4 * (job.theta_c + demand.width)) if sign > 0 else -math.inf

    kinds: list[Any] = [(of_size, "radius"), (of_size, "length"), *((of_tilt, i) for i in range(job.crystals))]
    kinds += [(of_width, "divergence"), (of_width, "blur")]
    pairs = on_every_core(lambda kind: [kind[0](kind[1], sign) for sign in (-1, 1)], kinds)
    return dict(zip([*parameter_names(job.crystals), "divergence", "blur"], pairs, strict=True))


def _budget(job: Job, best: Design) -> tuple[dict[str, float], float, dict[str, np.ndarray]]:
    """The losses, the share that nuclei absorb, and the curves for the figure."""
    demand = job.demand
    theta_c = job.theta_c
    bend = best.length / best.radius
    (low, high) = demand.window
    carried = 2 * theta_c
    is_channeling = demand.is_channeling
    furthest = demand.width + (theta_c if is_channeling else bend / 2)
    offsets = np.linspace(-furthest, furthest, 41 if job.crystals == 1 else 9)
    needs = demand.needs(job.potential, [best._replace(tilts=best.tilts + each) for each in offsets[[0, -1]]])
    warn_if_too_short(needs.scales)
    grid = OrbitGrid.meeting(needs if needs.scales.bend.max() > 60 else needs.rounded_up(2.0))
    last = bend * (job.crystals if is_channeling else 0.6) + 3 * theta_c
    edges = np.linspace(-(2 * job.crystals + 3) * theta_c, last, _CURVE_BINS + 1)
    cuts = [min(carried, low / 2), max(low - carried, low / 2)] if is_channeling else [high + carried, 1.0]
    # The last trial is a perfectly aligned pencil beam, whose losses are split by where it ends up.
    trials = Trials(best.tilts + np.append(offsets, 0.0)[:, None], np.append(np.ones(offsets.size), 0.0))
    arguments = jax.tree.map(np.asarray, best), job.potential, demand, grid
    asked = np.concatenate([[low, high, *cuts, 1.0], edges])
    absorbing, lossless = (np.asarray(survey(*arguments, absorption, trials, asked)) for absorption in (1.0, 0.0))
    middle = offsets.size // 2
    ideal, whole, efficiency = (each[1] - each[0] for each in (lossless[-1], lossless[middle], absorbing[middle]))
    not_carried = lossless[-1, 2] if is_channeling else 0.0
    in_between = lossless[-1, 3] - lossless[-1, 2]
    losses = {
        "profile": 0.0,
        "scattering": 1 - ideal - in_between - not_carried,
        "acceptance": ideal - whole + not_carried,
        "capture": in_between,
        "nuclear": whole - efficiency,
    }
    curves = {
        "edges": edges,
        "shares": np.maximum(np.diff(absorbing[middle, 5:]), 0),
        "offsets": offsets,
        "efficiencies": absorbing[:-1, 1] - absorbing[:-1, 0],
    }
    return losses, 1 - absorbing[middle, 4], curves


def _flags(job: Job, found: Found, efficiency: float, least: float) -> dict[str, str]:
    flags = {}
    if not found.optimum.satisfied:
        flags["constraints"] = "no design within the bounds meets every constraint"
    elif not efficiency >= least:
        flags["infeasible"] = (
            f"the demand cannot be met: at best {efficiency:.1%} of the beam is deflected so, "
            f"where {least:.0%} is asked"
        )
    if not (found.optimum.converged and (job.objective or efficiency > 1e-4)):
        flags["not_converged"] = "the search stopped short of an optimum"
    return flags


def full_result(job: Job, found: Found, fit: FitResult | None, least: float, quick: Task | None) -> DesignResult:
    """`quick` is the quick efficiency of the same demand, if it knows that."""
    best = found.best
    beam = job.demand.beam
    potential = job.potential
    pending = meanwhile(_budget, job, best)
    averaged, (_, by_potential, _) = job.evaluate(best, found.grid)
    tolerances = _tolerances(job, found, averaged)
    values = np.array([best.radius, best.length, *best.tilts])
    quick_efficiency = efficiency_at(quick, values) if quick else None
    losses, absorbed, curves = pending.result()
    on_whole_grid = 1 - sum(losses.values())
    efficiency = float(np.clip(on_whole_grid if found.resolved is None else found.resolved, 0, 1))
    # The correction is shared among the losses that the two models differ on.
    factor = (1 - efficiency - losses["nuclear"]) / max(1 - on_whole_grid - losses["nuclear"], 1e-9)
    losses = {name: share * (1 if name == "nuclear" else factor) for name, share in losses.items()}
    curves["efficiencies"] = curves["efficiencies"] + efficiency - on_whole_grid
    flags = _flags(job, found, efficiency, least)

    def to_first_order(other: Potential) -> jax.Array:
        parts = jax.tree.map(lambda value, slope: (value * slope).sum(), other, by_potential)
        return jax.tree.reduce(lambda total, part: total + part, parts)

    stated_by = "averaged" if found.resolved is None else "resolved"
    about = {"model": stated_by, "correction": efficiency - on_whole_grid, "absorbed": absorbed}
    return DesignResult(
        radius=float(best.radius),
        length=float(best.length),
        incidence=float(best.tilts[0]),
        incidences=best.tilts.tolist(),
        efficiency=efficiency,
        efficiency_error=fit.propagate(to_first_order) if fit else None,
        converged=not flags,
        feasible=not flags.keys() & {"constraints", "infeasible"},
        reachable=None,
        flags=flags,
        objective=float(found.optimum.goals[0]) if job.objective else efficiency,
        constraints=found.optimum.goals[1:].tolist(),
        losses=plain(losses),
        active_bounds=active_bounds(values, job.limits, 100 * job.theta_c),
        tolerances=plain(tolerances),
        criteria=plain(criteria(best._replace(shape=None).crystal(potential), beam)._asdict()),
        evaluations=found.optimum.evaluations,
        path=plain([[each.radius, each.length, *each.tilts] for each in found.optimum.path] + [values]),
        potential=to_record(potential),
        beam=plain({"momentum": beam.momentum, "particle": beam.particle, "divergence": beam.divergence}),
        options={"solver": about},
        version=__version__,
        quick_efficiency=quick_efficiency,
        curvature_shape=plain(best.shape),
        curves=plain(curves),
        _task=quick,
        _potential=potential,
    )
