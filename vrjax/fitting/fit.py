"""`fit` and `cost_function`."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from vrjax.core.pytree import NON_NEGATIVE, SMALL
from vrjax.errors import InputError, warn_of_data
from vrjax.fitting.build_likelihood import CommonErrors, Problem, build_problem
from vrjax.fitting.build_result import summarise
from vrjax.fitting.callable_cost import CostFunction
from vrjax.fitting.costs import Cost, CostSum, GaussianConstraint, MeanAngleCost
from vrjax.fitting.likelihood import HistogramBlock
from vrjax.fitting.map_cost import MapCost
from vrjax.fitting.minimum import Inspection, refine, solve
from vrjax.fitting.parameters import Choices
from vrjax.fitting.result import FitResult
from vrjax.fitting.solved import SolvedBlock
from vrjax.fitting.solver_fit import search_with_solver
from vrjax.io.files import PathLike
from vrjax.io.measurement_tables import DATA_SETS
from vrjax.measured.measurements import Measurements
from vrjax.potentials.base import Potential
from vrjax.potentials.catalogue import model_name, to_record
from vrjax.text.progress import reporter
from vrjax.text.setting import Default

Data = Cost | Measurements | PathLike | Any
_STRENGTHS = ("depth", "max_force", "scale")


def fit(
    *data: Data,
    model: str | Potential = Default("parabolic"),
    spacing: float | None = None,
    free: Iterable[str] = (),
    fixed: Mapping[str, float | None] | Iterable[str] = (),
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    constraints: Mapping[str, tuple[float, float]] | None = None,
    radius_error: float = 0.0,
    common_offset: float = 0.0,
    common_scale: float = 0.0,
    scattering: bool = False,
    refinement: float = 1,
    progress: bool = False,
) -> FitResult:
    """Fit a potential to measurements with optax L-BFGS, in float64. All values are in base units.

    Args:
        data: costs, `Measurements`, or anything that `read_measurements` reads. The default is "ua9-si110".
        model: "parabolic", "moliere", "doyle-turner", or a potential to start from. With a map or with
            `scattering`, the default is Doyle–Turner's.
        spacing: the parabola's width d, which ties max_force to the depth.
        free: parameters to free beyond the default ones.
        fixed: parameters to hold, by name or with their values.
        start: where to start. The model's standard values are tried as well.
        bounds: (low, high) by name. None leaves an end open.
        constraints: Gaussian (value, error) by name.
        radius_error: a relative error on each radius that has none of its own.
        common_offset: a systematic error that shifts every mean angle alike, in radians.
        common_scale: a relative one that scales them all.
        scattering: whether to compare a table with the transport solver's peaks, and not with `mean_angle`.
        refinement: of the solver's grid.
        progress: whether to report the solver's rounds on standard error.

    Returns:
        The values, their errors and the quality of the fit.

    >>> round(fit().parameters["depth"].value, 2)
    19.68
    """
    options = {name: value for name, value in locals().items() if name != "data"}
    with jax.enable_x64(True):
        problem, starts, settled = _prepare(data, **options)
        likelihood = problem.likelihood
        if any(isinstance(block, SolvedBlock) for block in likelihood.blocks):
            named = {name for key in ("free", "fixed", "start", "bounds", "constraints") for name in settled[key]}
            best, has_settled = search_with_solver(problem, starts[0], named, set(settled["fixed"]), reporter(progress))
            return summarise(problem, _resolve_narrow_smearing(problem, best), settled, has_settled)
        located = [likelihood.coordinates.locate(each, margin=1e-3) for each in starts]
        # A stronger potential brings R_c below the radii, where the mean angle has a gradient.
        stronger = [
            np.where([each.name in _STRENGTHS for each in problem.free], factor, 1.0) * starts[-1]
            for factor in (4, 0.25, 30)
        ]
        best = solve(likelihood, located, [likelihood.coordinates.locate(each, margin=1e-3) for each in stronger])
        return summarise(problem, _resolve_narrow_smearing(problem, best), settled)


def cost_function(*data: Data, **options: Any) -> CostFunction:
    """The cost that `fit` would minimise, as a plain JAX function. It takes `fit`'s arguments.

    >>> cost = cost_function("ua9-si110")
    >>> cost.names, round(float(cost(19.68, 5.64e11)), 2)
    (['depth', 'max_force'], 0.9)
    """
    with jax.enable_x64(True):
        problem, starts, _ = _prepare(data, **((fit.__kwdefaults__ or {}) | options))
    _use_exact_profiles(problem)
    return CostFunction(problem, starts[0])


def _names(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _prepare(data: tuple[Any, ...], **options: Any) -> tuple[Problem, list[np.ndarray], dict[str, Any]]:
    """The problem, the values to start from, and the options as they are saved."""
    if unknown := options.keys() - (fit.__kwdefaults__ or {}).keys():
        raise TypeError(f"unexpected arguments: {', '.join(unknown)}")
    model, spacing, fixed = options["model"], options["spacing"], options["fixed"]
    items = [item for each in data or DATA_SETS[:1] for item in (each if isinstance(each, list | tuple) else [each])]
    terms = [term for item in items for term in (item if isinstance(item, Cost) else MeanAngleCost(item)).terms()]
    options.pop("progress")
    scattering, refinement = options["scattering"], options["refinement"]
    if scattering or any(isinstance(term, MapCost) for term in terms):
        model = "doyle-turner" if isinstance(model, Default) and spacing is None else model
    else:
        del options["scattering"], options["refinement"]
        if refinement != 1:
            warn_of_data("refinement is unused by a fit without the transport solver")
    model = model if isinstance(model, Potential) else model_name(model)
    options |= {name: dict(options[name] or {}) for name in ("start", "bounds", "constraints")}
    options |= {
        "model": to_record(model) if isinstance(model, Potential) else model,
        "free": _names(options["free"]),
        "fixed": dict(fixed) if isinstance(fixed, Mapping) else dict.fromkeys(_names(fixed)),
    }
    choices = Choices(options["free"], dict(options["fixed"]), dict(options["start"]), options["bounds"])
    if spacing is not None:
        if isinstance(model, str) and model != "parabolic":
            raise InputError(f"spacing applies to the parabola. The {model} model takes its spacing from the lattice")
        tied: Any = choices.start if "spacing" in choices.free else choices.fixed
        tied["spacing"] = spacing

    hashes = [term.data.sha256 for term in terms if isinstance(term, MeanAngleCost) and term.data.sha256]
    if len(set(hashes)) < len(hashes):
        raise InputError("the same table is given twice, which would shrink the errors for nothing")
    terms += [GaussianConstraint(name, *pair) for name, pair in options["constraints"].items()]
    SMALL.check("common_offset", options["common_offset"])
    for name in ("radius_error", "common_scale"):
        if options[name] > 1:
            raise InputError(f"{name} is a share, as 0.05 is for 5%, and cannot be {options[name]:g}")
    common = CommonErrors(
        *(NON_NEGATIVE.check(name, options[name]) for name in ("radius_error", "common_offset", "common_scale"))
    )
    maps = [
        (term.data.sha256, term.data.selection.get("histogram"), term.window)
        for term in terms
        if isinstance(term, MapCost) and term.data.sha256
    ]
    if len(set(maps)) < len(maps):
        raise InputError("the same map is given twice, which would shrink the errors for nothing")
    problem = build_problem(CostSum(tuple(terms)), model, choices, common, scattering, refinement)

    standard = np.array([each.value for each in problem.free])
    chosen = np.array([choices.start.get(each.name, each.value) for each in problem.free], float)
    return problem, [standard] if np.array_equal(chosen, standard) else [chosen, standard], options


def _use_exact_profiles(problem: Problem) -> None:
    blocks = problem.likelihood.blocks
    exact = tuple(block.replace(exact=True) if isinstance(block, HistogramBlock) else block for block in blocks)
    problem.likelihood = problem.likelihood.replace(blocks=exact)


def _resolve_narrow_smearing(problem: Problem, best: Inspection) -> Inspection:
    """Finish with the full `profile` if the cheap quadrature is too coarse for the fitted smearing."""
    likelihood = problem.likelihood
    blocks = [block for block in likelihood.blocks if isinstance(block, HistogramBlock)]
    if all(block.is_resolved(likelihood.quantities_at(best.point)[0], likelihood.family) for block in blocks):
        return best
    _use_exact_profiles(problem)
    return refine(problem.likelihood, best.point)
