"""Systematic errors: the analysis is repeated with each cut and window moved, and the shifts add in quadrature."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from vrjax.io.calibration import term_values
from vrjax.measured.histogram import Window
from vrjax.measured.map import MeasuredMap
from vrjax.measuring.channeling import bend_within
from vrjax.measuring.corrections import Corrections
from vrjax.measuring.figures import Choices, Figures, figures_of

_TRIMMED = 0.25  # of a window, from either end
_TIGHTER = 0.1  # of the outline, from each edge


def _trimmed(window: Window | None) -> list[Window | None]:
    if not window:
        return []
    step = _TRIMMED * (window[1] - window[0])
    return [(window[0] + step, window[1]), (window[0], window[1] - step)]


def _varied(data: MeasuredMap, choices: Choices, alignment_error: float) -> Iterator[list[tuple[MeasuredMap, Choices]]]:
    """Each source of error gives its own variants."""
    yield [(data, choices._replace(core=each)) for each in (1.5, 2.5)]
    yield [(data, choices._replace(dechanneling=each)) for each in _trimmed(choices.dechanneling)]
    if window := choices.reflection:
        # The inner end of a window in a beam's flank holds nearly all its entries, so it is halved by those.
        below = np.append(0, np.cumsum(np.abs(data.counts).sum(1)))
        ends = np.interp(window, data.incidence_edges, below)
        middle = float(np.interp(ends.mean(), below, data.incidence_edges))
        yield [(data, choices._replace(reflection=each)) for each in ((middle, window[1]), (window[0], middle))]
    if len(choices.amorphous) > 1:
        yield [(data, choices._replace(amorphous=(each,))) for each in choices.amorphous]
    shifts = (-alignment_error, alignment_error) if alignment_error else ()
    only_channeling = choices._replace(reflection=None)
    yield [(dataclasses.replace(data, incidence_edges=data.incidence_edges + each), only_channeling) for each in shifts]


def _beyond_chance(usual: tuple[float, float], other: tuple[float, float]) -> float:
    """The squared shift, less what a change of the sample explains (R. Barlow, arXiv:hep-ex/0207026)."""
    return max((other[0] - usual[0]) ** 2 - np.nan_to_num(abs(other[1] ** 2 - usual[1] ** 2)), 0.0)


def of_the_windows(data: MeasuredMap, choices: Choices, usual: Figures, alignment_error: float) -> dict[str, float]:
    """Variances by name."""
    variances = dict.fromkeys(usual, 0.0)
    for variants in _varied(data, choices, alignment_error):
        others = [figures_of(*each) for each in variants]
        for name, value in usual.items():
            shifts = [_beyond_chance(value, each[name]) for each in others if name in each]
            variances[name] += np.mean(shifts) if shifts else 0.0
    return variances


def of_the_plateau(data: MeasuredMap, choices: Choices) -> float:
    """The variance of the bend, from taking away half of the dechanneled tracks under its peak.

    A merged peak is fitted with them, and there half of their range is left out.
    """
    variants = (choices.plateau, 0.0), (0.5, 0.5)
    bends = [choices.peak and bend_within(data, choices.theta_c / 2, choices.peak, *each) for each in variants]
    return (bends[0] - bends[1]) ** 2 if bends[0] and bends[1] else 0.0


def of_the_bell(found: Corrections) -> float:
    """Capture tilts the bell, and the step in its floor allows for that only roughly. A third of it is in doubt."""
    return abs(found.bell.lopsidedness) * found.bell.half_width / 3 if found.bell else 0.0


def of_the_outline(found: Corrections, data: MeasuredMap, choices: Choices) -> dict[str, float]:
    """From the sample, within the outline and within a tighter one."""
    if not any(found.reading.ranges.values()):
        return {}
    angles, inside = found.upright(), found.inside()
    tighter = inside.copy()
    for name, ends in found.reading.ranges.items():
        if ends:
            tighter &= np.abs(found.rows[name] - np.mean(ends)) < (0.5 - _TIGHTER) * np.ptp(ends)
    results = []
    for keep in (inside, tighter):
        edges = data.incidence_edges, data.deflection_edges
        counts, variances = (
            np.histogram2d(angles[0][keep], angles[1][keep], edges, weights=found.rows[name][keep])[0]
            for name in ("weight", "variance")
        )
        results.append(figures_of(MeasuredMap(*edges, counts, variances), choices) if counts.sum() > 0 else {})
    return {name: _beyond_chance(value, results[1][name]) for name, value in results[0].items() if name in results[1]}


def share_in_doubt(found: Corrections, sigma: float | None) -> float:
    """The error that is left on s. With no measurement of it, s is anywhere up to half of what the peak allows."""
    if not found.beam_width:
        return 0.0
    unknown = min((sigma or found.theta_c) ** 2 / found.beam_width**2 / 2, 0.8) / np.sqrt(3)
    if found.slope is None:
        return unknown
    return min(
        np.hypot(found.slope.share - found.reading.calibration.reading_share, found.slope.error),
        max(unknown, found.slope.share),
    )


def of_the_telescope(found: Corrections, choices: Choices, usual: Figures, doubt: float) -> dict[str, float]:
    """An error δs moves a track's deflection by δs · t and its incidence by −δs · t, where t is its own angle."""
    if not doubt:
        return {}
    weights = np.abs(found.rows["weight"])
    tracks = found.rows["incidence"] - np.average(found.rows["incidence"], weights=weights)
    incidences, inside = found.upright()[0], found.inside()
    levers = {}
    if (
        "reflection_angle" in usual
        and choices.reflection
        and (rows := inside & (incidences > choices.reflection[0]) & (incidences < choices.reflection[1])).any()
    ):
        levers["reflection_angle"] = np.average(tracks[rows], weights=weights[rows])
    if found.bell and (rows := inside & (np.abs(incidences) < choices.theta_c)).any():
        terms = list(found.bell.terms)
        columns = np.column_stack(
            [term_values(name, found.rows, found.origin)[rows] for name in terms] + [np.ones(rows.sum())]
        )
        scales = np.abs(columns).max(0) + 1e-300
        sizes = (
            np.linalg.lstsq(columns / scales * np.sqrt(weights[rows, None]), tracks[rows] * np.sqrt(weights[rows]))[0]
            / scales
        )
        levers |= dict(zip([*terms, "alignment"], sizes, strict=True))
        if "efficiency_within_critical_angle" in usual:  # the acceptance changes by the share δs
            fall = usual["efficiency"][0] - usual["efficiency_within_critical_angle"][0]
            levers |= {"efficiency": fall / 2, "efficiency_within_critical_angle": 2 * fall}
    return {name: (doubt * lever) ** 2 for name, lever in levers.items()}
