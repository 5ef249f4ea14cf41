"""From an optimum to a result: what the design loses and tolerates."""

import math
from typing import Any, NamedTuple

import numpy as np

from vrjax.beam import Beam
from vrjax.core.compiling import solver_jit
from vrjax.core.devices import meanwhile, on_every_core
from vrjax.core.pytree import Real
from vrjax.crystal import Crystal
from vrjax.designing.demand import Design, Trials, survey
from vrjax.designing.job import PERCENT, Job, design_at, efficiency
from vrjax.designing.result import DesignResult, parameter_names
from vrjax.designing.scattering import Found, search
from vrjax.designing.search import TYPICAL_REFLECTION
from vrjax.fitting.result import FitResult
from vrjax.io.files import plain
from vrjax.potentials.catalogue import to_record
from vrjax.reflection.criteria import criteria
from vrjax.text.quantities import show
from vrjax.transport.averaged.grid import OrbitGrid
from vrjax.transport.averaged.limits import warn_if_too_short
from vrjax.transport.kernels import Effects
from vrjax.transport.profile import exit_distribution
from vrjax.version import __version__

_CURVE_BINS = 240
_TRIES, _PRECISION = 7, 0.1  # for a tolerance, and the share of a point to which it is found


def _tolerance(job: Job, found: Found, top: float, index: int, sign: int) -> float:
    """How far one value can move before a point is lost, by Newton's method on the loss as a power of the move."""
    point = found.optimum.point
    if sign < 0 and index >= job.demand.crystals + 2:
        return -math.inf  # a narrower beam loses nothing
    furthest = 10.0 if index < 2 else math.exp(point[1] - point[0]) + 4 * (job.theta_c + job.demand.width)
    move = job.steps(point)[index >= 2]
    low = 0.0
    high = estimate = math.inf
    for _ in range(_TRIES):
        value, gradient = job.evaluate(point + sign * move * (np.arange(point.size) == index), found.grid)
        lost = (top - value) / PERCENT
        if lost < 1 and move >= furthest:
            return sign * math.inf
        low, high = (move, high) if lost < 1 else (low, move)
        if np.isfinite(lost):  # beyond the grid, the last estimate stands
            power = np.clip(-sign * gradient[index] * move / (lost * PERCENT), 0.5, 20) if lost > 1e-3 else 1.0
            estimate = min(move * float(np.clip(max(lost, 1e-9) ** (-1 / power), 0.2, 2.5)), furthest)
        if abs(lost - 1) < _PRECISION:
            break
        move = estimate if low < estimate < high else (low + high) / 2
    return (
        math.exp(point[index]) * math.expm1(sign * estimate) if index < 2 and estimate < math.inf else sign * estimate
    )


@solver_jit
def _whole_beam(crystal: Crystal, beam: Beam, tilt: Real, edges: Real, absorption: Real, grid: OrbitGrid) -> Real:
    return exit_distribution(crystal, beam, tilt, grid, Effects(absorption=absorption)).below(edges)


class _Surveys(NamedTuple):
    offsets: np.ndarray  # of the tilts, in each trial but the last, which is a perfectly aligned pencil beam
    asked: np.ndarray  # the window's ends, two cuts between the losses, infinity, and then the figure's edges
    absorbing: np.ndarray  # (trials, asked): the share below each
    lossless: np.ndarray  # the same without nuclear absorption


def _surveys(job: Job, best: Design, grid: OrbitGrid) -> _Surveys:
    demand = job.demand
    theta_c = job.theta_c
    bend = best.length / best.radius
    low, high = demand.window
    carried = 2 * theta_c
    furthest = demand.width + (theta_c if demand.is_channeling else bend / 2)
    offsets = np.linspace(-furthest, furthest, 41 if demand.crystals == 1 else 9)
    last = bend * (demand.crystals if demand.is_channeling else 0.6) + 3 * theta_c
    edges = np.linspace(-(2 * demand.crystals + 3) * theta_c, last, _CURVE_BINS + 1)
    cuts = [min(carried, low / 2), max(low - carried, low / 2)] if demand.is_channeling else [high + carried, 1.0]
    asked = np.concatenate([[low, high, *cuts, 1.0], edges])
    trials = Trials(best.tilts + np.append(offsets, 0.0)[:, None], np.append(np.ones(offsets.size), 0.0))
    kept_edges = asked - (1 - grid.kept_share) * bend
    found = (np.array(survey(best, job.potential, demand, grid, each, trials, kept_edges)) for each in (1.0, 0.0))
    return _Surveys(offsets, asked, *found)


def _budget(job: Job, best: Design, grid: OrbitGrid) -> tuple[dict[str, float], float, dict[str, np.ndarray]]:
    """The losses, the share that nuclei absorb, and the curves for the figure."""
    demand = job.demand
    warn_if_too_short(demand.needs(job.potential, [best]).scales)
    offsets, asked, absorbing, lossless = _surveys(job, best, grid)
    middle = offsets.size // 2
    if grid.forgotten:  # the search's grid holds only what leaves near the window
        crystal = best.crystal(job.potential)
        beams = [demand.beam.replace(divergence=each) for each in (demand.width, 0.0)]
        whole_grid = OrbitGrid.covering(crystal, beams[0], best.tilts[0])
        for row, beam, absorption in zip((absorbing[middle], lossless[-1]), beams, (1.0, 0.0), strict=True):
            row[2:] = _whole_beam(crystal, beam, best.tilts[0], asked[2:], absorption, whole_grid)
    ideal, whole, share = (each[1] - each[0] for each in (lossless[-1], lossless[middle], absorbing[middle]))
    not_carried = lossless[-1, 2] if demand.is_channeling else 0.0
    in_between = lossless[-1, 3] - lossless[-1, 2]
    losses = {
        "profile": 0.0,
        "scattering": 1 - ideal - in_between - not_carried,
        "acceptance": ideal - whole + not_carried,
        "capture": in_between,
        "nuclear": whole - share,
    }
    curves = {
        "edges": asked[5:],
        "shares": np.maximum(np.diff(absorbing[middle, 5:]), 0),
        "offsets": offsets,
        "efficiencies": absorbing[:-1, 1] - absorbing[:-1, 0],
    }
    return losses, 1 - absorbing[middle, 4], curves


