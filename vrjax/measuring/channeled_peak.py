"""Finding the channeled peak before the alignment is known, in whichever slice of the incidence shows it best."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vrjax.io.reading import Chunk

_SIGNIFICANT = 6  # standard errors, of the best among some hundreds of trials
_SLICES = 48  # of equal entries
_JOINED = (1, 2, 4, 12, 48)
_MOST_BINS = 4000
_NEAREST = 2.0  # θ_c. No reflection attains it
_DENSEST_THIRD = 0.86  # of a Gaussian, in sigma


class ChanneledPeak(NamedTuple):
    centre: float
    sigma: float
    share: float = 1.0  # roughly, of its slice
    is_merged: bool = False  # with a high plateau of dechanneled tracks, as for slow electrons


def core_width(deflections: np.ndarray) -> float:
    """The sigma of a Gaussian whose densest third is as wide as theirs."""
    ordered = np.sort(deflections)
    third = max(ordered.size // 3, 1)
    return np.min(ordered[third:] - ordered[:-third], initial=np.inf) / _DENSEST_THIRD


def rough_critical_angle(deflections: np.ndarray) -> float:
    """Where no beam is stated. The short tail of the deflections ends at the reflection, which is about 1.4 θ_c."""
    sigma = core_width(deflections)
    low, high = np.quantile(deflections, [0.02, 0.98])
    return float(max(1.3 * sigma, (min(abs(low), abs(high)) - 1.5 * sigma) / 1.4, 1e-9))


def _sliced(rows: Chunk, order: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(slices, bins), in effective entries. Rows with the same value of `order` stay together."""
    weights = rows["weight"] * rows["weight"].sum() / rows["variance"].sum()
    levels = np.arange(1, _SLICES) / _SLICES
    cuts = np.unique(np.quantile(order, levels, weights=np.abs(weights), method="inverted_cdf"))
    slices = np.searchsorted(cuts, order)
    return np.histogram2d(slices, rows["deflection"], (np.arange(cuts.size + 2) - 0.5, edges), weights=weights)[0]


def _candidates(counts: np.ndarray, centres: np.ndarray, smoothing: float) -> Iterator[tuple[float, ChanneledPeak]]:
    """The significant peaks of one profile, each with its significance. `smoothing` is in bins."""
    from scipy.signal import fftconvolve, find_peaks

    kernel = np.exp(-((np.arange(-int(4 * smoothing), int(4 * smoothing) + 1) / smoothing) ** 2) / 2)
    smooth = np.maximum(fftconvolve(counts, kernel / kernel.sum(), "same"), 0)
    places, found = find_peaks(smooth, prominence=0.5 / smoothing)
    noise = np.sqrt((2 * smooth[places] - found["prominences"]) / (2 * np.sqrt(np.pi) * smoothing))
    width = centres[1] - centres[0]
    for place, significance in zip(places, found["prominences"] / noise, strict=True):
        if significance > _SIGNIFICANT:
            # The half height is sought on the side away from zero, where no dechanneled tracks lie.
            outwards = smooth[place:] if centres[place] > 0 else smooth[place::-1]
            seen = np.argmax(np.append(outwards, 0) < smooth[place] / 2) / np.sqrt(2 * np.log(2))
            sigma = np.sqrt(max(seen**2 - smoothing**2, smoothing**2 / 2))
            share = smooth[place] * seen * np.sqrt(2 * np.pi) / counts.sum()
            yield significance, ChanneledPeak(centres[place], sigma * width, share)


def find_channeled_peak(
    rows: Chunk, order: np.ndarray, theta_c: float, near: float | None, bin_width: float = 0.0
) -> ChanneledPeak | None:
    """The most significant peak beyond 2 θ_c on either side, or the one nearest to a stated bend.

    `order` is anything that rises or falls with the incidence. `bin_width` is that of rows that are a map's bins.
    """
    low, high = np.quantile(rows["deflection"], [1e-4, 1 - 1e-4], weights=np.abs(rows["weight"]), method="inverted_cdf")
    width = max(theta_c / 8, (high - low) / _MOST_BINS)
    width = bin_width * np.ceil(width / bin_width - 0.01) if bin_width else width
    margin = np.ceil(6 * theta_c / width) * width
    edges = np.arange(low - margin - bin_width / 2, high + margin + width, width)
    counts, centres = _sliced(rows, order, edges), (edges[1:] + edges[:-1]) / 2
    found = [
        each
        for joined in _JOINED
        for first in range(0, max(len(counts) - joined, 0) + 1, max(joined // 2, 1))
        for smoothing in sorted({max(each * theta_c / width, 1.0) for each in (0.25, 0.7, 2.0)})
        for each in _candidates(counts[first : first + joined].sum(0), centres, smoothing)
        # The hump where a plateau of dechanneled tracks begins is as wide as it is far from zero.
        if abs(each[1].centre) > max(_NEAREST * theta_c, 2 * each[1].sigma)
    ]
    if near and found:
        least = min(abs(abs(peak.centre) - near) for _, peak in found)
        found = [each for each in found if abs(abs(each[1].centre) - near) < least + max(theta_c, near / 20)]
    # A peak of captured particles can be as significant in a long scan, but it is a small share of its slice.
    return max(found, key=lambda each: each[0] * min(each[1].share, 0.3))[1] if found else None
