"""Each map of a joint fit taken alone, and the scatter between what the maps say of the potential."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from vrjax.fitting.build_likelihood import Problem
from vrjax.fitting.map_cost import MapCost
from vrjax.fitting.map_errors import rows_of, scale_factor, widen
from vrjax.fitting.minimum import Inspection
from vrjax.fitting.solved import MapBlock
from vrjax.fitting.uncertainties import Neighbourhood


def problem_alone(problem: Problem, term: MapCost) -> Problem:
    """This map, with the constraints on it and on the potential. The other parameters stay, but are held."""
    likelihood, family = problem.likelihood, problem.likelihood.family
    own = {each.name for each in problem.parameters if each.owner == term.name}
    kept = own | {*(each.name for each in problem.parameters[: len(family.names)]), *problem.derived_names}
    is_constraint = np.array([label.kind == "constraint" for label in problem.labels])
    applies = is_constraint & [label.name in kept for label in problem.labels]
    blocks: list[Any] = [[each for each in likelihood.blocks if isinstance(each, MapBlock)][problem.maps.index(term)]]
    if applies.any():
        constraints: Any = likelihood.blocks[-1]
        blocks.append(constraints.replace(at=constraints.at[applies[is_constraint]]))
    rows = np.flatnonzero(rows_of(problem, term) | applies)
    part = likelihood.replace(
        blocks=tuple(blocks),
        order=np.arange(rows.size),
        observed=likelihood.observed[rows],
        errors=likelihood.errors[rows],
    )
    alone = Problem(part, [], [problem.labels[row] for row in rows], (term,))
    alone.set_parameters(
        [dataclasses.replace(each, free=each.free and each.name in kept) for each in problem.parameters]
    )
    return alone


class OwnFit(NamedTuple):
    """One map's fit alone. The arrays are over the potential's free parameters."""

    values: np.ndarray
    statistical: np.ndarray  # covariance
    covariance: np.ndarray  # widened
    estimates: dict[str, list[float]]  # by name, a value and its error
    settled: bool = True

    @classmethod
    def of(cls, problem: Problem, best: Inspection, settled: bool) -> "OwnFit | None":
        """None if the map does not tell its parameters apart, or takes the potential to a bound."""
        near, common, inverse = Neighbourhood(problem, best), problem.common_at, best.covariance()
        at_limit = np.logical_or(*problem.likelihood.coordinates.at_bounds(near.values, 1e-6))
        if inverse is None or at_limit[: common.size].any():
            return None
        statistical = near.jacobian @ inverse @ near.jacobian.T
        covariance, block = widen(near, statistical).covariance, np.ix_(common, common)
        estimates = potential_estimates(problem, near.quantities, covariance)
        return cls(near.quantities[common], statistical[block], covariance[block], estimates, settled)


def potential_estimates(problem: Problem, quantities: np.ndarray, covariance: np.ndarray) -> dict[str, list[float]]:
    """Of the potential's free parameters and what follows from them."""
    names = problem.names
    at = [*problem.common_at, *range(len(problem.parameters), len(names))]
    return {names[i]: [quantities[i], np.sqrt(covariance[i, i])] for i in at}


def _inverse(covariance: np.ndarray) -> np.ndarray:
    """Of one whose parameters differ in size by many powers of ten."""
    sizes = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    sizes = np.where(sizes > 0, sizes, 1.0)
    return np.linalg.pinv(covariance / sizes) / sizes


def joint_weights(fits: list[OwnFit]) -> list[np.ndarray]:
    """To first order the joint value is Σ weight · own value."""
    informations = [_inverse(each.statistical) for each in fits]
    return [_inverse(np.sum(informations, 0)) @ each for each in informations]


def scatter(estimates: np.ndarray, covariances: list[np.ndarray]) -> np.ndarray | None:
    """The covariance between maps beyond their errors, by the method of moments, or None if they agree."""
    weights = np.array([_inverse(each) for each in covariances])
    of_the_mean = _inverse(weights.sum(0))
    offsets = estimates - of_the_mean @ np.einsum("mij,mj", weights, estimates)
    chi2, ndof = np.einsum("mi,mij,mj", offsets, weights, offsets), estimates.size - estimates.shape[1]
    if scale_factor(chi2, ndof) == 1:
        return None
    units = np.sqrt(np.outer(np.diag(of_the_mean), np.diag(of_the_mean)))
    sizes, directions = np.linalg.eigh((np.atleast_2d(np.cov(estimates.T)) - np.mean(covariances, 0)) / units)
    # The second part: a vague map must not hide the disagreement of the precise ones.
    return directions * np.maximum(sizes, 0) @ directions.T * units + (chi2 / ndof - 1) * of_the_mean


def scatter_of_the_joint_value(fits: list[OwnFit]) -> np.ndarray | None:
    """The covariance that the scatter gives the potential's free parameters, or None if the maps agree."""
    if len(fits) < 2 or not fits[0].values.size:
        return None
    between = scatter(np.array([each.values for each in fits]), [each.covariance for each in fits])
    return None if between is None else np.sum([each @ between @ each.T for each in joint_weights(fits)], 0)


def following(covariance: np.ndarray, leaders: np.ndarray) -> np.ndarray:
    """How far each quantity's best value moves when those at `leaders` are moved."""
    return covariance[:, leaders] @ _inverse(covariance[np.ix_(leaders, leaders)])
