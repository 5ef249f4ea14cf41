"""Bins for fitting a map: wide enough to hide a strip detector's comb, and to fill."""

import numpy as np

from vrjax.errors import InputError
from vrjax.measured.histogram import Window
from vrjax.measured.map import MeasuredMap

_DEFLECTION_BIN, _INCIDENCE_BIN = 0.85, 0.45  # in the main peak's sigma
_COLUMN_ENTRIES = 2000
_MOST_COLUMNS = 64
_MOST_BINS = 160
_FINEST_PHYSICS = 5  # κ·sigma, beyond which a peak has nothing left
_CLEAR_COMB = 20  # times the power of the noise


def usual_window(data: MeasuredMap) -> Window:
    """The incidences without the outer 0.1% of the entries."""
    entries = np.maximum(data.counts.sum(1), 0)
    below = np.append(0, np.cumsum(entries)) / entries.sum()
    low, high = data.incidence_edges[np.searchsorted(below, [1e-3, 1 - 1e-3]) - [1, 0]]
    return float(low), float(high)


def usual_span(data: MeasuredMap, sigma: float, bend: float) -> Window:
    """The deflections from below the reflected peak to above the channeled one."""
    lowest = np.quantile(data.deflections, 0.01, weights=np.maximum(data.counts.sum(0), 0), method="inverted_cdf")
    first, last = data.deflection_edges[[0, -1]]
    return max(float(lowest) - 2.5 * sigma, first), min(bend + 5 * sigma, last)


def comb_period(data: MeasuredMap, sigma: float) -> float | None:
    """The period of the strongest ripple that is too fine to be the crystal's, if there is one."""
    counts = data.counts.sum(0)
    widths = np.diff(data.deflection_edges)
    if np.ptp(widths[:-1]) > 1e-3 * widths[0]:
        return None
    size = 8 * counts.size
    kappa = 2 * np.pi * np.fft.rfftfreq(size, widths[0])
    power = (
        np.abs(np.fft.rfft(counts, size)) ** 2
        / (counts.sum() * data.projected().weight)
        * (kappa * sigma > _FINEST_PHYSICS)
    )
    return float(2 * np.pi / kappa[power.argmax()]) if power.max() > _CLEAR_COMB else None


def choose_bins(data: MeasuredMap, sigma: float, comb: float | None) -> tuple[float, float]:
    """The widths in incidence and in deflection, as whole numbers of the map's own bins."""
    x_step, y_step = (float(np.median(np.diff(edges))) for edges in (data.incidence_edges, data.deflection_edges))
    entries = data.counts.sum(1) / data.projected().weight
    typical = entries @ entries / entries.sum()  # in the column of a typical entry
    rows = max(
        round(_INCIDENCE_BIN * sigma / x_step), round(_COLUMN_ENTRIES / typical), -(-entries.size // _MOST_COLUMNS), 1
    )
    wanted = max(_DEFLECTION_BIN * sigma / y_step, data.counts.shape[1] / _MOST_BINS, 1)
    choices = np.arange(max(round(0.75 * wanted), 1), round(1.5 * wanted) + 1)
    # A bin that holds whole periods of the comb does not see it.
    leak = np.abs(np.sin(np.pi * choices * y_step / comb)) if comb else 0.0
    return rows * x_step, float(choices[np.argmin(leak + 0.5 * np.abs(np.log(choices / wanted)))]) * y_step


def with_bins(data: MeasuredMap, widths: tuple[float, float]) -> MeasuredMap:
    counts = [
        width / np.median(np.diff(edges))
        for width, edges in zip(widths, (data.incidence_edges, data.deflection_edges), strict=True)
    ]
    if any(count < 0.9 or abs(count - round(count)) > 0.1 * count**0.5 for count in counts):
        raise InputError(
            f"{data.source}: the bins to fit must be whole numbers of its own, not {counts[0]:.3g} and {counts[1]:.3g}"
        )
    return data.merged(*map(round, counts))


def beam_profile(fine: MeasuredMap, sigma: float) -> np.ndarray:
    """The incidences, and the density of entries there, smoothed over the comb."""
    x = fine.incidences
    widths = np.diff(fine.incidence_edges)
    entries = np.maximum(fine.counts.sum(1), 0)
    width = max(0.3 * sigma, 0.5 * widths.min())
    density = np.array([(near := np.exp(-(((x - each) / width) ** 2) / 2)) @ entries / (near @ widths) for each in x])
    return np.stack([x, density / density.max()])


def column_shapes(profile: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """For each column between `edges`: the mean incidence of its entries, its width, and their mean of d ln N/dθ.

    On a beam's flank they crowd towards its centre. The column's own middle would make the channel look wider.
    """
    x = profile[0]
    density = profile[1] + 1e-3
    slopes = np.gradient(np.log(density), x)
    weights = (np.searchsorted(edges, x)[None] == np.arange(1, edges.size)[:, None]) * density
    widths, slopes = np.diff(edges), weights @ slopes / weights.sum(1)
    offsets = np.clip(slopes * widths / 12, -0.25, 0.25)
    return np.stack([(edges[1:] + edges[:-1]) / 2 + offsets * widths, widths, slopes])


def poisson_equivalent(data: MeasuredMap) -> tuple[np.ndarray, np.ndarray]:
    """A weight w and an offset c for each bin, such that its content is like w · Poisson − c, of variance w (mean + c).

    w is that of each column's fullest bins. c is what a subtraction adds, averaged with the bins around.
    """
    from scipy.ndimage import uniform_filter

    counts = data.counts
    if data.variances is None:
        return np.ones(counts.shape), np.zeros(counts.shape)
    fullest = np.maximum(counts, 0) + 1e-30
    weights = np.where(data.variances.any(1), (data.variances * fullest).sum(1) / (fullest**2).sum(1), 1.0)
    weights = np.broadcast_to(np.where(counts.max(1) > 0, weights, data.projected().weight)[:, None], counts.shape)
    excess = uniform_filter(data.variances / weights - counts, 3, mode="nearest")
    return weights, np.maximum(np.maximum(excess, 0), -counts)
