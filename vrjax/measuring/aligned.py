"""Reading a run with its corrections. `measure`, `map`, `peak` and `fit` all read events through this."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from vrjax.errors import DataWarning, InputError, warn_of_data
from vrjax.io.events.sample import Sample
from vrjax.io.events.selection import AT_REST, check_options, deflection_of, passes_cuts
from vrjax.io.maps.run import Run
from vrjax.io.reading import POSITIONS, Binned, Chunk, Reading
from vrjax.measured.histogram import Histogram
from vrjax.measured.map import MeasuredMap
from vrjax.measuring.channeled_peak import rough_critical_angle
from vrjax.measuring.correcting import find_corrections
from vrjax.measuring.corrections import Corrections
from vrjax.measuring.read import histogram_of, map_of
from vrjax.units import mm, urad

_SAMPLE = 1_000_000  # events
_FEWEST_TO_ALIGN = 1000
_MANY_OUTSIDE = 0.02


def sample_of(run: Run) -> Chunk | None:
    """An even sample of the events that pass the cuts, or None for a histogram. The second reading does the warning."""
    reading = dataclasses.replace(run.reading, left_out={})
    sample = Sample(_SAMPLE)
    with warnings.catch_warnings(action="ignore", category=DataWarning), Run(run.parts, reading).opened() as (found, _):
        if isinstance(found, Binned):
            return None
        for event in found:
            check_options(event, reading, True)
            angles: Chunk = {name: event[name] for name in ("incidence", "goniometer", "weight") if name in event}
            angles["deflection"] = deflection_of(event)
            keep = passes_cuts(event, angles, reading)
            sample.add({name: each[keep] for name, each in (event | angles).items() if name not in ("exit", "single")})
    events = sample.events()
    if not events or not events["deflection"].size:
        raise InputError(f"{reading.source}: holds no entries" + " within the ranges" * any(reading.ranges.values()))
    events.setdefault("weight", np.ones(events["deflection"].size))
    return events | {"variance": events["weight"] ** 2}


def corrected_reading(found: Corrections) -> tuple[Reading, float]:
    """The reading with every correction, and the incidence in it at which the crystal is aligned."""
    if (bell := found.bell) is None:
        return dataclasses.replace(found.reading, left_out={}), 0.0
    terms = {name: float(size) for name, (size, _) in bell.terms.items()}
    torsion = terms.pop(found.along, None)
    calibration = dataclasses.replace(found.reading.calibration, terms=terms, origin=found.origin)
    twist = found.reading.torsion if torsion is None else torsion
    reading = dataclasses.replace(found.reading, calibration=calibration, torsion=twist, left_out={})
    return reading, float(bell.centre - (torsion * found.origin[found.along] if torsion else 0.0))


def aligned_run(files: Any, name: str | None = None, theta_c: float | None = None, **options: Any) -> Run:
    """With only the corrections that the events need. The incidence keeps its zero, unless a goniometer turns."""
    run = Run.of(files, name, **options)
    if any(hasattr(source, "read") and not hasattr(source, "classname") for source, _ in run.parts):
        return run  # an open file can be read only once
    events = sample_of(run)
    if events is None or events["weight"].size < _FEWEST_TO_ALIGN:
        return run
    given = run.reading
    found = Corrections(events, given, theta_c or rough_critical_angle(events["deflection"]))
    find_corrections(found, None, None, given.goniometer_sign < 0, False)
    reading, alignment = corrected_reading(found)
    if "goniometer" in events and given.goniometer_zero is None and (zero := reading.goniometer_zero) is not None:
        if np.ptp(events["goniometer"]) * reading.calibration.goniometer_scale <= AT_REST:
            reading.goniometer_zero, reading.goniometer_sign = None, 1
        else:
            reading.goniometer_zero = round(zero + reading.goniometer_sign * alignment, 7)
            reason = "the goniometer's zero is estimated from the channeling spot:"
            reason = reason if found.bell else "no channeling shows the alignment, so the incidence counts from"
            warn_of_data(f"{reason} --goniometer-zero {reading.goniometer_zero / urad:.1f}urad")
    if reading.goniometer_sign != given.goniometer_sign:
        warn_of_data(
            f"{given.source}: the goniometer counts against the tracks, so it is read with --goniometer-sign -1"
        )
    if found.share_outside > _MANY_OUTSIDE:
        cuts = (
            f"--{axis}-range {ends[0] / mm:.3g}mm:{ends[1] / mm:.3g}mm"
            for column, axis in POSITIONS.items()
            if (ends := reading.ranges[column]) and not given.ranges[column]
        )
        warn_of_data(
            f"{given.source}: {found.share_outside:.0%} of the tracks miss the crystal, and are left out as by "
            + " ".join(cuts)
        )
    reading.is_checked = True
    return Run(run.parts, reading)


def read_aligned_map(files: Any, name: str | None = None, theta_c: float | None = None, **options: Any) -> MeasuredMap:
    """`read_map`, with the corrections."""
    return map_of(aligned_run(files, name, theta_c, **options))


def read_aligned_histogram(files: Any, name: str | None = None, **options: Any) -> Histogram:
    """`read_histogram`, with the corrections if a window selects by the incidence."""
    return histogram_of((aligned_run if options.get("window") else Run.of)(files, name, **options))
