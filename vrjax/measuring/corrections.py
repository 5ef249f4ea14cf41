"""What a sample of a run shows of its set-up: the goniometer, the outline, the telescope and the alignment.

Each needs the others roughly, so the alignment is fitted first with what is known, and again after each step.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.calibration import FACTORS, term_values
from vrjax.io.events.selection import AT_REST, incidence_of
from vrjax.io.reading import POSITIONS, Chunk, Reading
from vrjax.measuring import reading_error
from vrjax.measuring.alignment import FEWEST_CHANNELED, Bell, fit_bell, goniometer_direction, sharper_direction
from vrjax.measuring.channeled_peak import ChanneledPeak, find_channeled_peak
from vrjax.measuring.merged_peak import find_shoulder, is_merged, on_a_plateau
from vrjax.measuring.outline import find_edges

NEEDED = 4  # standard errors, for a term of the alignment to be kept
_SHOWN = 3  # and for the error of reading to be corrected
CLEAR = 1.75  # half widths of the channel, beyond which a peak is on its plateau
_NEAR_THE_CHANNEL = 0.05  # the slope that the true amorphous peak may have there
_ROUGH_ROWS, _MOST_ROWS = 50_000, 300_000  # for the bell
_LEAST_SHARE = 0.1  # of a peak that counts as channeled although no alignment shows. A smaller one is of capture
_PUSH, _MOST_FEEDBACK = 0.15, 0.6  # the first in half widths of the channel, over the beam
_UNITS = {"radians": 1e6, "degrees": 1e6 * np.pi / 180, "mrad": 1e3}  # in µrad
_TERMS = ("y", "x", "y*y", "x*x", "x*y", "y*y*y", "number", "number*number")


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


@dataclass
class Corrections:
    """The sample, with a `weight` and its `variance` in each row, and what has been found from it so far."""

    rows: Chunk
    reading: Reading
    theta_c: float
    bin_width: float = 0.0  # of the deflection, if the rows are a map's bins
    peak: ChanneledPeak | None = None
    signs: tuple[int, int] = (1, 1)  # that make the reflecting incidences and the bend positive
    bell: Bell | None = None
    is_channeling: bool = False  # whether a fit in the angle from the planes has shown a bell
    fitted: Chunk = field(default_factory=dict)  # the rows that the bell's belong to
    origin: dict[str, float] = field(default_factory=dict)
    unneeded: dict[str, tuple[float, float]] = field(default_factory=dict)  # terms that were fitted and left out
    edge_errors: dict[str, Any] = field(default_factory=dict)
    share_outside: float = 0.0
    slope: reading_error.Slope | None = None
    beam_width: float | None = None
    missing: dict[str, str] = field(default_factory=dict)

    def _read_with(self, **changes: Any) -> None:
        self.reading = dataclasses.replace(self.reading, **changes)

    def _calibrate(self, **changes: Any) -> None:
        self._read_with(calibration=dataclasses.replace(self.reading.calibration, **changes))

    @property
    def along(self) -> str:
        return POSITIONS[self.reading.along_strip]

    def angles(self) -> tuple[np.ndarray, np.ndarray]:
        """The incidences before the bell's terms, and the deflections, in the file's signs."""
        rows = self.reading.calibration.applied(self.rows)
        return incidence_of(rows, self.reading), rows["deflection"]

    def upright(self) -> tuple[np.ndarray, np.ndarray]:
        """The incidences from the best one, and the deflections, with the bend positive."""
        incidences, deflections = self.angles()
        if bell := self.bell:
            terms = (size * term_values(name, self.rows, self.origin) for name, (size, _) in bell.terms.items())
            incidences = incidences - bell.centre - sum(terms)
        return self.signs[0] * incidences, self.signs[1] * deflections

    def inside(self, besides: str = "") -> np.ndarray:
        keep = np.isfinite(self.upright()[0])
        for name, ends in self.reading.ranges.items():
            if ends and name != besides:
                keep &= (self.rows[name] >= ends[0]) & (self.rows[name] <= ends[1])
        return keep

    def _peak_or_shoulder(self, rows: Chunk, order: np.ndarray, near: float | None) -> ChanneledPeak | None:
        peak = find_channeled_peak(rows, order, self.theta_c, near, self.bin_width)
        return peak or find_shoulder(rows, order, self.theta_c)

    def find_goniometer(self, near: float | None, sign_is_given: bool) -> None:
        """Its unit and its direction, and a first zero."""
        if (readings := self.rows.get("goniometer")) is None:
            self.missing["goniometer_zero"] = "the events have no goniometer reading"
            return
        fall = 0.0
        can_show = "incidence" in self.rows and np.ptp(readings) > 0
        if can_show and (peak := self._peak_or_shoulder(self.rows, readings, near)):
            is_channeled = np.abs(self.rows["deflection"] - peak.centre) < 2 * peak.sigma
            fall = goniometer_direction(self.rows["incidence"], readings, is_channeled)
        if can_show and not fall:
            known = np.isfinite(readings + self.rows["incidence"])
            fall = sharper_direction(self.rows["incidence"][known], readings[known], self.rows["deflection"][known])
        if abs(fall) > 100 and np.ptp(readings) < AT_REST:
            unit = min(_UNITS, key=lambda name: abs(np.log(abs(fall) / _UNITS[name])))
            warn_of_data(
                f"{self.reading.source}: the goniometer's readings move the channel far more than µrad could, so they "
                f"are read as {unit}. Put the unit in the column's name to say so"
            )
            self._calibrate(goniometer_scale=_UNITS[unit])
            readings = readings * _UNITS[unit]
        if self.reading.goniometer_zero is None:
            self._read_with(goniometer_zero=float(np.median(readings)))
        if not sign_is_given and fall and np.ptp(readings) > AT_REST:
            self._read_with(goniometer_sign=int(np.sign(fall)))
        elif not sign_is_given:
            self.missing["goniometer_sign"] = "it needs a scan across an edge of the reflection. It is taken as +1"

    def find_peak(self, near: float | None) -> None:
        keep = self.inside()
        rows = {name: values[keep] for name, values in self.rows.items()}
        self.peak = self._peak_or_shoulder(rows, self.angles()[0][keep], near)
        if self.peak:
            self.signs = (1, int(np.sign(self.peak.centre)))
            self.peak = self.peak._replace(centre=abs(self.peak.centre))

    def _candidate_terms(self, keep: np.ndarray, tagged: np.ndarray, incidences: np.ndarray) -> list[str]:
        """Those that the channeled tracks can tell from the incidence itself."""
        factors = set()
        for factor, column in FACTORS.items():
            values = self.rows.get(column, np.full(keep.size, np.nan))
            known = keep & np.isfinite(values)
            is_given = factor == self.along and self.reading.torsion is not None
            if not is_given and known.sum() > keep.sum() / 2 and np.unique(values[known & tagged][:500]).size > 3:
                self.origin.setdefault(factor, float(values[known].mean()))
                # In a scan, the time is another name for the incidence.
                if factor != "number" or abs(np.corrcoef(values[known], incidences[known])[0, 1]) < 0.3:
                    factors.add(factor)
        turn = str.maketrans("xy", "yx") if self.along == "x" else {}  # _TERMS is written for a strip along y
        terms = [name if name == "x*y" else name.translate(turn) for name in _TERMS]
        terms = [name for name in terms if set(name.split("*")) <= factors]
        entries = np.bincount(self.rows.get("file", 0 * keep)[keep & tagged].astype(int))
        return terms + [f"file {each + 1}" for each in np.flatnonzero(entries >= FEWEST_CHANNELED)[1:]]

    def fit_alignment(self, terms: list[str] | None = None) -> None:
        """A first fit tells channeled tracks by their deflection. Later ones go by the angle from the planes, at which
        the channeled peak does not move with the incidence."""
        if self.peak is None:
            return
        raw = self.angles()[0]
        incidences, deflections = self.upright()
        keep, peak = self.inside(), self.peak
        if self.bell:
            deflections = deflections + incidences
            aligned = keep & (np.abs(incidences) < self.bell.half_width)
            peak = _refined(peak, deflections[aligned], self.rows["weight"][aligned])
            # Further up, the undeflected tracks join the peak.
            keep &= incidences < max(
                peak.centre - (3 if peak.is_merged else 4) * peak.sigma, 1.3 * self.bell.half_width
            )
        lowest = max(peak.centre - (1.0 if peak.is_merged else 2.5) * peak.sigma, 0.6 * peak.centre)
        tagged = (deflections > lowest) & (deflections < peak.centre + 3 * peak.sigma)
        most = _ROUGH_ROWS if terms is None else _MOST_ROWS
        terms = self._candidate_terms(keep, tagged, raw) if terms is None else terms
        levers = {name: term_values(name, self.rows, self.origin) for name in terms}
        keep &= np.isfinite(sum(levers.values(), raw))
        self.fitted = {name: values[keep] for name, values in self.rows.items()}
        weights = self.fitted["weight"] * self.fitted["weight"].sum() / self.fitted["variance"].sum()
        raw, shares = raw[keep], tagged[keep].astype(float)
        if self.bin_width:
            raw, column = np.unique(raw, return_inverse=True)
            shares, weights = np.bincount(column, shares * weights), np.bincount(column, weights)
            shares = shares / np.maximum(weights, 1e-30)
        levers = {name: values[keep] for name, values in levers.items()}
        start = self.bell
        self.bell = fit_bell(raw, shares, np.maximum(weights, 0), levers, self.theta_c, most, start, self.is_channeling)
        # A ridge of captured tracks also makes a bell in the deflection, but none in the angle from the planes.
        self.is_channeling |= start is not None and self.bell is not None

    def find_incidence_sign(self) -> None:
        """Tracks that are not channeled are turned away from the bend on the reflecting side."""
        if not (self.bell and self.peak):
            return
        incidences, deflections = self.upright()
        near_zero = self.inside() & (
            np.abs(deflections) < min(self.peak.centre / 2, 3 * self.theta_c + 2 * self.peak.sigma)
        )
        reach = max(self.peak.centre / 2, 2 * self.theta_c)
        means, variances = [], []
        for side in (-1, 1):
            rows = near_zero & (side * incidences > self.theta_c) & (side * incidences < reach)
            if (total := self.rows["weight"][rows].sum()) ** 2 <= 100 * self.rows["variance"][rows].sum():
                return
            means.append(self.rows["weight"][rows] @ deflections[rows] / total)
            variances.append(self.rows["variance"][rows] @ (deflections[rows] - means[-1]) ** 2 / total**2)
        if means[1] - means[0] > max(0.2 * self.theta_c, NEEDED * np.sqrt(sum(variances))):
            self.signs = (-1, self.signs[1])

    def find_outline(self) -> None:
        """Each edge is moved inwards by twice its error."""
        incidences, deflections = self.upright()
        for name, axis in sorted(POSITIONS.items(), key=lambda each: each[1] == self.along):
            key = f"{axis}_range"
            if self.reading.ranges[name] is not None:
                continue
            if name not in self.rows:
                lacking = "a histogram has no positions" if self.bin_width else f"the events have no d0_{axis}"
                self.missing[key] = f"{lacking}, so tracks that miss the crystal cannot be told"
                continue
            keep = self.inside()
            if not (edges := find_edges(self.rows[name][keep], deflections[keep], incidences[keep], self.theta_c)):
                self.missing[key] = "no edge shows within the beam, so all tracks count"
                continue
            errors = np.array([edges.low_error, edges.high_error])
            low, high = np.array(edges[:2]) + np.minimum(np.nan_to_num(errors), (edges.high - edges.low) / 8) * [2, -2]
            self._read_with(**{key: (float(low), float(high))})
            self.edge_errors[f"{key}_error"] = tuple(errors)
            self.share_outside += (1 - self.share_outside) * edges.share_outside
            if np.isnan(errors).any():
                self.missing[f"{'lower' if np.isnan(errors[0]) else 'upper'} edge in {axis}"] = (
                    "the beam ends before it"
                )

    def misses(self) -> np.ndarray:
        """Tracks well beyond an edge that was found."""
        found = np.zeros(self.rows["weight"].size, bool)
        for name, axis in POSITIONS.items():
            if (errors := self.edge_errors.get(f"{axis}_range_error")) and (ends := self.reading.ranges[name]):
                margins = 4 * np.array(errors) + np.ptp(ends) / 50
                found |= (self.rows[name] < ends[0] - margins[0]) | (self.rows[name] > ends[1] + margins[1])
        return found

    def _level_peaks(self) -> list[reading_error.Peak]:
        incidences, inside = self.upright()[0], self.inside()
        peaks = [reading_error.Peak(self.misses(), True, 1e-9)]
        if self.bell and self.peak:
            clear, bend = CLEAR * max(self.theta_c, self.bell.half_width), self.peak.centre
            is_beyond = (incidences < -clear) | (incidences > bend + clear + 2 * self.peak.sigma)
            is_between = (incidences > clear + self.theta_c) & (incidences < bend - clear - self.theta_c)
            return [
                *peaks,
                reading_error.Peak(inside & is_beyond, True, _NEAR_THE_CHANNEL),
                reading_error.Peak(inside & is_between, False),
            ]
        if self.peak and self.peak.share > _LEAST_SHARE:
            return peaks
        readings = self.rows.get("goniometer", 0 * incidences) * self.reading.calibration.goniometer_scale
        steps, entries = np.unique(np.round(readings / self.theta_c)[inside], return_counts=True)
        fullest = steps[np.argsort(-entries)[:20]]
        return peaks + [
            reading_error.Peak(inside & (np.round(readings / self.theta_c) == each), False) for each in fullest
        ]

    def find_reading_error(self, stated: float | None) -> None:
        """A map's bins cannot be corrected, so there the slope only enters the systematic errors."""
        if (tracks := self.rows.get("incidence")) is None or not np.ptp(tracks) > 0:
            if stated:
                raise InputError(f"{self.reading.source}: has no incoming track, so --incoming-error does not apply")
            self.missing["incoming_error"] = "the events have no incoming track"
            return
        levels = np.quantile(
            tracks, [0.023, 0.159, 0.5, 0.841, 0.977], weights=np.abs(self.rows["weight"]), method="inverted_cdf"
        )
        centre, width = levels[2], (levels[3] - levels[1]) / 2
        if not (stated or levels[4] - levels[0] > 3.3 * width > 0):  # a Gaussian has 4, and an even scan 2.8
            self.missing["incoming_error"] = (
                "the incoming angles are spread evenly, so an error of reading shifts nothing"
            )
            return
        self.beam_width = float(width)
        if stated is None:
            self.slope = reading_error.fit_slope(self.rows, tracks - centre, self.angles()[0], self._level_peaks())
        elif self.bin_width:
            raise InputError(f"{self.reading.source}: is a histogram, and --incoming-error corrects single events")
        elif stated >= 0.9 * width:
            raise InputError(f"an error of reading of {stated * 1e6:.3g} µrad is as wide as the measured beam")
        else:
            self.slope = reading_error.Slope((stated / width) ** 2, 0.0, stated)
        if self.slope and not self.bin_width and self.slope.share > _SHOWN * self.slope.error:
            # No track can be read worse than the narrowest peak is wide.
            share = min(self.slope.share, (1.2 * self.slope.narrowest / width) ** 2, 0.8)
            self._calibrate(reading_share=share, beam_centre=float(centre))
        else:
            self.missing["incoming_error"] = (
                "no error of reading was corrected. What the data allow is in the systematic errors"
            )

    def keep_needed_terms(self, always: tuple[str, ...]) -> None:
        if not (bell := self.bell):
            return
        needed = bell.needed_terms(NEEDED, always)
        self.unneeded = {name: each for name, each in bell.terms.items() if name not in needed}
        self.fit_alignment(needed)

    def allow_for_feedback(self) -> None:
        """Which tracks count as channeled depends on the terms, where the peak is not clear of its plateau. So a term
        that is wrong by δ comes back wrong by λδ, and its error is 1/(1 − λ) times that of one fit."""
        if not (before := self.bell) or not before.terms:
            return
        name, (size, error) = next(iter(before.terms.items()))
        push = _PUSH * before.half_width / np.nanstd(term_values(name, self.fitted, self.origin))
        again = dataclasses.replace(self)
        pushed = dataclasses.replace(self, bell=before._replace(terms=before.terms | {name: (size + push, error)}))
        for each in (again, pushed):
            each.fit_alignment(list(before.terms))
        if again.bell and pushed.bell:
            feedback = np.clip((pushed.bell.terms[name][0] - again.bell.terms[name][0]) / push, 0, _MOST_FEEDBACK)
            terms, self.unneeded = (
                {name: (size, error / (1 - feedback)) for name, (size, error) in each.items()}
                for each in (again.bell.terms, self.unneeded)
            )
            self.bell, self.fitted = again.bell._replace(terms=terms), again.fitted


def find_corrections(
    found: Corrections, bend: float | None, incoming_error: float | None, sign_is_given: bool, keeps_torsion: bool
) -> Corrections:
    found.find_goniometer(bend, sign_is_given)
    found.find_peak(bend)
    found.fit_alignment()
    found.find_outline()
    if found.edge_errors:  # without the tracks that miss, a weak peak may show
        found.bell = None
        found.find_peak(bend)
        found.fit_alignment()
    found.find_incidence_sign()
    if found.bell:
        found.fit_alignment()
    found.find_reading_error(incoming_error)
    if found.bell:
        found.fit_alignment()
    found.keep_needed_terms((found.along,) * keeps_torsion)
    found.allow_for_feedback()
    if found.peak and not found.bell and found.peak.share < (_LEAST_SHARE if bend is None else 1e-9):
        found.peak, found.signs = None, (1, 1)
    return found
