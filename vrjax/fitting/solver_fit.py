"""The order of a fit through the transport solver: each map alone, and then all the data together."""

import numpy as np

from vrjax.errors import InputError
from vrjax.fitting.build_likelihood import Problem
from vrjax.fitting.costs import GaussianConstraint
from vrjax.fitting.map_terms import free_spot_terms
from vrjax.fitting.minimum import Inspection
from vrjax.fitting.own_fits import OwnFit, joint_weights, problem_alone
from vrjax.fitting.solver_search import Report, Search


def _labelled(report: Report, name: str) -> Report:
    return lambda text: report(f"{name}: {text}")


def _search_one(problem: Problem, values: np.ndarray, named: set[str], report: Report) -> Search:
    """For one map, or for tables."""
    search = Search(problem, values, named, report)
    if problem.maps and problem.free:
        search.find_the_basin()
        search.settle_coarsely()
        search.hold_needless_terms()
    return search


def _fit_each_map(problem: Problem, values: np.ndarray, named: set[str], report: Report) -> np.ndarray:
    """Give `problem` each map's own fit and choice of terms. The joint search starts from the values returned."""
    searches, values = [], values.copy()
    for term in problem.maps:
        alone, problem.own_fits[term.name] = problem_alone(problem, term), None
        try:
            search = _search_one(alone, values.copy(), named, _labelled(report, term.name))
            problem.own_fits[term.name] = OwnFit.of(alone, *search.finish())
        except InputError:  # it has left the grid, which the other data may keep it from
            continue
        searches.append(search)
        pairs = zip(problem.parameters, alone.parameters, strict=True)
        problem.set_parameters([own if own.owner == term.name else joint for joint, own in pairs])

    common = problem.common_at
    if common.size and (fits := [each for each in problem.own_fits.values() if each]):
        own_values = np.array([each.values for each in fits])
        mean = np.einsum("mij,mj", joint_weights(fits), own_values)
        values[common] = np.clip(mean, own_values.min(0), own_values.max(0))
    for search in searches:
        own, period = (
            [each.owner == search.problem.maps[0].name for each in problem.parameters],
            search.linearisation.period,
        )
        values[own] = search.values[own]
        for solve in search.linearisation.stretched:  # keep the phase
            values[solve.stretch_at] *= period(solve, values) / period(solve, search.values)
    return np.clip(values, *np.transpose([(each.low, each.high) for each in problem.parameters]))


def search_with_solver(
    problem: Problem, start: np.ndarray, named: set[str], fixed: set[str], report: Report
) -> tuple[Inspection, bool]:
    """The minimum, and whether it settled. `problem` keeps the last stand-ins. `named` stay as the user set them."""
    values = np.array(problem.likelihood.all_values)
    values[problem.likelihood.free_at] = start
    values = free_spot_terms(problem, values, fixed)
    is_joint = sum(not isinstance(term, GaussianConstraint) for term in problem.terms) > 1
    if not (is_joint and problem.maps and problem.free):
        return _search_one(problem, values, named, report).finish()
    search = Search(problem, _fit_each_map(problem, values, named, report), named, report)
    search.settle_coarsely()
    return search.finish()
