"""The steps that align a run by its channeled tracks: the goniometer, the peak, the bell and its terms."""

import dataclasses

import numpy as np

from vrjax.errors import warn_of_data
from vrjax.io.calibration import FACTORS, term_values
from vrjax.io.events.selection import AT_REST
from vrjax.measuring.alignment import FEWEST_CHANNELED, fit_bell, goniometer_direction, sharper_direction
from vrjax.measuring.channeled_peak import ChanneledPeak
from vrjax.measuring.corrections import Corrections
from vrjax.measuring.merged_peak import is_merged, on_a_plateau

_NEEDED = 4  # standard errors, for a term of the alignment to be kept
_ROUGH_ROWS, _MOST_ROWS = 50_000, 300_000  # for the bell
_PUSH, _MOST_FEEDBACK = 0.15, 0.6  # the first in half widths of the channel, over the beam
_UNITS = {"radians": 1e6, "degrees": 1e6 * np.pi / 180, "mrad": 1e3}  # in µrad
_TERMS = ("y", "x", "y*y", "x*x", "x*y", "y*y*y", "number", "number*number")


def find_goniometer(found: Corrections, near: float | None, sign_is_given: bool) -> None:
    """Its unit and its direction, and a first zero."""
    if (readings := found.rows.get("goniometer")) is None:
        found.missing["goniometer_zero"] = "the events have no goniometer reading"
        return
    fall = 0.0
    can_show = "incidence" in found.rows and np.ptp(readings) > 0
    if can_show and (peak := found.peak_among(found.rows, readings, near)):
        is_channeled = np.abs(found.rows["deflection"] - peak.centre) < 2 * peak.sigma
        fall = goniometer_direction(found.rows["incidence"], readings, is_channeled)
    if can_show and not fall:
        known = np.isfinite(readings + found.rows["incidence"])
        fall = sharper_direction(found.rows["incidence"][known], readings[known], found.rows["deflection"][known])
    if abs(fall) > 100 and np.ptp(readings) < AT_REST:
        unit = min(_UNITS, key=lambda name: abs(np.log(abs(fall) / _UNITS[name])))
        warn_of_data(
            f"{found.reading.source}: the goniometer's readings move the channel far more than µrad could, so they "
            f"are read as {unit}. Put the unit in the column's name to say so"
        )
        found.calibrate(goniometer_scale=_UNITS[unit])
        readings = readings * _UNITS[unit]
    if found.reading.goniometer_zero is None:
        found.read_with(goniometer_zero=float(np.median(readings)))
    if not sign_is_given and fall and np.ptp(readings) > AT_REST:
        found.read_with(goniometer_sign=int(np.sign(fall)))
    elif not sign_is_given:
        found.missing["goniometer_sign"] = "it needs a scan across an edge of the reflection. It is taken as +1"


def find_peak(found: Corrections, near: float | None) -> None:
    keep = found.inside()
    rows = {name: values[keep] for name, values in found.rows.items()}
    found.peak = found.peak_among(rows, found.angles()[0][keep], near)
    if found.peak:
        found.signs = (1, int(np.sign(found.peak.centre)))
        found.peak = found.peak._replace(centre=abs(found.peak.centre))


def _refined(peak: ChanneledPeak, angles: np.ndarray, weights: np.ndarray) -> ChanneledPeak:
    """The peak in the angle from the planes, among aligned tracks."""
    edges = peak.centre + peak.sigma * np.linspace(-5, 5, 61)
    counts = np.histogram(np.maximum(angles, edges[0]), edges, weights=weights)[0]
    if is_merged(edges, counts, peak):
        return on_a_plateau(edges, counts, peak) or peak._replace(is_merged=True)
    for _ in range(3):
        if (core := np.abs(angles - peak.centre) < 2 * peak.sigma).any():
            peak = peak._replace(centre=np.average(angles[core], weights=weights[core]))
    return peak


def _candidate_terms(found: Corrections, keep: np.ndarray, tagged: np.ndarray, incidences: np.ndarray) -> list[str]:
    """Those that the channeled tracks can tell from the incidence itself."""
    factors = set()
    for factor, column in FACTORS.items():
        values = found.rows.get(column, np.full(keep.size, np.nan))
        known = keep & np.isfinite(values)
        is_given = factor == found.along and found.reading.torsion is not None
        if not is_given and known.sum() > keep.sum() / 2 and np.unique(values[known & tagged][:500]).size > 3:
            found.origin.setdefault(factor, float(values[known].mean()))
            # In a scan, the time is another name for the incidence.
            if factor != "number" or abs(np.corrcoef(values[known], incidences[known])[0, 1]) < 0.3:
                factors.add(factor)
    turn = str.maketrans("xy", "yx") if found.along == "x" else {}  # _TERMS is written for a strip along y
    terms = [name if name == "x*y" else name.translate(turn) for name in _TERMS]
    terms = [name for name in terms if set(name.split("*")) <= factors]
    entries = np.bincount(found.rows.get("file", 0 * keep)[keep & tagged].astype(int))
    return terms + [f"file {each + 1}" for each in np.flatnonzero(entries >= FEWEST_CHANNELED)[1:]]


