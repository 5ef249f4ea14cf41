"""A channeled peak that stands on a high plateau of dechanneled tracks, as that of slow electrons does."""

import numpy as np

from vrjax.io.reading import Chunk
from vrjax.measuring.channeled_peak import ChanneledPeak

_FULL_VALLEY = 0.4  # of the peak's height
_MOST_CHANNELED = 0.4
_FEWEST = 100
_SLICES = 16  # of equal entries
_OUTERMOST = 0.015  # of a slice: beyond its edge, which lies about 1.4 sigma from the centre of a shoulder
_SIGMA = 0.7  # θ_c: of a channeled peak with a little blur
_LEAST_EXCESS = 2.0  # θ_c, by which that edge lies further out than the one on the other side


def find_shoulder(rows: Chunk, order: np.ndarray, theta_c: float) -> ChanneledPeak | None:
    """A guess where no peak shows before the run is aligned: the outer edge of the longest one-sided tail.

    Capture makes such a tail too, so the guess stands only if it leads to an alignment.
    """
    weights = np.abs(rows["weight"])
    levels = np.arange(1, _SLICES) / _SLICES
    slices = np.searchsorted(np.unique(np.quantile(order, levels, weights=weights, method="inverted_cdf")), order)
    ends = [
        np.quantile(
            rows["deflection"][each], [_OUTERMOST, 1 - _OUTERMOST], weights=weights[each], method="inverted_cdf"
        )
        for each in (slices == number for number in np.unique(slices))
        if weights[each].sum() ** 2 > 5 * _FEWEST * rows["variance"][each].sum()
    ]
    low, high = max(ends, key=lambda each: abs(each.sum()), default=(0.0, 0.0))
    if abs(low + high) < _LEAST_EXCESS * theta_c:
        return None
    return ChanneledPeak(np.sign(low + high) * (max(-low, high) - 1.4 * _SIGMA * theta_c), _SIGMA * theta_c, 0.0)


def is_merged(edges: np.ndarray, counts: np.ndarray, peak: ChanneledPeak) -> bool:
    """Whether the valley before the peak is so full that the moments of its core would slide into it.

    A peak that holds much of the beam has no high plateau beside it. Its valley is full only if the bend is small.
    """
    below = np.append(0, np.cumsum(counts))
    if 2 * (below[-1] - np.interp(peak.centre, edges, below)) > _MOST_CHANNELED * below[-1]:
        return False
    places = peak.centre - peak.sigma * np.linspace(0, 3, 13)
    heights = np.interp(places + peak.sigma / 2, edges, below) - np.interp(places - peak.sigma / 2, edges, below)
    return bool(heights.min() > _FULL_VALLEY * heights[:3].max() > 0)


def on_a_plateau(
    edges: np.ndarray, counts: np.ndarray, guess: ChanneledPeak, left_out: float = 0.0
) -> ChanneledPeak | None:
    """A fit of A φ(z)/σ + B exp(−k z) Φ(−z), with z = (θ − centre)/σ: a Gaussian on the plateau that ends in it.

    It starts at half the bend, or later by the share `left_out` of the way from there to one σ before the peak.
    """
    from scipy.optimize import least_squares
    from scipy.special import ndtr

    centres = (edges[1:] + edges[:-1]) / 2
    lowest = guess.centre / 2 + left_out * max(guess.centre / 2 - guess.sigma, 0.0)
    inside = (centres > lowest) & (centres < guess.centre + 3 * guess.sigma)
    x, widths = (centres[inside] - guess.centre) / guess.sigma, np.diff(edges)[inside] / guess.sigma
    if x.size < 8 or (total := counts[inside].sum()) < _FEWEST * min(counts[counts > 0].min(), 1.0):
        return None
    seen = np.maximum(counts[inside], 0) / total

    def residuals(values: np.ndarray) -> np.ndarray:
        area, level, slope, centre, sigma = values
        z = (x - centre) / sigma
        peak = area * np.exp(-z * z / 2) / (sigma * np.sqrt(2 * np.pi))
        expected = widths * (peak + level * np.exp(-slope * (x - centre)) * ndtr(-z))
        return (seen - expected) / np.sqrt(expected + 1e-3 * widths)

    found = least_squares(residuals, [0.5, 0.1, 0.2, 0.0, 0.8], bounds=([0, 0, 0, -1.5, 0.25], [2, 2, 1.5, 1.5, 2]))
    if found.active_mask[[0, 3, 4]].any():
        return None
    centre, sigma = guess.sigma * found.x[3:]
    return ChanneledPeak(guess.centre + centre, sigma, guess.share, True)
