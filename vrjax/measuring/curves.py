"""The numbers behind a data sheet's figure."""

from typing import Any

import numpy as np

from vrjax.io.calibration import term_values
from vrjax.io.reading import POSITIONS, Chunk
from vrjax.measured.map import MeasuredMap
from vrjax.measuring.channeling import covered, efficiency_curve
from vrjax.measuring.corrections import Corrections
from vrjax.measuring.figures import Choices

_PROFILE_BINS = 200
_TAIL = 1e-3  # of the entries, on either side, that a curve does not follow


def _rms_curve(events: Chunk, name: str) -> np.ndarray:
    """Rows of a position and the rms deflection there."""
    order = np.argsort(events[name])[: np.isfinite(events[name]).sum()]
    slices = [each for each in np.array_split(order, int(np.clip(order.size // 500, 1, 100))) if each.size]
    sizes = np.abs(events["deflection"])
    sizes = np.minimum(sizes, np.quantile(sizes, 1 - _TAIL))  # a single hard collision would make a spike
    rows = [(events[name][each].mean(), np.sqrt(np.mean(sizes[each] ** 2))) for each in slices]
    return np.reshape(rows, (-1, 2))


def _best_incidences(found: Corrections, column: str, shifts: np.ndarray) -> np.ndarray:
    """Rows of a position, the best incidence there with its error, and the fitted one."""
    fitted = np.zeros(len(shifts))
    for name, (size, _) in found.bell.terms.items() if found.bell else ():
        if set(name.split("*")) == {POSITIONS[column]}:
            fitted += size * term_values(name, {column: shifts[:, 0]}, found.origin)
    return np.column_stack([shifts[:, 0], fitted + shifts[:, 1], shifts[:, 2], fitted])


def _efficiency_rows(data: MeasuredMap, choices: Choices) -> np.ndarray:
    """Rows of an incidence, the share within three sigma of the channeled peak, and its error."""
    if choices.peak is None:
        return np.empty((0, 3))
    coarse = data.merged(max(int(choices.theta_c / 5 / np.median(np.diff(data.incidence_edges))), 1), 1)
    shares, entries = efficiency_curve(coarse, choices.peak)
    errors = np.sqrt(np.abs(shares * (1 - shares)) / np.maximum(entries, 1)) * data.has_errors
    is_shown = (entries > 20) & (np.abs(coarse.incidences) < 5 * choices.theta_c)
    return np.transpose([coarse.incidences, shares, errors])[is_shown]


def _profile_rows(data: MeasuredMap, window: tuple[float, float]) -> np.ndarray:
    """Rows of a deflection, the entries in its bin, and their error."""
    rows = covered(data.incidence_edges, *window)
    counts = rows @ data.counts
    variances = rows**2 @ (data.counts if data.variances is None else data.variances)
    if not counts.any():
        return np.empty((0, 3))
    below = np.cumsum(np.abs(counts)) / np.abs(counts).sum()
    first, last = np.searchsorted(below, [_TAIL, 1 - _TAIL])
    margin = (last - first) // 8
    first, last = max(first - margin, 0), min(last + margin + 1, counts.size)
    joined = 1 + (last - first) // _PROFILE_BINS
    ends = np.arange(first, last + 1, joined)
    counts, variances = (np.add.reduceat(each[: ends[-1]], ends[:-1]) for each in (counts, variances))
    edges = data.deflection_edges[ends]
    return np.column_stack([(edges[1:] + edges[:-1]) / 2, counts, np.sqrt(np.abs(variances)) * data.has_errors])


def curves_of(data: MeasuredMap, found: Corrections, choices: Choices, slices: dict[str, Any]) -> dict[str, Any]:
    curves = {f"rms_{axis}": _rms_curve(found.rows, name) for name, axis in POSITIONS.items() if name in found.rows}
    for column, axis in POSITIONS.items():
        if column in slices and found.bell and axis in found.bell.terms:
            rows = _best_incidences(found, column, slices[column])
            name = "torsion" if axis == found.along else "anticlastic"
            curves |= {name: rows[:, :3], f"{name}_fit": rows[:, [0, 3]]}
    curves["efficiency"] = _efficiency_rows(data, choices)
    if choices.peak:
        curves["aligned_profile"] = _profile_rows(data, (-choices.acceptance, choices.acceptance))
    if choices.reflection:
        curves["reflected_profile"] = _profile_rows(data, choices.reflection)
    return curves
