"""From the columns of events to the incidence and the deflection of those that count."""

from collections.abc import Iterable, Iterator

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.events.sample import Sample
from vrjax.io.reading import POSITIONS, Chunk, Reading
from vrjax.units import urad

AT_REST = 2 * urad  # a goniometer that moves by less is at rest
_LARGEST_IN_RADIANS = 5e-3  # of a typical deflection, in a file that does not state its unit


def require_deflection(names: Iterable[str], problem: str) -> None:
    if not ("deflection" in names or {"incidence", "exit"} <= set(names) or {"goniometer", "exit"} <= set(names)):
        raise InputError(f"{problem}. Name them with --columns")


def deflection_of(event: Chunk) -> np.ndarray:
    """A screen sees no incoming track, and then the deflection counts from the beam's axis."""
    return event["deflection"] if "deflection" in event else event["exit"] - event.get("incidence", 0.0)


def check_radians(event: Chunk, source: str) -> None:
    """For angles that were taken to be in radians."""
    sizes = np.abs(deflection_of(event))
    if (sizes := sizes[np.isfinite(sizes)]).size and np.median(sizes) > _LARGEST_IN_RADIANS:
        raise InputError(
            f"{source}: the angles state no unit, and a typical deflection of {np.median(sizes):.3g} is too large "
            "for radians. Give the unit with --unit, such as --unit urad"
        )


def select(chunks: Iterable[Chunk], reading: Reading, needs_incidence: bool, sample: Sample) -> Iterator[Chunk]:
    """Each chunk's deflection, weight and incidence. `reading` counts what is left out, and `sample` keeps some."""
    source = reading.source
    turned = np.array([np.inf, -np.inf])
    for event in chunks:
        check_options(event, reading, needs_incidence)
        event = reading.calibration.applied(event)
        kept = {"deflection": reading.sign("deflection") * deflection_of(event)}
        if "weight" in event:
            kept["weight"] = event["weight"]
        if needs_incidence:
            if "goniometer" in event and reading.goniometer_zero is None:
                turned = _check_at_rest(event["goniometer"], turned, source)
            kept["incidence"] = reading.sign("incidence") * incidence_of(event, reading)
        keep = passes_cuts(event, kept, reading)
        if event.keys() & {*POSITIONS, "goniometer"}:
            seen = event | kept | ({"track": event["incidence"]} if "incidence" in event else {})
            sample.add({name: values[keep] for name, values in seen.items()})
        if reading.window is not None:
            inside = (kept["incidence"] >= reading.window[0]) & (kept["incidence"] < reading.window[1])
            reading.leave_out("outside the window", int(np.count_nonzero(keep & ~inside)))
            keep &= inside
        yield {name: values[keep] for name, values in kept.items()}
    warn_of_losses(reading)
    if np.isfinite(turned).all():
        warn_of_data(
            f"{source}: the goniometer stands at {turned.mean() / urad:.1f} µrad, which is taken as "
            f"aligned. --goniometer-zero changes that"
        )


def passes_cuts(event: Chunk, needed: Chunk, reading: Reading) -> np.ndarray:
    """Single tracks within the ranges, whose `needed` values are finite."""
    cuts = {"not a single track": event["single"] == 1} if "single" in event else {}
    if positions := [event[name] for name in POSITIONS if reading.applies(name)]:
        cuts["without a position"] = np.isfinite(positions).all(0)
    cuts["not finite"] = np.logical_and.reduce([np.isfinite(each) for each in needed.values()])
    for name, ends in reading.ranges.items():
        if ends is not None:
            cuts[f"outside the {POSITIONS[name]} range"] = (event[name] >= ends[0]) & (event[name] <= ends[1])
    keep = np.ones(len(cuts["not finite"]), bool)
    for reason, passes in cuts.items():
        reading.leave_out(reason, int(np.count_nonzero(keep & ~passes)))
        keep &= passes
    return keep


def warn_of_losses(reading: Reading) -> None:
    for reason, words in (
        ("not finite", "without a finite angle"),
        ("without a position", "whose position is missing, or is a placeholder such as -999,"),
        ("lost", "whose state says that they were lost"),
        ("placeholders", "with a placeholder such as -999, or with zeros alone,"),
    ):
        if lost := reading.left_out.get(reason, 0):
            warn_of_data(f"{reading.source}: {lost:,} events {words} are left out")


def check_options(event: Chunk, reading: Reading, needs_incidence: bool) -> None:
    source = reading.source
    if reading.density or reading.transpose:
        raise InputError(f"{source}: holds events, so --{'density' if reading.density else 'transpose'} does not apply")
    for name, letter in POSITIONS.items():
        if reading.ranges[name] is not None and name not in event:
            raise InputError(f"{source}: has no d0_{letter}, so --{letter}-range does not apply")
    if needs_incidence and not {"incidence", "goniometer"} & event.keys():
        raise InputError(f"{source}: has no incidence column, which a window or a map needs")
    if (reading.goniometer_zero is not None or reading.goniometer_sign < 0) and "goniometer" not in event:
        raise InputError(
            f"{source}: has no goniometer reading, such as GonioPos.x, so --goniometer-zero does not apply"
        )
    if reading.torsion is not None and reading.along_strip not in event:
        raise InputError(f"{source}: has no d0_{POSITIONS[reading.along_strip]}, so --torsion does not apply")
    if not needs_incidence and (
        reading.goniometer_zero is not None or reading.torsion or reading.sign("incidence") < 0
    ):
        warn_of_data(f"{source}: without a window, what corrects the incidence is unused")
    if {"deflection", "incidence", "exit"} <= event.keys():
        difference = event["exit"] - event["incidence"]
        if np.mean(np.abs(difference - event["deflection"]) > 0.1 * np.abs(difference) + 0.2 * urad) > 0.5:
            raise InputError(
                f"{source}: the deflection is not the exit angle less the incidence. Skip one with --columns"
            )


def _check_at_rest(angles: np.ndarray, turned: np.ndarray, source: str) -> np.ndarray:
    angles = angles[np.isfinite(angles)]
    turned = np.array([angles.min(initial=turned[0]), angles.max(initial=turned[1])])
    if turned[1] - turned[0] > AT_REST:
        raise InputError(
            f"{source}: the goniometer turns, from {turned[0] / urad:.0f} to {turned[1] / urad:.0f} µrad "
            f"at least, so the "
            "incidence needs its reading at alignment. Give --goniometer-zero, which `vrjax map` estimates",
        )
    return turned


def incidence_of(event: Chunk, reading: Reading) -> np.ndarray:
    """θ₀ = ± (goniometer − its zero) + the track's angle − torsion · height − the calibration's terms."""
    incidence = event.get("incidence", np.zeros_like(deflection_of(event)))
    if reading.goniometer_zero is not None:
        incidence = incidence + reading.goniometer_sign * (event["goniometer"] - reading.goniometer_zero)
    incidence = incidence - reading.calibration.best_incidence(event)
    return incidence - reading.torsion * event[reading.along_strip] if reading.torsion else incidence
