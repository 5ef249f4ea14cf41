"""What a sample of events shows of the set-up: the goniometer, the torsion and the crystal's outline."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from vrjax.errors import InputError
from vrjax.io.events.sample import Sample
from vrjax.io.events.selection import AT_REST, check_options, deflection_of, incidence_of, passes_cuts
from vrjax.io.reading import POSITIONS, Chunk, Reading
from vrjax.measured.histogram import Histogram
from vrjax.measuring.alignment import Alignment, ChanneledPeak, find_channeled_peak, fit_alignment, goniometer_direction
from vrjax.measuring.binning import bin_events
from vrjax.measuring.outline import core_width, find_edges

_SAMPLE = 1_000_000  # events
_SLICES = 12  # along the strip, for the figure


class Corrections(NamedTuple):
    options: dict[str, Any]  # of `Reading`, which make the corrected map but for its alignment
    values: dict[str, Any]  # of the data sheet
    missing: dict[str, str]
    alignment: Alignment | None
    curves: dict[str, Any]  # for the figure


def sample_of(chunks: Any, reading: Reading) -> Chunk:
    sample = Sample(_SAMPLE)
    for event in chunks:
        check_options(event, reading, True)
        angles = {name: event[name] for name in ("incidence", "goniometer", "weight") if name in event}
        angles["deflection"] = deflection_of(event)
        keep = passes_cuts(event, angles, reading)
        sample.add({name: values[keep] for name, values in (event | angles).items() if name not in ("exit", "single")})
    events = sample.events()
    if not events or not events["deflection"].size:
        raise InputError(f"{reading.source}: holds no entries" + " within the ranges" * any(reading.ranges.values()))
    return events


def _channeled_peak(events: Chunk, source: str, theta_c: float, bend: float | None) -> ChanneledPeak | None:
    axes, counts, variances = bin_events([events], Reading(source), ("deflection",))
    profile = Histogram(axes[0], counts, variances, source)
    return find_channeled_peak(profile, core_width(events["deflection"]), theta_c, bend)


def _aligned(events: Chunk, reading: Reading, peak: ChanneledPeak | None, theta_c: float) -> Alignment | None:
    if peak is None:
        return None
    incidences = incidence_of(events, reading)
    heights = events.get(reading.along_strip) if reading.torsion is None else None
    if heights is not None and not np.isfinite(heights).any():
        heights = None
    known = np.isfinite(incidences if heights is None else incidences + heights)
    entries = np.maximum(events.get("weight", np.ones(known.size)), 0)
    tags = peak.holds(events["deflection"]).astype(float)
    rows = incidences[known], tags[known], (entries / entries.mean())[known]
    return fit_alignment(*rows, None if heights is None else heights[known], theta_c)


def _outline(events: Chunk, reading: Reading, incidences: np.ndarray) -> tuple[dict[str, Any], dict[str, str]]:
    """The ranges, each moved inwards by twice its edges' errors, and what is missing of them."""
    values: dict[str, Any] = {}
    missing = {}
    for name, axis in POSITIONS.items():
        key = f"{axis}_range"
        if reading.ranges[name] is not None:
            values[key] = reading.ranges[name]
        elif name not in events:
            missing[key] = f"the events have no d0_{axis}, so tracks that miss the crystal cannot be told"
        elif edges := find_edges(events[name], events["deflection"], incidences):
            errors = np.array([edges.low_error, edges.high_error])
            low, high = np.array(edges[:2]) + np.nan_to_num(errors) * [2, -2]
            values |= {key: (low, high), f"{key}_error": tuple(errors)}
            if np.isnan(errors).any():
                missing[f"{'lower' if np.isnan(errors[0]) else 'upper'} edge in {axis}"] = "the beam ends before it"
        else:
            missing[key] = "no edge shows within the beam, so all tracks count"
    return values, missing


def _inside(events: Chunk, reading: Reading) -> Chunk:
    keep = passes_cuts(events, {"deflection": events["deflection"]}, dataclasses.replace(reading, left_out={}))
    return {name: values[keep] for name, values in events.items()}


def find_corrections(
    events: Chunk, reading: Reading, theta_c: float, bend: float | None, sign_is_given: bool
) -> Corrections:
    """The alignment is fitted twice: before the outline, which needs the incidence, and then within it."""
    peak = _channeled_peak(events, reading.source, theta_c, bend)
    options: dict[str, Any] = {}
    missing = {}
    if "goniometer" in events:
        readings = events["goniometer"]
        if reading.goniometer_zero is None:
            options["goniometer_zero"] = float(np.median(readings))
        if not sign_is_given:
            can_show = peak is not None and "incidence" in events and np.ptp(readings) > AT_REST
            sign = (
                goniometer_direction(events["incidence"], readings, peak.holds(events["deflection"]))
                if peak and can_show
                else 0
            )
            options["goniometer_sign"] = sign or 1
            if not sign:
                missing["goniometer_sign"] = "it needs a scan with channeled tracks. It is taken as +1"
    else:
        missing["goniometer_zero"] = "the events have no goniometer reading"
    turned = dataclasses.replace(reading, **options)
    alignment = _aligned(events, turned, peak, theta_c)
    twist = {"torsion": alignment.torsion} if alignment and np.isfinite(alignment.torsion) else {}
    values, not_seen = _outline(events, reading, incidence_of(events, dataclasses.replace(turned, **twist)))  # type: ignore[arg-type]
    ranges = {name: ends for name, ends in values.items() if not name.endswith("_error")}
    hits = _inside(events, dataclasses.replace(turned, **ranges))
    if hits["deflection"].size < events["deflection"].size:
        alignment = _aligned(hits, turned, peak, theta_c)
    if reading.torsion is not None:
        values["torsion"] = reading.torsion
    elif alignment and np.isfinite(alignment.torsion):
        options["torsion"] = alignment.torsion
        values |= {"torsion": alignment.torsion, "torsion_error": alignment.torsion_error}
    else:
        position = f"d0_{POSITIONS[reading.along_strip]}"
        missing["torsion"] = f"it needs channeled tracks over a range of incidence and of {position}"
    curves = {f"rms_{axis}": _rms_curve(events, name) for name, axis in POSITIONS.items() if name in events}
    if peak and "torsion" in values:
        curves["torsion"] = _torsion_curve(hits, dataclasses.replace(turned, torsion=0.0), peak, theta_c)
    return Corrections(options | ranges, values, missing | not_seen, alignment, curves)


def _slices(positions: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(positions)[: np.isfinite(positions).sum()]
    return [each for each in np.array_split(order, count) if each.size]


def _rms_curve(events: Chunk, name: str) -> np.ndarray:
    """Rows of a position and the rms deflection there."""
    slices = _slices(events[name], int(np.clip(events[name].size // 500, 1, 100)))
    return np.reshape(
        [(events[name][each].mean(), np.sqrt(np.mean(events["deflection"][each] ** 2))) for each in slices], (-1, 2)
    )


def _torsion_curve(events: Chunk, reading: Reading, peak: ChanneledPeak, theta_c: float) -> np.ndarray:
    """Rows of a position along the strip, and the best incidence there with its error."""
    rows = []
    for each in _slices(events[reading.along_strip], _SLICES):
        part = {name: values[each[:: 1 + each.size // 30_000]] for name, values in events.items()}
        if found := _aligned(part, reading, peak, theta_c):
            rows.append((part[reading.along_strip].mean(), found.incidence, found.incidence_error))
    return np.reshape(rows, (-1, 3))
