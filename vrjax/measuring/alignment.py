"""The incidence at which a crystal channels best, as a smooth function of where and when a track hit it.

The share of the tracks that are channeled is fitted by least squares to a flat-topped bell on a stepped floor:

    b₀ + b₁ tanh u + A exp(−|u|ᵖ),    u = (θ − θ₀ − Σ cₖ tₖ)/w

The step is for capture, which happens on one side only. The errors are White's sandwich.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

_SIGNIFICANT = 5  # standard errors
FEWEST_CHANNELED = 50
_REACH = 5  # rough widths: the rows that are fitted
_OF_THE_SHAPE = 6
_SLICES = 30


class Bell(NamedTuple):
    """In radians, and each term's size in radians per unit of that term."""

    centre: float  # where every term is zero
    error: float  # of the best incidence where the channeled tracks are
    half_width: float
    lopsidedness: float  # b₁/A
    terms: dict[str, tuple[float, float]]  # sizes and errors
    rows: np.ndarray  # those that were fitted
    residuals: np.ndarray
    slopes: np.ndarray  # (rows, 2): of the model, by the centre and by the logarithm of A
    correlations: np.ndarray  # of the terms

    def needed_terms(self, significance: float, always: Collection[str]) -> list[str]:
        """By backward elimination, since terms that can stand in for each other may be significant only together.

        A product keeps its own factors as terms, so that they stay the slopes at the beam's centre.
        """
        names = list(self.terms)
        pulls, covariance = np.array([size / error for size, error in self.terms.values()]), self.correlations
        while True:
            held = {*always, *(factor for name in names if "*" in name for factor in name.split("*"))}
            shown = np.where([name in held for name in names], np.inf, np.abs(pulls) / np.sqrt(np.diag(covariance)))
            if not names or shown[weakest := int(np.argmin(shown))] > significance:
                return names
            # What the others would be with this one held at zero.
            following, rest = covariance[weakest] / covariance[weakest, weakest], np.arange(len(names)) != weakest
            pulls = (pulls - following * pulls[weakest])[rest]
            covariance = (covariance - np.outer(following, covariance[weakest]))[np.ix_(rest, rest)]
            del names[weakest]


def goniometer_direction(tracks: np.ndarray, readings: np.ndarray, channeled: np.ndarray) -> float:
    """The fall of the track's angle with the reading among channeled tracks, or 0 if the events do not show one.

    Those share one incidence, so it is positive if the incidence is the track's angle plus the reading.
    """
    tracks, readings = tracks[channeled], readings[channeled]
    if tracks.size < FEWEST_CHANNELED or not (np.ptp(tracks) > 0 and np.ptp(readings) > 0):
        return 0.0
    # Clipped, so that a few stray tracks do not decide.
    clipped = [np.clip(each, *np.quantile(each, [0.03, 0.97])) for each in (tracks, readings)]
    if not all(np.ptp(each) > 0 for each in clipped):
        return 0.0
    correlation = np.corrcoef(clipped)[0, 1]
    is_shown = abs(correlation) * np.sqrt(tracks.size) > _SIGNIFICANT
    return float(-np.sign(correlation) * clipped[0].std() / clipped[1].std()) if is_shown else 0.0


def sharper_direction(tracks: np.ndarray, readings: np.ndarray, deflections: np.ndarray) -> float:
    """Without a channeled peak: the sign of the reading with which the mean deflection varies more along the scan.

    The wrong one blurs the incidence by twice the beam's width. It is 0 if the two do not differ clearly.
    """
    clipped = np.clip(deflections, *np.quantile(deflections, [0.01, 0.99]))

    def contrast(sign: int) -> float:
        """The χ² of the slices' means about their common one."""
        slices = np.array_split(clipped[np.argsort(tracks + sign * readings)], min(_SLICES, clipped.size))
        return sum(each.size * (each.mean() - clipped.mean()) ** 2 for each in slices) / (clipped.var() + 1e-300)

    along, against = contrast(1), contrast(-1)
    # Each has an error of twice its root.
    return float(np.sign(along - against)) if abs(along - against) > 4 * np.sqrt(along + against + 2 * _SLICES) else 0.0


