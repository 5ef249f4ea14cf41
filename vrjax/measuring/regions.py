"""Where a measured map shows reflection, amorphous scattering and channeling, found without a model."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from vrjax.errors import InputError
from vrjax.measured.histogram import Window
from vrjax.measured.map import MeasuredMap
from vrjax.measuring.peak import measure_peak

_COLUMN_ENTRIES = 400
_MOST_COLUMNS = 80
_CLEAR = 4  # sigma from a peak, where only its tail is left
_FLAT = 0.04  # of the reflection angle: how far a column's peak may be from its plateau


class Regions(NamedTuple):
    """In radians. A region that the map does not show is None."""

    reflection: Window | None
    amorphous: Window | None
    alignment: float | None  # the incidence at which the most is channeled
    channeling: float | None  # the deflection there
    sigma: float  # of the main peak
    flip: str | None  # the axes that look flipped. The rest then describes the map with that flip applied


class _Columns(NamedTuple):
    edges: np.ndarray
    counts: np.ndarray
    peaks: np.ndarray
    errors: np.ndarray


def _columns(data: MeasuredMap, sigma: float) -> _Columns:
    """Columns with enough entries each, and the centre of the peak that is not channeled."""
    weight = data.projected().weight
    entries = data.counts.sum(1)
    below = np.append(0, np.cumsum(entries)) / weight
    first, last = np.searchsorted(below, [2e-4 * below[-1], (1 - 2e-4) * below[-1]])
    least_width = np.ptp(data.incidence_edges[[first, last]]) / _MOST_COLUMNS
    starts = [max(first - 1, 0)]
    for row in range(first, last + 1):
        if (
            below[row] - below[starts[-1]] >= _COLUMN_ENTRIES
            and data.incidence_edges[row] - data.incidence_edges[starts[-1]] >= least_width
        ):
            starts.append(row)
    if len(starts) < 3:
        raise InputError(f"{data.source}: has too few entries or incidences to show its regions")
    counts = np.add.reduceat(data.counts[: starts[-1]], starts[:-1]) / weight
    y = data.deflections
    # Mean shift refines the highest bin that is not on the side of the bend.
    peaks = np.array([y[np.argmax(np.convolve(row, np.ones(3), "same") * (y < 2 * sigma))] for row in counts])
    for _ in range(40):
        near = counts * np.exp(-(((y[None] - peaks[:, None]) / sigma) ** 2) / 2) + 1e-30
        peaks = near @ y / near.sum(1)
    return _Columns(data.incidence_edges[starts], counts, peaks, sigma / np.sqrt(near.sum(1)))


def _best_run(good: np.ndarray, columns: _Columns) -> Window | None:
    """The run of good columns with the most entries. One stray column does not end it."""
    good = good | (np.append(False, good[:-1]) & np.append(good[1:], False))
    starts, stops = np.flatnonzero(np.diff(np.concatenate([[0], good, [0]]))).reshape(-1, 2).T
    if not starts.size:
        return None
    best = np.argmax([columns.counts[start:stop].sum() for start, stop in zip(starts, stops, strict=True)])
    return float(columns.edges[starts[best]]), float(columns.edges[stops[best]])


def flipped(data: MeasuredMap, axes: str | None) -> MeasuredMap:
    x, y = (-1 if axes in (name, "both") else 1 for name in ("incidence", "deflection"))
    variances = None if data.variances is None else data.variances[::x, ::y]
    edges = {"incidence_edges": x * data.incidence_edges[::x], "deflection_edges": y * data.deflection_edges[::y]}
    return dataclasses.replace(data, counts=data.counts[::x, ::y], variances=variances, **edges)


def core_sigma(data: MeasuredMap) -> float:
    """The lower quartile of the highest peak's width, over slices of equal entries."""
    below = np.append(0, np.cumsum(np.abs(data.counts).sum(1)))
    ends = np.interp(np.linspace(0, below[-1], 9), below, data.incidence_edges)
    sigmas = []
    for window in [*itertools.pairwise(ends), None]:
        try:
            sigmas.append(measure_peak(data.projected(window)).sigma)
        except InputError:
            continue
    if not sigmas:
        raise InputError(f"{data.source}: shows no peak")
    return float(np.quantile(sigmas, 0.25))


def find_regions(data: MeasuredMap) -> Regions:
    """Reflection and amorphous scattering are plateaus of the peak's position, away from the channeling spot."""
    sigma = core_sigma(data)
    y = data.deflections
    total = data.counts.sum(0)
    # Channeling and capture put a long tail on the side of the bend.
    extremes = np.quantile(y, [0.004, 0.996], weights=np.maximum(total, 0), method="inverted_cdf")
    if -extremes[0] > 1.5 * extremes[1] + _CLEAR * sigma:
        found = find_regions(flipped(data, "deflection"))
        return found._replace(flip="both" if found.flip else "deflection")
    columns = _columns(data, sigma)
    peaks = columns.peaks
    errors = columns.errors
    centres = (columns.edges[1:] + columns.edges[:-1]) / 2
    bent = columns.counts[:, y > _CLEAR * sigma].sum(1) / columns.counts.sum(1)
    alignment = channeling = None
    if bent.max() > max(2 * bent.min(), 0.03):
        spot = (bent - bent.min()) ** 4
        alignment = float(spot @ centres / spot.sum())
        profile = np.convolve(
            spot @ (columns.counts / columns.counts.sum(1, keepdims=True)),
            np.exp(-((np.arange(-9, 10) * np.median(np.diff(y)) / sigma) ** 2)),
            "full",
        )[9:-9]
        channeling = float(y[np.argmax(profile * (y > _CLEAR * sigma))])
    quiet = (bent < bent.min() + 0.04 + 0.05 * np.ptp(bent)) & (errors < sigma / 5)
    if not quiet.any():
        return Regions(None, None, alignment, channeling, sigma, None)
    lowest = (peaks + errors)[quiet].min()
    highest = (peaks - errors)[quiet].max()
    # A map of one plateau alone is amorphous if that is near zero.
    step = highest - lowest if highest - lowest > sigma / 3 else 0.0
    sides = (
        (peaks < lowest + step / 4, peaks > highest - step / 4) if step else (peaks < -sigma / 3, peaks >= -sigma / 3)
    )

    def plateau(side: np.ndarray, far: float) -> Window | None:
        if not (side & quiet).any():
            return None
        level = np.quantile(peaks[side & quiet], far)
        return _best_run(side & quiet & (np.abs(peaks - level) < _FLAT * (step or sigma) + 2 * errors), columns)

    reflection = plateau(sides[0], 0.35)
    amorphous = plateau(sides[1], 0.5)
    if reflection and alignment is not None and np.mean(reflection) < alignment:
        amorphous = amorphous and (-amorphous[1], -amorphous[0])
        return Regions((-reflection[1], -reflection[0]), amorphous, -alignment, channeling, sigma, "incidence")
    return Regions(reflection, amorphous, alignment, channeling, sigma, None)