def fit_alignment(found: Corrections, terms: list[str] | None = None) -> None:
    """A first fit tells channeled tracks by their deflection. Later ones go by the angle from the planes, at which
    the channeled peak does not move with the incidence."""
    if found.peak is None:
        return
    raw = found.angles()[0]
    incidences, deflections = found.upright()
    keep, peak = found.inside(), found.peak
    if found.bell:
        deflections = deflections + incidences
        aligned = keep & (np.abs(incidences) < found.bell.half_width)
        peak = _refined(peak, deflections[aligned], found.rows["weight"][aligned])
        # Further up, the undeflected tracks join the peak.
        keep &= incidences < max(peak.centre - (3 if peak.is_merged else 4) * peak.sigma, 1.3 * found.bell.half_width)
    lowest = max(peak.centre - (1.0 if peak.is_merged else 2.5) * peak.sigma, 0.6 * peak.centre)
    tagged = (deflections > lowest) & (deflections < peak.centre + 3 * peak.sigma)
    most = _ROUGH_ROWS if terms is None else _MOST_ROWS
    terms = _candidate_terms(found, keep, tagged, raw) if terms is None else terms
    levers = {name: term_values(name, found.rows, found.origin) for name in terms}
    keep &= np.isfinite(sum(levers.values(), raw))
    found.fitted = {name: values[keep] for name, values in found.rows.items()}
    weights = found.fitted["weight"] * found.fitted["weight"].sum() / found.fitted["variance"].sum()
    raw, shares = raw[keep], tagged[keep].astype(float)
    if found.bin_width:
        raw, column = np.unique(raw, return_inverse=True)
        shares, weights = np.bincount(column, shares * weights), np.bincount(column, weights)
        shares = shares / np.maximum(weights, 1e-30)
    levers = {name: values[keep] for name, values in levers.items()}
    start = found.bell
    found.bell = fit_bell(raw, shares, np.maximum(weights, 0), levers, found.theta_c, most, start, found.is_channeling)
    # A ridge of captured tracks also makes a bell in the deflection, but none in the angle from the planes.
    found.is_channeling |= start is not None and found.bell is not None


def find_incidence_sign(found: Corrections) -> None:
    """Tracks that are not channeled are turned away from the bend on the reflecting side."""
    if not (found.bell and found.peak):
        return
    incidences, deflections = found.upright()
    near_zero = found.inside() & (
        np.abs(deflections) < min(found.peak.centre / 2, 3 * found.theta_c + 2 * found.peak.sigma)
    )
    reach = max(found.peak.centre / 2, 2 * found.theta_c)
    means, variances = [], []
    for side in (-1, 1):
        rows = near_zero & (side * incidences > found.theta_c) & (side * incidences < reach)
        if (total := found.rows["weight"][rows].sum()) ** 2 <= 100 * found.rows["variance"][rows].sum():
            return
        means.append(found.rows["weight"][rows] @ deflections[rows] / total)
        variances.append(found.rows["variance"][rows] @ (deflections[rows] - means[-1]) ** 2 / total**2)
    if means[1] - means[0] > max(0.2 * found.theta_c, _NEEDED * np.sqrt(sum(variances))):
        found.signs = (-1, found.signs[1])


def keep_needed_terms(found: Corrections, always: tuple[str, ...]) -> None:
    if not (bell := found.bell):
        return
    needed = bell.needed_terms(_NEEDED, always)
    found.unneeded = {name: each for name, each in bell.terms.items() if name not in needed}
    fit_alignment(found, needed)


def allow_for_feedback(found: Corrections) -> None:
    """Which tracks count as channeled depends on the terms, where the peak is not clear of its plateau. So a term
    that is wrong by δ comes back wrong by λδ, and its error is 1/(1 − λ) times that of one fit."""
    if not (before := found.bell) or not before.terms:
        return
    name, (size, error) = next(iter(before.terms.items()))
    push = _PUSH * before.half_width / np.nanstd(term_values(name, found.fitted, found.origin))
    again = dataclasses.replace(found)
    pushed = dataclasses.replace(found, bell=before._replace(terms=before.terms | {name: (size + push, error)}))
    for each in (again, pushed):
        fit_alignment(each, list(before.terms))
    if again.bell and pushed.bell:
        feedback = np.clip((pushed.bell.terms[name][0] - again.bell.terms[name][0]) / push, 0, _MOST_FEEDBACK)
        terms, found.unneeded = (
            {name: (size, error / (1 - feedback)) for name, (size, error) in each.items()}
            for each in (again.bell.terms, found.unneeded)
        )
        found.bell, found.fitted = again.bell._replace(terms=terms), again.fitted