def _model(values: np.ndarray, angles: np.ndarray, levers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shares, and their derivatives of shape (rows, parameters)."""
    floor, step, top, offset, scale, power = values[:_OF_THE_SHAPE]
    u = (angles - offset - levers @ values[_OF_THE_SHAPE:]) / scale
    u = np.where(u == 0, 1e-9, u)
    logarithm, side = np.log(np.abs(u)), np.tanh(u)
    exponent = np.exp(np.minimum(power * logarithm, 6))
    shape = np.exp(-exponent)
    by_u = step * (1 - side**2) - top * shape * exponent * power / u
    slopes = [np.ones(u.size), side, shape, -by_u / scale, -by_u * u / scale, -top * shape * exponent * logarithm]
    return floor + step * side + top * shape, np.column_stack([*slopes, levers * (-by_u / scale)[:, None]])


def _rough_line(incidences: np.ndarray, tagged: np.ndarray, levers: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The terms, the centre and the width among the channeled tracks alone. The beam's profile biases them."""
    rows = np.flatnonzero(tagged > 0)
    sizes = np.zeros(levers.shape[1])
    for attempt in range(3):
        rest = incidences[rows] - levers[rows] @ sizes
        low, middle, high = np.quantile(rest, [0.16, 0.5, 0.84], weights=tagged[rows], method="inverted_cdf")
        core = rows[np.abs(rest - middle) <= 1.5 * (high - low)]
        if attempt < 2 and sizes.size:
            sizes = np.linalg.lstsq(np.column_stack([levers[core], np.ones(core.size)]), incidences[core])[0][:-1]
    return sizes, middle, (high - low) / 2


def fit_bell(
    incidences: np.ndarray,
    shares: np.ndarray,
    entries: np.ndarray,
    terms: dict[str, np.ndarray],
    theta_c: float,
    most_rows: int,
    start: Bell | None = None,
    is_confirmed: bool = False,
) -> Bell | None:
    """A row is one event, with a share of 0 or 1, or a map's column. None if the rows do not show both flanks.

    A bell that `is_confirmed` by an earlier fit need not be significant again.
    """
    from scipy.optimize import least_squares

    tagged = np.maximum(shares * entries, 0)
    if tagged.sum() < FEWEST_CHANNELED or not np.ptp(incidences) > 0:
        return None
    levers = np.reshape(list(terms.values()), (len(terms), incidences.size)).T
    means = tagged @ levers / tagged.sum()
    spreads = np.sqrt(tagged @ (levers - means) ** 2 / tagged.sum()) + 1e-300
    levers = (levers - means) / spreads
    sizes, middle, width = _rough_line(incidences, tagged, levers)
    if start:
        sizes = np.array([start.terms.get(name, (0.0,))[0] for name in terms]) * spreads
        middle, width = start.centre + sizes @ (means / spreads), start.half_width / 1.4
    width = max(width, theta_c / 2)
    angles = (incidences - middle - levers @ sizes) / width
    rows = np.flatnonzero((np.abs(angles) < _REACH) & (entries > 0))
    rows = rows[:: 1 + rows.size // most_rows]
    angles, levers, weights = angles[rows], levers[rows], np.sqrt(entries[rows])
    if rows.size <= _OF_THE_SHAPE + len(terms):
        return None
    latest: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def model(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if values.tobytes() not in latest:
            latest.clear()
            latest[values.tobytes()] = _model(values, angles, levers)
        return latest[values.tobytes()]

    core = np.abs(angles) < 1
    height = np.clip(np.average(shares[rows][core], weights=entries[rows][core]), 0.01, 1) if core.any() else 0.5
    found = least_squares(
        lambda values: weights * (model(values)[0] - shares[rows]),
        np.array([0.0, 0.0, height, 0.0, 1.4, 2.5, *[0.0] * len(terms)]),
        lambda values: weights[:, None] * model(values)[1],
        ([-0.05, -0.3, 0, -4, 0.05, 1.5, *[-20] * len(terms)], [1, 0.3, 2, 4, 10, 12, *[20] * len(terms)]),
        ftol=1e-7,
        max_nfev=60,
    )
    inverse = np.linalg.pinv(found.jac.T @ found.jac)
    scores = found.jac * found.fun[:, None]
    covariance = inverse @ (scores.T @ scores) @ inverse * rows.size / (rows.size - found.x.size)
    errors = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
    floor, step, top, offset, scale = found.x[:5]
    u = (angles - offset - levers @ found.x[_OF_THE_SHAPE:]) / scale
    flanks = min(entries[rows][u < -0.7].sum(), entries[rows][u > 0.7].sum())
    least = max((2 if is_confirmed else _SIGNIFICANT) * errors[2], floor, abs(step))
    if not (top > least and flanks >= 20):
        return None
    sizes = (sizes + width * found.x[_OF_THE_SHAPE:]) / spreads
    by_name = dict(zip(terms, zip(sizes, width * errors[_OF_THE_SHAPE:] / spreads, strict=True), strict=True))
    slopes = np.column_stack([found.jac[:, 3] / width, found.jac[:, 2] * top])
    centre = middle + width * offset - sizes @ means
    correlations = (covariance / np.outer(errors, errors))[_OF_THE_SHAPE:, _OF_THE_SHAPE:] + 1e-9 * np.eye(len(terms))
    return Bell(centre, width * errors[3], width * scale, step / top, by_name, rows, -found.fun, slopes, correlations)
