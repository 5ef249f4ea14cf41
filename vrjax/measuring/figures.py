"""The figures of a data sheet, from a measured or a predicted map whose incidence counts from alignment."""

import contextlib
from typing import NamedTuple

import numpy as np

from vrjax.errors import InputError
from vrjax.measured.histogram import Histogram, Window
from vrjax.measured.map import MeasuredMap
from vrjax.measured.peak import Peak
from vrjax.measuring.channeled_peak import ChanneledPeak
from vrjax.measuring.channeling import bend_within, channeling_within, covered, merging
from vrjax.measuring.corrections import CLEAR
from vrjax.measuring.dechanneling import decay_angle
from vrjax.measuring.peak import measure_peak
from vrjax.measuring.reading_error import peak_of
from vrjax.measuring.regions import find_regions

Figures = dict[str, tuple[float, float]]  # values with their statistical errors
_FEWEST_IN_A_PEAK = 150


class Choices(NamedTuple):
    """Every window and cut of the analysis, in radians."""

    theta_c: float
    acceptance: float
    peak: ChanneledPeak | None = None
    reflection: Window | None = None  # of incidence
    amorphous: tuple[Window, ...] = ()
    dechanneling: Window | None = None  # of deflection
    length: float | None = None
    core: float = 2.0  # sigmas of the channeled peak that are counted as they are
    capture_beyond: float = 3.0  # sigmas of the reflected peak

    @property
    def plateau(self) -> float:
        """Whether to take dechanneled tracks from under the channeled peak. At a small bend none lie clear to see."""
        return float(self.peak is not None and self.peak.centre > max(3.5 * self.theta_c, 4.5 * self.peak.sigma))


def _summed(data: MeasuredMap, windows: tuple[Window, ...]) -> Histogram | None:
    rows = sum(np.round(covered(data.incidence_edges, *each)) for each in windows) + np.zeros(data.counts.shape[0])
    counts = rows @ data.counts
    variances = counts if data.variances is None else rows @ data.variances
    if (data.has_errors and counts.sum() ** 2 <= _FEWEST_IN_A_PEAK * variances.sum()) or not counts.sum() > 0:
        return None
    return Histogram(data.deflection_edges, counts, variances, data.source, has_errors=data.has_errors)


def _unchanneled_peak(profile: Histogram | None, highest: float) -> Peak | None:
    """Bins far finer than the peak are joined, since their noise would bias a χ²."""
    if profile is None:
        return None
    with contextlib.suppress(InputError):
        part = profile.within((-np.inf, highest))
        sigma = peak_of(part.centres, part.counts)[1]
        joined = max(int(sigma / 4 / np.median(np.diff(part.edges))), 1)
        starts = np.arange(0, part.counts.size, joined)
        counts, variances = (np.add.reduceat(each, starts) for each in (part.counts, part.variances))
        edges = part.edges[np.append(starts, part.counts.size)]
        return measure_peak(Histogram(edges, counts, variances, part.source, has_errors=part.has_errors))
    return None


def _highest(choices: Choices) -> float:
    return max(choices.peak.centre / 2, choices.theta_c) if choices.peak else np.inf


def amorphous_peak(data: MeasuredMap, choices: Choices) -> Peak | None:
    return _unchanneled_peak(_summed(data, choices.amorphous), _highest(choices))


