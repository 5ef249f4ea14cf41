"""`fit` and `cost_function`."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax

from vrjax.fitting.build_result import summarise
from vrjax.fitting.callable_cost import CostFunction
from vrjax.fitting.costs import Cost, MeanAngleCost
from vrjax.fitting.problem import Request, build_problem
from vrjax.fitting.request import make_request
from vrjax.fitting.result import FitResult
from vrjax.fitting.search import search, starts_of
from vrjax.fitting.studies import Studies
from vrjax.io.files import PathLike
from vrjax.measured.measurements import Measurements
from vrjax.potentials.base import Potential
from vrjax.text.progress import reporter
from vrjax.text.setting import Default

Data = Cost | Measurements | PathLike | Any


def fit(
    *data: Data,
    model: str | Potential = Default("doyle-turner"),
    spacing: float | None = None,
    free: Iterable[str] = (),
    fixed: Mapping[str, float | None] | Iterable[str] = (),
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    constraints: Mapping[str, tuple[float, float]] | None = None,
    radius_error: float = 0.0,
    common_offset: float = 0.0,
    common_scale: float = 0.0,
    scattering: bool | None = None,
    refinement: float = 1,
    method: str | None = None,
    intervals: bool = False,
    contour: Sequence[str] | None = None,
    toys: int = 0,
    seed: int = 0,
    progress: bool = False,
) -> FitResult:
    """Fit a potential to measurements, in float64. All values are in base units.

    Args:
        data: costs, `Measurements`, or anything that `read_measurements` reads. The default is "ua9-si110".
        model: "doyle-turner", "moliere", "free-form", "parabolic", or a potential to start from. The default is
            Doyle–Turner's with V₀ and F_max each free. By name, or for a map, an atomic model has only its scale free.
        spacing: the parabola's width d, which ties max_force to the depth. It implies the parabola.
        free: parameters to free beyond the default ones.
        fixed: parameters to hold, by name or with their values.
        start: where to start. The model's standard values are tried as well.
        bounds: (low, high) by name. None leaves an end open.
        constraints: Gaussian (value, error) by name.
        radius_error: a relative error on each radius that has none of its own.
        common_offset: a systematic error that shifts every mean angle alike, in radians.
        common_scale: a relative one that scales them all.
        scattering: whether the model is what an experiment measures, as `peak_angle` is, and not `mean_angle`. That
            is the default for every potential but the parabola.
        refinement: of the solver's grid.
        method: the search is on the averaged model. "resolved" corrects that by the resolved solver, and "averaged"
            leaves the correction out. By default a map is corrected, and a peak where the averaged model fails.
        intervals: whether to find the profile-likelihood intervals of the potential's quantities. Those of an
            atomic V₀ and F_max are found anyway if they are lopsided.
        contour: two names, whose 68% and 95% contours to find.
        toys: how many synthetic experiments to test the intervals' coverage on, from this `seed`.
        progress: whether to report the steps of such a search on standard error.

    Returns:
        The values, their errors and the quality of the fit.

    >>> round(fit(model="parabolic").parameters["depth"].value, 2)
    19.68
    """
    options = {name: value for name, value in locals().items() if name != "data"}
    with jax.enable_x64(True):
        request, saved = make_request(data, options)
        problem = build_problem(request)
        studies = Studies(intervals, contour, toys, seed).checked(problem)
        report = reporter(progress)
        result = summarise(search(problem, report), saved)
    studies.run(result, report)
    if request.frees_both:
        result.paper = _papers_fit(request, result)
    return result


def _papers_fit(request: Request, result: FitResult) -> dict[str, Any] | None:
    """The parabola with no scattering, if there are angles of one plane that has one well in each period."""
    angles = [term for term in request.terms if isinstance(term, MeanAngleCost)]
    if len(result.planes) > 1 or result.unchecked_potential().pockets > 1 or sum(len(each.data) for each in angles) < 2:
        return None
    errors = {name: getattr(request, name) for name in ("radius_error", "common_offset", "common_scale")}
    with warnings.catch_warnings(action="ignore"):  # the data's own have been given
        found = fit(*angles, model="parabolic", **errors).to_dict()
    return {name: found[name] for name in ("parameters", "chi2", "ndof", "p_value", "converged", "flags")}


def cost_function(*data: Data, **options: Any) -> CostFunction:
    """The cost that `fit` would minimise, as a plain JAX function. It takes `fit`'s arguments.

    Scattering and a map's correction are exact at the minimum, so a cost that has either runs the fit first.

    >>> cost = cost_function("ua9-si110", model="parabolic")
    >>> cost.names, round(float(cost(19.68, 5.64e11)), 2)
    (['depth', 'max_force'], 0.9)
    """
    defaults = fit.__kwdefaults__ or {}
    if unknown := options.keys() - defaults.keys():
        raise TypeError(f"unexpected arguments: {', '.join(unknown)}")
    with jax.enable_x64(True):
        problem = build_problem(make_request(data, defaults | options)[0])
        if any(problem.followers) or (problem.likelihood.uses_solver and problem.request.corrects):
            problem = search(problem, reporter(options.get("progress", False))).problem
    family = problem.likelihood.family
    problem = problem.with_blocks([block.sharpened(None, family) for block in problem.likelihood.blocks])
    return CostFunction(problem, starts_of(problem)[0])
