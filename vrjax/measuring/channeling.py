"""The channeling efficiency and the bend, in a map whose incidence counts from alignment."""

from typing import NamedTuple

import numpy as np

from vrjax.measured.map import MeasuredMap
from vrjax.measuring.alignment import ChanneledPeak

_CORE_RMS = 0.8796  # of a Gaussian within ±2σ, in σ
_CORE_INFORMATION = 0.7385  # σ²/N over the variance of the mean within ±2σ of itself
_FEWEST_CHANNELED = 20


class Channeling(NamedTuple):
    efficiency: float
    efficiency_error: float
    bend: float
    bend_error: float


def covered(edges: np.ndarray, low: float, high: float) -> np.ndarray:
    """The share of each bin that lies between two values."""
    return np.diff(np.clip(edges, low, high)) / np.diff(edges)


def _peak_weights(edges: np.ndarray, centre: float, sigma: float) -> np.ndarray:
    """Counting with these gives a Gaussian's area, and any other symmetric peak's.

    Dechanneled tracks fill the tail towards zero, so the tail beyond 2σ on the other side counts twice in its place.
    """
    return covered(edges, centre - 2 * sigma, centre + 2 * sigma) + 2 * covered(
        edges, centre + 2 * sigma, centre + 5 * sigma
    )


def _core_moments(edges: np.ndarray, counts: np.ndarray, peak: ChanneledPeak) -> ChanneledPeak | None:
    """The Gaussian whose mean and rms within its own ±2σ are the data's. Unlike a fit, this holds in sparse bins."""
    centres = (edges[1:] + edges[:-1]) / 2
    widest = min(2 * peak.sigma, peak.centre / 4)
    for _ in range(40):
        core = np.maximum(counts, 0) * covered(edges, peak.centre - 2 * peak.sigma, peak.centre + 2 * peak.sigma)
        if core.sum() < _FEWEST_CHANNELED * core[core > 0].min(initial=1.0):
            return None
        centre = np.average(centres, weights=core)
        sigma = np.sqrt(np.average((centres - centre) ** 2, weights=core)) / _CORE_RMS
        peak = ChanneledPeak(centre, np.clip(sigma, np.diff(edges).min() / 2, widest))
    return peak


def channeling_within(data: MeasuredMap, acceptance: float, guess: ChanneledPeak) -> Channeling | None:
    """For incidences within ± `acceptance`. A bin that is partly inside counts in part. None if no peak shows there."""
    rows = covered(data.incidence_edges, -acceptance, acceptance)
    counts = rows @ data.counts
    variances = rows**2 @ (data.counts if data.variances is None else data.variances)
    if (peak := _core_moments(data.deflection_edges, counts, guess)) is None:
        return None
    weights = _peak_weights(data.deflection_edges, *peak)
    efficiency = weights @ counts / counts.sum()
    error = np.sqrt((weights - efficiency) ** 2 @ variances) / counts.sum()
    centre_error = peak.sigma * np.sqrt(weights @ variances / _CORE_INFORMATION) / (weights @ counts)
    # A channeled track leaves along the planes, so its deflection is the bend less its incidence.
    mean_incidence = np.average(data.incidences, weights=rows * (data.counts @ weights))
    return Channeling(efficiency, error, peak.centre + mean_incidence, centre_error)


def efficiency_curve(data: MeasuredMap, peak: ChanneledPeak) -> tuple[np.ndarray, np.ndarray]:
    """For each incidence, the share in the channeled peak and the effective number of entries."""
    entries = data.counts.sum(1)
    tagged = data.counts @ peak.holds(data.deflections)
    shares = np.divide(tagged, entries, np.zeros(entries.size), where=entries > 0)
    return shares, np.maximum(entries, 0) / data.projected().weight
