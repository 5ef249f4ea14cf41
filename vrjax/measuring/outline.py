"""A crystal's edges, from the tracks that it leaves undeflected.

Each track gets the score s = min((deflection/σ)², 16), with σ the width of the narrowest peak. Inside the crystal its
mean m(θ) depends on the incidence, and outside it is one lower number m₀. The edges are the change points of
Σ (m − m₀)(s − (m + m₀)/2) along the position, which is the log-likelihood ratio for Gaussian scores (E. S. Page,
Biometrika 41 (1954) 100).
"""

from typing import NamedTuple

import numpy as np

_DENSEST_THIRD = 0.86  # of a Gaussian, in sigma
_LARGEST_SCORE = 16
_FEWEST_TRACKS = 500
_SLICES = 200
_SIGNIFICANT = 5  # standard errors


class Edges(NamedTuple):
    """In metres. An edge that the beam does not reach is the outermost track, with an error of NaN."""

    low: float
    high: float
    low_error: float
    high_error: float
    share_outside: float


def core_width(deflections: np.ndarray) -> float:
    """The sigma of a Gaussian whose densest third is as wide as theirs."""
    ordered = np.sort(deflections)
    third = max(ordered.size // 3, 1)
    return np.min(ordered[third:] - ordered[:-third], initial=np.inf) / _DENSEST_THIRD


def _best_interval(residuals: np.ndarray) -> tuple[int, int]:
    """Among slices of equal size, the run whose mean stands most significantly above the rest."""
    ends = np.linspace(0, residuals.size, _SLICES + 1).astype(int)
    sums = np.append(0, np.cumsum(residuals))[ends]
    counts = ends[None, :] - ends[:, None]
    spread = np.sqrt(np.maximum(counts * (1 - counts / residuals.size), 1))
    first, last = np.unravel_index(np.argmax((sums[None, :] - sums[:, None]) * (counts > 0) / spread), counts.shape)
    return int(ends[first]), int(ends[last])


def find_edges(positions: np.ndarray, deflections: np.ndarray, incidences: np.ndarray | None) -> Edges | None:
    """From arrays of shape (tracks,), in metres and radians. None if the beam shows no edge."""
    incidences = np.zeros(positions.size) if incidences is None else incidences
    order = np.argsort(positions)
    order = order[np.isfinite(positions + incidences)[order]]
    count = order.size
    if count < _FEWEST_TRACKS or not (sigma := core_width(deflections)) > 0:
        return None
    positions = positions[order]
    scores = np.minimum((deflections[order] / sigma) ** 2, _LARGEST_SCORE)
    bins = np.unique(np.quantile(incidences[order], np.linspace(0, 1, min(count // _FEWEST_TRACKS, 100) + 1)[1:-1]))
    column = np.searchsorted(bins, incidences[order])

    def mean_scores(tracks: slice) -> np.ndarray:
        entries = np.bincount(column[tracks], minlength=bins.size + 1)
        sums = np.bincount(column[tracks], scores[tracks], bins.size + 1)
        return ((sums + scores[tracks].mean()) / (entries + 1))[column]

    first, last = _best_interval(scores - mean_scores(slice(None)))
    if last - first < _FEWEST_TRACKS / 2:
        return None
    expected = mean_scores(slice(first, last))
    variance = np.var((scores - expected)[first:last])
    # What misses cannot scatter more than the crystal does out of alignment. A torsion fails this test.
    least = np.quantile(expected, 0.05)

    def edge(tracks: np.ndarray, outside: int) -> tuple[float, float, int]:
        """Along `tracks`, which run inwards, and of which about `outside` miss."""
        seen = tracks[:outside]
        if outside < 20:
            return positions[tracks[0]], np.nan, 0
        level = scores[seen].mean()
        error = np.sqrt(variance / outside + variance / (last - first))
        if level > min(expected[seen].mean() - _SIGNIFICANT * error, 0.7 * least + 0.3 * expected[seen].mean() + error):
            return positions[tracks[0]], np.nan, 0
        contrast = np.maximum(expected[tracks] - level, 0)
        ratio = np.append(0, np.cumsum(contrast * (level + contrast / 2 - scores[tracks]))) / variance
        best = min(int(ratio.argmax()), tracks.size - 1)
        likely = positions[tracks[np.minimum(np.flatnonzero(ratio > ratio.max() - 2), tracks.size - 1)]]
        return positions[tracks[best]], np.ptp(likely) / 2, best

    low, low_error, below = edge(np.arange(last), first)
    high, high_error, above = edge(np.arange(first, count)[::-1], count - last)
    if not (below + above and low < high):
        return None
    return Edges(float(low), float(high), float(low_error), float(high_error), (below + above) / count)
