"""A map fit's quality, and errors that allow for a poor χ² and for crystals that disagree."""

from typing import Any, NamedTuple

import numpy as np

from vrjax.fitting.build_likelihood import Problem
from vrjax.fitting.map_cost import MapCost
from vrjax.fitting.minimum import STEP, Inspection, evaluate
from vrjax.fitting.uncertainties import Neighbourhood

LEAST_EXPECTED = 5  # entries, for a bin's deviance to be distributed as χ²
_CONSISTENT = 0.05  # the p-value above which errors are left as they are


def rows_of(problem: Problem, term: MapCost) -> np.ndarray:
    return np.array([label.kind == "map" and label.name == term.name for label in problem.labels])


def counted(problem: Problem, best: Inspection) -> np.ndarray:
    """The points that count in χ². The likelihood has them all."""
    return np.array([label.kind != "map" for label in problem.labels]) | (best.expected > LEAST_EXPECTED)


def normalisations(problem: Problem, best: Inspection, term: MapCost) -> int:
    """The columns that count, each of which has spent a degree of freedom on its entries."""
    return int(counted(problem, best)[rows_of(problem, term)].reshape(term.data.counts.shape).any(1).sum())


def _factor(chi2: float, ndof: int) -> float:
    from scipy.special import chdtrc

    return float(np.sqrt(chi2 / ndof)) if ndof > 0 and chdtrc(ndof, chi2) < _CONSISTENT else 1.0


class Widened(NamedTuple):
    covariance: np.ndarray  # of the parameters and the derived quantities
    method: dict[str, Any]
    own: dict[str, dict[str, list[float]]]  # by map and quantity: the value and error from that map alone


def widen(near: Neighbourhood, covariance: np.ndarray, names: list[str]) -> Widened:
    """Each map's share of the score's variance grows by its χ²/ndof. The grid's error and the maps' scatter are
    added."""
    problem, best, likelihood = near.problem, near.best, near.likelihood
    maps = [term for term in problem.terms if isinstance(term, MapCost)]
    slopes = np.array(
        [
            (evaluate(likelihood, best.point + step).details[0] - evaluate(likelihood, best.point - step).details[0])
            / (2 * STEP)
            for step in STEP * np.eye(best.point.size)
        ]
    )
    variances = np.where(likelihood.errors > 0, likelihood.errors**2, best.expected + 1e-9)
    inverse, used, extra = np.asarray(best.covariance()), counted(problem, best), np.zeros_like(best.hessian)
    common = np.flatnonzero(likelihood.free_at < len(likelihood.family.names))
    factors, shifts, informations = {}, [], []
    for term in maps:
        rows = rows_of(problem, term)
        own = [i for i, name in enumerate(near.names) if name.rpartition(".")[0] == term.name]
        factors[term.name] = factor = _factor(
            best.deviances[rows & used].sum(), (rows & used).sum() - normalisations(problem, best, term) - len(own)
        )
        extra += (factor**2 - 1) * slopes[:, rows] / variances[rows] @ slopes[:, rows].T
        rows |= np.array([label.name.rpartition(".")[0] == term.name for label in problem.labels])  # its constraints
        fisher = slopes[:, rows] / variances[rows] @ slopes[:, rows].T
        # One Newton step on this map alone gives its own estimate of the common parameters.
        score, at = slopes[:, rows] @ ((likelihood.observed - best.expected) / variances)[rows], [*common, *own]
        size = np.sqrt(np.diag(fisher)[at]) + 1e-12
        alone = np.linalg.pinv(fisher[np.ix_(at, at)] / np.outer(size, size), 1e-10) / np.outer(size, size)
        shifts.append((alone @ score[at])[: common.size])
        informations.append(np.linalg.pinv(alone[: common.size, : common.size]))
    added = inverse @ extra @ inverse
    steps = ["statistical"] + ["each map's part times √(χ²/ndof)"] * (max(factors.values()) > 1)
    # How far the minimum moves on the coarse grid, whose error is about twice that of the full one.
    moved = inverse @ evaluate(likelihood.replace(blocks=problem.coarse_blocks), best.point).gradient / 2
    added += np.outer(moved, moved)
    steps.append("plus the shift between the solver's two grids")
    alone_covariances = [
        np.linalg.pinv(each) * factor**2 for each, factor in zip(informations, factors.values(), strict=True)
    ]
    between = _scatter(np.array(shifts), alone_covariances) if len(maps) > 1 and common.size else None
    if between is not None:
        # The joint value is Σ weight · own value, and each own value has that scatter too.
        weights = [np.linalg.solve(sum(informations), each) for each in informations]
        follow = inverse[:, common] @ np.linalg.inv(inverse[np.ix_(common, common)])
        added += follow @ sum(each @ between @ each.T for each in weights) @ follow.T
        steps.append("plus the scatter between the maps' own values, by their weights in the joint value")

    potential = [i for i in range(len(names)) if i in likelihood.free_at[common] or i >= len(problem.parameters)]
    jacobian = near.jacobian[potential][:, common]
    own_values = {
        term.name: {
            names[i]: [near.quantities[i] + row @ shift, np.sqrt(row @ each @ row)]
            for i, row in zip(potential, jacobian, strict=True)
        }
        for term, shift, each in zip(maps, shifts, alone_covariances, strict=True)
    }
    statistical = {name: np.sqrt(covariance[i, i]) for i, name in enumerate(names) if covariance[i, i] > 0}
    method = {
        "method": ", ".join(steps),
        "factors": factors,
        "statistical": statistical,
        "crystals_disagree": between is not None,
    }
    return Widened(covariance + near.jacobian @ added @ near.jacobian.T, method, own_values)


def _scatter(estimates: np.ndarray, covariances: list[np.ndarray]) -> np.ndarray | None:
    """The covariance between maps beyond their errors, by the method of moments, or None if they agree."""
    weights = [np.linalg.pinv(each) for each in covariances]
    mean = np.linalg.solve(
        sum(weights), sum(each @ estimate for each, estimate in zip(weights, estimates, strict=True))
    )
    chi2 = sum((estimate - mean) @ each @ (estimate - mean) for each, estimate in zip(weights, estimates, strict=True))
    if _factor(chi2, estimates.size - mean.size) == 1:
        return None
    sizes, directions = np.linalg.eigh(np.atleast_2d(np.cov(estimates.T)) - np.mean(covariances, 0))
    # A vague map must not hide the disagreement of the precise ones.
    least = (chi2 / (estimates.size - mean.size) - 1) * np.linalg.inv(sum(weights))
    return directions * np.maximum(sizes, 0) @ directions.T + least
