"""A map fit's quality, and errors that allow for a poor χ² and for the solver's grid."""

from typing import NamedTuple

import numpy as np

from vrjax.fitting.build_likelihood import Problem
from vrjax.fitting.map_cost import MapCost
from vrjax.fitting.minimum import Inspection, central_differences, evaluate
from vrjax.fitting.uncertainties import Neighbourhood

LEAST_EXPECTED = 5  # entries, for a bin's deviance to be distributed as χ²
_CONSISTENT = 0.05  # the p-value above which errors are left as they are
_LEAST_RATIO = 0.1  # of a bin's expectation on the coarse grid to that on the full one
POOR_FIT = 1e-3  # the p-value below which the model is taken to miss the data


def rows_of(problem: Problem, term: MapCost) -> np.ndarray:
    return np.array([label.kind == "map" and label.name == term.name for label in problem.labels])


def counted(problem: Problem, best: Inspection) -> np.ndarray:
    """The points that count in χ². The likelihood has them all."""
    return np.array([label.kind != "map" for label in problem.labels]) | (best.expected > LEAST_EXPECTED)


def normalisations(problem: Problem, best: Inspection, term: MapCost) -> int:
    """The columns that count, each of which has spent a degree of freedom on its entries."""
    return int(counted(problem, best)[rows_of(problem, term)].reshape(term.data.counts.shape).any(1).sum())


def scale_factor(chi2: float, ndof: int) -> float:
    from scipy.special import chdtrc

    return float(np.sqrt(chi2 / ndof)) if ndof > 0 and chdtrc(ndof, chi2) < _CONSISTENT else 1.0


def _unexplained(chi2: float, ndof: int) -> float:
    """The part of χ² that chance cannot have caused."""
    from scipy.special import chdtri

    return max(chi2 - float(chdtri(ndof, POOR_FIT)), 0.0) if ndof > 0 else 0.0


class Widened(NamedTuple):
    covariance: np.ndarray  # of the parameters and the derived quantities
    factors: dict[str, float]  # by map
    worst_case: np.ndarray  # the shift of each quantity by a miss as large as the one that is seen


def widen(near: Neighbourhood, covariance: np.ndarray) -> Widened:
    """Each map's share of the score's variance grows by its χ²/ndof, and the grid's error is added."""
    problem, best, likelihood = near.problem, near.best, near.likelihood
    slopes = np.zeros((best.point.size, best.expected.size))
    for group, slope in central_differences(likelihood, best.point):
        slopes[group] = slope.details[0]
    response, used = near.jacobian @ np.asarray(best.covariance()), counted(problem, best)
    covariance, factors, worst = covariance.copy(), {}, np.zeros(len(covariance))
    for term in problem.maps:
        rows, owners = rows_of(problem, term), np.array([each.owner for each in problem.free], str)
        chi2 = best.deviances[rows & used].sum()
        ndof = (rows & used).sum() - normalisations(problem, best, term) - np.sum(owners == term.name)
        by_bin = response @ (slopes[:, rows] * np.isin(owners, ["", term.name])[:, None])
        share = by_bin / (best.expected[rows] + 1e-9) @ by_bin.T  # of the statistical covariance
        factors[term.name] = scale_factor(chi2, ndof)
        covariance += (factors[term.name] ** 2 - 1) * share
        worst += _unexplained(chi2, ndof) * np.diag(share)
    moved = response @ _coarse_gradient(problem, best) / 2
    return Widened(covariance + np.outer(moved, moved), factors, np.sqrt(worst))


def _coarse_gradient(problem: Problem, best: Inspection) -> np.ndarray:
    """It gives the minimum's move on the coarse grid, whose error is about twice that of the full one.

    Where that grid rings down to nothing, a single entry would outweigh the whole map, so its weight is limited.
    """
    coarse = problem.likelihood.replace(blocks=problem.coarse_blocks)
    ratios = evaluate(coarse, best.point).details[0] / np.where(coarse.errors > 0, 1.0, best.expected + 1e-9)
    weights = np.where(coarse.errors > 0, 1.0, np.minimum(ratios / _LEAST_RATIO, 1.0))
    return np.asarray(evaluate(coarse.replace(observed=coarse.observed * weights), best.point).gradient)
