"""From the columns of events to the incidence and the deflection of those that count."""

from collections.abc import Iterable, Iterator

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.reading import Chunk, Reading
from vrjax.units import urad

_STILL = 2 * urad  # a goniometer that moves by less is at rest
_LARGEST_IN_RADIANS = 5e-3  # of a typical deflection, in a file that does not state its unit


class GoniometerUnknown(InputError):
    """The crystal turns, and nothing says where it is aligned."""

    def __init__(self, message: str, reading: float = 0.0) -> None:
        super().__init__(message)
        self.reading = reading


def require_deflection(names: Iterable[str], problem: str) -> None:
    if not ("deflection" in names or {"incidence", "exit"} <= set(names)):
        raise InputError(f"{problem}. Name them with --columns")


def deflection_of(event: Chunk) -> np.ndarray:
    return event["deflection"] if "deflection" in event else event["exit"] - event["incidence"]


def check_radians(event: Chunk, source: str) -> None:
    """For angles that were taken to be in radians."""
    sizes = np.abs(deflection_of(event))
    if (sizes := sizes[np.isfinite(sizes)]).size and np.median(sizes) > _LARGEST_IN_RADIANS:
        raise InputError(
            f"{source}: the angles state no unit, and a typical deflection of {np.median(sizes):.3g} is too large "
            "for radians. Give the unit with --unit, such as --unit urad"
        )


def select(chunks: Iterable[Chunk], reading: Reading, needs_incidence: bool) -> Iterator[Chunk]:
    """Each chunk's deflection, weight and incidence. What is left out is counted in `reading`."""
    source, turned = reading.source, np.array([np.inf, -np.inf])
    if reading.density:
        raise InputError(f"{source}: holds events, so --density does not apply")
    for event in chunks:
        _check_options(event, reading, needs_incidence)
        kept = {"deflection": reading.sign("deflection") * deflection_of(event)}
        if "weight" in event:
            kept["weight"] = event["weight"]
        if needs_incidence:
            if "goniometer" in event and reading.goniometer_zero is None:
                turned = _check_at_rest(event["goniometer"], turned, source)
            kept["incidence"] = reading.sign("incidence") * _incidence(event, reading)
        cuts = {"not a single track": event["single"] == 1} if "single" in event else {}
        cuts["not finite"] = np.logical_and.reduce([np.isfinite(each) for each in kept.values()])
        if reading.window is not None:
            cuts["outside the window"] = (kept["incidence"] >= reading.window[0]) & (
                kept["incidence"] < reading.window[1]
            )
        keep = np.ones(kept["deflection"].size, bool)
        for reason, passes in cuts.items():
            if lost := int(np.count_nonzero(keep & ~passes)):
                reading.left_out[reason] = reading.left_out.get(reason, 0) + lost
            keep &= passes
        yield {name: values[keep] for name, values in kept.items()}
    if lost := reading.left_out.get("not finite", 0):
        warn_of_data(f"{source}: {lost:,} events without a finite angle are left out")
    if np.isfinite(turned).all():
        warn_of_data(
            f"{source}: the goniometer stands at {turned.mean() / urad:.1f} µrad, which is taken as "
            f"aligned. --goniometer-zero changes that"
        )


def _check_options(event: Chunk, reading: Reading, needs_incidence: bool) -> None:
    source = reading.source
    if needs_incidence and not {"incidence", "goniometer"} & event.keys():
        raise InputError(f"{source}: has no incidence column, which a window or a map needs")
    if reading.goniometer_zero is not None and "goniometer" not in event:
        raise InputError(
            f"{source}: has no goniometer reading, such as GonioPos.x, so --goniometer-zero does not apply"
        )
    if reading.torsion is not None and "height" not in event:
        raise InputError(f"{source}: has no d0_y, so --torsion does not apply")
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
    if turned[1] - turned[0] > _STILL:
        raise GoniometerUnknown(
            f"{source}: the goniometer turns, from {turned[0] / urad:.0f} to {turned[1] / urad:.0f} µrad "
            f"at least, so the "
            "incidence needs its reading at alignment. Give --goniometer-zero, which `vrjax map` estimates",
            float(turned.mean()),
        )
    return turned


def _incidence(event: Chunk, reading: Reading) -> np.ndarray:
    """θ₀ = (goniometer − its zero) + the track's angle − torsion · height."""
    incidence = event.get("incidence", np.zeros_like(deflection_of(event)))
    if reading.goniometer_zero is not None:
        incidence = incidence + event["goniometer"] - reading.goniometer_zero
    return incidence - reading.torsion * event["height"] if reading.torsion else incidence