def _reachable(job: Job, least: float) -> dict[str, float] | None:
    """A cut that `least` of the beam does pass, in the best crystal for the cut of a typical reflection."""
    demand = job.demand
    typical = TYPICAL_REFLECTION[demand.beam.charge > 0] * demand.crystals * job.theta_c
    easier = job._replace(demand=demand.replace(window=np.array([-1, max(demand.window[1], -typical)])))
    found = search(easier, False, lambda _: None)
    best = design_at(found.optimum.point, demand)
    offsets, asked, absorbing, _ = _surveys(easier, best, found.grid)
    edges, below = asked[5:], absorbing[offsets.size // 2, 5:]
    if found.optimum.violation or not (are_met := (below >= least) & (edges < 0)).any():
        return None
    at = are_met.argmax()
    return plain({"beyond": -edges[at], "efficiency": below[at], "radius": best.radius, "length": best.length})


def _flags(job: Job, found: Found, share: float, least: float, reachable: dict[str, float] | None) -> dict[str, str]:
    if found.optimum.violation:
        return {"constraints": "no design within the bounds meets every constraint"}
    if share >= least:
        is_optimum = found.optimum.converged and (job.objective or share > 1e-4)
        return {} if is_optimum else {"not_converged": "the search stopped short of an optimum"}
    reason = f"the demand cannot be met: at best {share:.1%} of the beam is deflected so, where {least:.0%} is asked"
    if reachable:
        count = math.ceil(-job.demand.crystals * job.demand.window[1] / reachable["beyond"])
        reason += f". That share can be taken beyond {show('beyond', reachable['beyond'])}, so the demand needs about "
        reason += f"{count} crystals in a row, or more"
    return {"infeasible": reason}


def _outcome(job: Job, best: Design, grid: OrbitGrid, resolved: float | None) -> dict[str, Any]:
    """The efficiency, its losses and the figure's curves."""
    losses, absorbed, curves = _budget(job, best, grid)
    averaged = 1 - sum(losses.values())
    share = float(np.clip(averaged if resolved is None else resolved, 0, 1))
    # The correction is shared among the losses that the two models differ on.
    factor = (1 - share - losses["nuclear"]) / max(1 - averaged - losses["nuclear"], 1e-9)
    losses = {name: each * (1 if name == "nuclear" else factor) for name, each in losses.items()}
    curves["efficiencies"] += share - averaged
    about = {
        "model": "averaged" if resolved is None else "resolved",
        "correction": share - averaged,
        "absorbed": absorbed if absorbed > 1e-9 else 0.0,
    }
    return {"efficiency": share, "losses": losses, "curves": curves, "options": {"solver": about}}


def summarise(job: Job, found: Found, fit: FitResult | None, least: float) -> DesignResult:
    optimum = found.optimum
    demand = job.demand
    best = design_at(optimum.point, demand)
    names = parameter_names(demand.crystals)
    ends = np.array([job.limits[name.partition("_")[0]] for name in names])
    path = np.clip([[*np.exp(each[:2]), *each[2 : len(names)]] for each in optimum.path], *ends.T)
    pending = meanwhile(_outcome, job, best, found.grid, found.resolved)
    top = job.evaluate(optimum.point, found.grid)[0]
    varied = [*names, "divergence", "blur"]
    tolerances = on_every_core(lambda i: [_tolerance(job, found, top, i, sign) for sign in (-1, 1)], range(len(varied)))
    fields: dict[str, Any] = {"tolerances": dict(zip(varied, tolerances, strict=True)), "options": {}}
    fields |= pending.result()
    share = fields["efficiency"]
    is_too_far = share < least and demand.window[0] <= -1 and not (optimum.violation or job.objective)
    reachable = _reachable(job, least) if is_too_far else None
    flags = _flags(job, found, share, least, reachable)
    radius, length, *incidences = path[-1].tolist()
    on_bounds = np.isclose(path[-1][:, None], ends, rtol=1e-9, atol=0) @ [1, 2]
    return DesignResult(
        **plain(fields),
        radius=radius,
        length=length,
        incidence=incidences[0],
        incidences=incidences,
        efficiency_error=fit.propagate(lambda each: efficiency(optimum.point, each, demand, found.grid))
        if fit
        else None,
        converged=not flags,
        feasible=not flags.keys() & {"constraints", "infeasible"},
        reachable=reachable,
        flags=flags,
        objective=float(optimum.goals[0]) if job.objective else share,
        constraints=optimum.goals[1:].tolist(),
        active_bounds={name: ("lower", "upper", "fixed")[i - 1] for name, i in zip(names, on_bounds, strict=True) if i},
        criteria=plain(criteria(best._replace(shape=None).crystal(job.potential), demand.beam)._asdict()),
        evaluations=optimum.evaluations,
        path=path.tolist(),
        potential=to_record(job.potential),
        beam=plain({name: getattr(demand.beam, name) for name in ("momentum", "particle", "divergence")}),
        version=__version__,
        curvature_shape=plain(best.shape),
        _potential=job.potential,
    )
