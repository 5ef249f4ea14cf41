"""The scatter between what the maps of a joint fit say of the potential."""

from typing import NamedTuple

import numpy as np

_CONSISTENT = 0.05  # the p-value above which errors are left as they are


def scale_factor(chi2: float, ndof: int) -> float:
    from scipy.special import chdtrc

    return float(np.sqrt(chi2 / ndof)) if ndof > 0 and chdtrc(ndof, chi2) < _CONSISTENT else 1.0


class OwnFit(NamedTuple):
    """One map's fit alone. The arrays are over the potential's free parameters."""

    values: np.ndarray
    statistical: np.ndarray  # covariance
    covariance: np.ndarray  # widened
    estimates: dict[str, list[float]]  # by name, a value and its error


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
    chi2 = np.einsum("mi,mij,mj", offsets, weights, offsets)
    ndof = estimates.size - estimates.shape[1]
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
