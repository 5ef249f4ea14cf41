"""A crystal's edges, from where it channels or reflects.

Whatever is not a bent crystal, be it air or a holder, deflects to both sides alike. So each track gets scores h, which
are the sign of its deflection in each of three ranges of size. Outside the crystal their mean is zero, and inside
it is some m(θ). The edges are the change points of Σ m (h − m/2)/v along the position, which is the
log-likelihood ratio for Gaussian scores of variance v (E. S. Page, Biometrika 41 (1954) 100).
"""

from typing import NamedTuple

import numpy as np

_SIZES = (2.5, 20.0)  # θ_c: these part reflection, channeling, and the channeling of a long crystal
_FEWEST_TRACKS = 500
_TRACKS_IN_A_COLUMN = 300
_SIGNIFICANT = 5  # standard errors
_MOST_LEFT = 0.35  # of the crystal's effect, that may be seen beyond an edge


class Edges(NamedTuple):
    """In metres. An edge that the beam does not reach is the outermost track, with an error of NaN."""

    low: float
    high: float
    low_error: float
    high_error: float
    share_outside: float


def _signal(scores: np.ndarray, column: np.ndarray, inside: slice) -> tuple[np.ndarray, np.ndarray]:
    """For each track, Σ m h/v and Σ m²/v, with m from the tracks that are `inside`."""
    count = column.max() + 1
    entries = np.bincount(column[inside], minlength=count) + 1
    seen, expected = np.zeros((2, column.size))
    for score in scores:
        mean = np.bincount(column[inside], score[inside], count) / entries
        variance = np.bincount(column[inside], score[inside] ** 2, count) / entries - mean**2 + 0.1
        mean *= mean**2 * entries > 9 * variance
        seen += (mean / variance)[column] * score
        expected += (mean**2 / variance)[column]
    return seen, expected


def find_edges(
    positions: np.ndarray, deflections: np.ndarray, incidences: np.ndarray | None, theta_c: float
) -> Edges | None:
    """From arrays of shape (tracks,), in metres and radians. None if the beam shows no edge."""
    incidences = np.zeros(positions.size) if incidences is None else incidences
    order = np.argsort(positions)
    order = order[np.isfinite(positions + incidences)[order]]
    if (count := order.size) < _FEWEST_TRACKS:
        return None
    positions, deflections, incidences = positions[order], deflections[order], incidences[order]
    scores = np.sign(deflections) * (np.searchsorted(_SIZES, np.abs(deflections) / theta_c) == np.arange(3)[:, None])
    cuts = np.quantile(incidences, np.linspace(0, 1, min(count // _TRACKS_IN_A_COLUMN, 200) + 1)[1:-1])
    column = np.searchsorted(np.unique(cuts), incidences)
    first, last = 0, count
    for _ in range(3):
        seen, expected = _signal(scores, column, slice(first, last))
        ratio = np.append(0, np.cumsum(seen - expected / 2))
        last = int(np.argmax(ratio - np.minimum.accumulate(ratio)))
        first = int(np.argmin(ratio[: last + 1]))
        if last - first < _FEWEST_TRACKS / 2:
            return None

    def is_edge(beyond: slice) -> bool:
        information = expected[beyond].sum()
        left = seen[beyond].sum() / (information + 1e-300)
        return bool(left < _MOST_LEFT and (1 - left) * np.sqrt(information) > _SIGNIFICANT)

    def error(likely: np.ndarray) -> float:
        return float(np.ptp(positions[np.minimum(np.flatnonzero(likely), count - 1)]) / 2)

    places = np.arange(count + 1)
    has_low, has_high = is_edge(slice(first)), is_edge(slice(last, None))
    if not (has_low or has_high):
        return None
    return Edges(
        float(positions[first * has_low]),
        float(positions[last - 1 if has_high else -1]),
        error((ratio < ratio[first] + 2) & (places < last)) if has_low else np.nan,
        error((ratio > ratio[last] - 2) & (places > first)) if has_high else np.nan,
        (first * has_low + (count - last) * has_high) / count,
    )
