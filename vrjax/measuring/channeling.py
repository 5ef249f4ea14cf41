"""The channeling efficiency and the bend, in a map whose incidence counts from alignment."""

from typing import NamedTuple

import numpy as np

from vrjax.measured.map import MeasuredMap
from vrjax.measuring.channeled_peak import ChanneledPeak
from vrjax.measuring.merged_peak import is_merged, on_a_plateau

_CORE_RMS = 0.8796  # of a Gaussian within ±2σ, in σ
_CORE_INFORMATION = 0.7385  # σ²/N over the variance of the mean within ±2σ of itself
_FEWEST_CHANNELED = 20


class Channeling(NamedTuple):
    efficiency: float
    efficiency_error: float
    bend: float
    bend_error: float
    peak: ChanneledPeak


def covered(edges: np.ndarray, low: float, high: float) -> np.ndarray:
    """The share of each bin that lies between two values."""
    return np.diff(np.clip(edges, low, high)) / np.diff(edges)


def _peak_weights(edges: np.ndarray, centre: float, sigma: float, core: float) -> np.ndarray:
    """Counting with these gives a Gaussian's area, and any other symmetric peak's.

    Dechanneled tracks fill the tail towards zero, so the tail beyond `core` sigmas on the other side counts
    twice in its place.
    """
    return covered(edges, centre - core * sigma, centre + core * sigma) + 2 * covered(
        edges, centre + core * sigma, centre + 5 * sigma
    )


def _plateau_level(edges: np.ndarray, counts: np.ndarray, peak: ChanneledPeak) -> float:
    """The density of dechanneled tracks beside the peak: the least excess of its inner side over its outer one."""
    below = np.append(0, np.cumsum(counts))

    def density(z: np.ndarray) -> np.ndarray:
        low, high = (np.interp(peak.centre + (z + end) * peak.sigma, edges, below) for end in (-0.5, 0.5))
        return (high - low) / peak.sigma

    distances = np.array([2.5, 3.0, 3.5])
    return max(np.min(density(-distances) - density(distances)), 0.0)


def _core_moments(edges: np.ndarray, counts: np.ndarray, peak: ChanneledPeak, plateau: float) -> ChanneledPeak | None:
    """The Gaussian whose mean and rms within its own ±2σ are the data's. Unlike a fit, this holds in sparse bins.

    The share `plateau` of the dechanneled tracks, which end at the centre, is first taken from under it.
    """
    from scipy.special import ndtr

    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    widest = min(2 * peak.sigma, peak.centre / 4)
    for _ in range(40):
        under = plateau * _plateau_level(edges, counts, peak) * widths * ndtr((peak.centre - centres) / peak.sigma)
        core = (counts - under) * covered(edges, peak.centre - 2 * peak.sigma, peak.centre + 2 * peak.sigma)
        if core.sum() < _FEWEST_CHANNELED * min(counts[counts > 0].min(initial=1.0), 1.0):
            return None
        centre = np.average(centres, weights=core)
        sigma = np.sqrt(max(np.average((centres - centre) ** 2, weights=core), 0.0)) / _CORE_RMS
        peak = ChanneledPeak(centre, np.clip(sigma, widths.min() / 2, widest))
    return peak


def _peak_in(
    edges: np.ndarray, counts: np.ndarray, guess: ChanneledPeak, plateau: float, left_out: float = 0.0
) -> ChanneledPeak | None:
    if guess.is_merged:
        return on_a_plateau(edges, counts, guess, left_out)
    return _core_moments(edges, counts, guess, plateau)


def merging(data: MeasuredMap, acceptance: float, guess: ChanneledPeak) -> ChanneledPeak:
    """The guess, with what the profile at alignment shows of its valley. Every later variant then uses one method."""
    counts = covered(data.incidence_edges, -acceptance, acceptance) @ data.counts
    moments = _core_moments(data.deflection_edges, counts, guess, 0.0)
    has_slid = moments is not None and moments.centre < guess.centre - 2 * guess.sigma
    return guess._replace(is_merged=has_slid or is_merged(data.deflection_edges, counts, guess))


def channeling_within(
    data: MeasuredMap, acceptance: float, guess: ChanneledPeak, core: float = 2.0, plateau: float = 0.0
) -> Channeling | None:
    """For incidences within ± `acceptance`. A bin that is partly inside counts in part. None if no peak shows there."""
    rows = covered(data.incidence_edges, -acceptance, acceptance)
    counts = rows @ data.counts
    variances = rows**2 @ (data.counts if data.variances is None else data.variances)
    if (peak := _peak_in(data.deflection_edges, counts, guess, plateau)) is None:
        return None
    weights = _peak_weights(data.deflection_edges, peak.centre, peak.sigma, core)
    efficiency = weights @ counts / counts.sum()
    error = np.sqrt((weights - efficiency) ** 2 @ variances) / counts.sum()
    centre_error = peak.sigma * np.sqrt(weights @ variances / _CORE_INFORMATION) / (weights @ counts)
    # A channeled track leaves along the planes, so its deflection is the bend less its incidence.
    mean_incidence = np.average(data.incidences, weights=rows * (data.counts @ weights))
    return Channeling(efficiency, error, peak.centre + mean_incidence, centre_error, peak)


def bend_within(
    data: MeasuredMap, half_width: float, guess: ChanneledPeak, plateau: float, left_out: float = 0.0
) -> float | None:
    """The channeled peak's centre in the angle from the planes, which is the deflection plus the incidence."""
    rows = covered(data.incidence_edges, -half_width, half_width)
    edges = guess.centre + guess.sigma * np.linspace(-6, 6, 97)
    counts = np.zeros(edges.size - 1)
    for row in np.flatnonzero(rows):
        below = np.append(0, np.cumsum(data.counts[row]))
        counts += rows[row] * np.diff(np.interp(edges - data.incidences[row], data.deflection_edges, below))
    peak = _peak_in(edges, counts, guess, plateau, left_out)
    return peak and float(peak.centre)


def efficiency_curve(data: MeasuredMap, peak: ChanneledPeak) -> tuple[np.ndarray, np.ndarray]:
    """For each incidence, the share in the channeled peak and the effective number of entries."""
    entries = data.counts.sum(1)
    tagged = data.counts @ covered(
        data.deflection_edges, max(peak.centre - 3 * peak.sigma, peak.centre / 2), peak.centre + 3 * peak.sigma
    )
    shares = np.divide(tagged, entries, np.zeros(entries.size), where=entries > 0)
    return shares, np.maximum(entries, 0) / data.projected().weight