def choose_windows(data: MeasuredMap, choices: Choices, half_width: float | None) -> Choices:
    """`half_width` is the channel's in incidence. Without one, the plateaus are found from the peaks."""
    lowest, highest = (float(each) for each in data.incidence_edges[[0, -1]])
    guess = choices.peak and merging(data, choices.acceptance, choices.peak)
    found = guess and channeling_within(data, choices.acceptance, guess, 2.0, choices.plateau)
    choices = choices._replace(peak=found.peak if found else None)
    reflection: Window | None = None
    if found and half_width:
        bend, clear = found.bend, CLEAR * max(choices.theta_c, half_width)
        reach = max(bend / 2 - clear, bend / 8)
        last = bend / 2 + max(min(reach, bend / 2 - 2 * found.peak.sigma), bend / 8)
        reflection = (bend / 2 - reach, min(last, highest)) if bend / 2 - reach < highest else None
        sides = (lowest, -clear), (bend + clear + 2 * found.peak.sigma, highest)
        choices = choices._replace(amorphous=tuple(each for each in sides if each[0] < each[1]))
    else:
        with contextlib.suppress(InputError):
            regions = find_regions(data)
            reflection = regions.reflection
            choices = choices._replace(amorphous=(regions.amorphous,) if regions.amorphous else ())
    choices = choices._replace(reflection=choices.reflection or reflection)
    if found:
        main = _unchanneled_peak(_summed(data, ((-choices.acceptance, choices.acceptance),)), _highest(choices))
        # Where nearly all are trapped at first, there is no peak at zero to keep clear of.
        clear = main.angle + 3 * main.sigma if main and main.angle < main.sigma / 2 else 3 * found.peak.sigma
        span = max(clear, 2 * choices.theta_c), found.peak.centre - 3.5 * found.peak.sigma
        choices = choices._replace(dechanneling=span if span[1] - span[0] > choices.theta_c else None)
    return choices


def _channeling(data: MeasuredMap, choices: Choices) -> Figures:
    if not (
        choices.peak
        and (narrow := channeling_within(data, choices.acceptance, choices.peak, choices.core, choices.plateau))
    ):
        return {}
    bend = bend_within(data, choices.theta_c / 2, narrow.peak, choices.plateau) or narrow.bend
    found = {"efficiency": narrow[:2], "bend": (bend, narrow.bend_error)}
    if wide := channeling_within(data, choices.theta_c, choices.peak, choices.core, choices.plateau):
        found["efficiency_within_critical_angle"] = wide[:2]
    if choices.dechanneling and (decay := decay_angle(data, choices.acceptance, choices.dechanneling)):
        found["dechanneling_angle"] = decay
        if choices.length:
            found["dechanneling_length"] = (decay[0] * choices.length / bend, decay[1] * choices.length / bend)
    return found


def _reflection(data: MeasuredMap, choices: Choices) -> Figures:
    profile = choices.reflection and _summed(data, (choices.reflection,))
    if not (profile and (peak := _unchanneled_peak(profile, _highest(choices)))):
        return {}
    cut = peak.angle + choices.capture_beyond * peak.sigma
    total, beyond = profile.counts.sum(), covered(profile.edges, cut, np.inf)
    captured = beyond @ profile.counts / total
    # The cut moves with the fitted peak, by its errors times the density there.
    density = covered(profile.edges, cut - peak.sigma, cut + peak.sigma) @ profile.counts / (2 * peak.sigma * total)
    moved = density * np.hypot(peak.angle_error, choices.capture_beyond * peak.sigma_error)
    error = np.sqrt((beyond - captured) ** 2 @ profile.variances / total**2 + moved**2)
    found = {
        "reflection_angle": (peak.angle, peak.angle_error),
        "reflection_efficiency": (1 - captured, error),
        "capture_share": (captured, error),
    }
    if other := amorphous_peak(data, choices):
        variance = max(peak.sigma**2 - other.sigma**2, 0.0)
        spread = 2 * np.hypot(peak.sigma * peak.sigma_error, other.sigma * other.sigma_error)
        # Near zero the root is steep, so the error is the larger of its two sides.
        found["reflection_width"] = (
            np.sqrt(variance),
            max(np.sqrt(variance + spread) - np.sqrt(variance), np.sqrt(variance) - np.sqrt(max(variance - spread, 0))),
        )
    return found


def figures_of(data: MeasuredMap, choices: Choices) -> Figures:
    return _channeling(data, choices) | _reflection(data, choices)
