"""A data sheet while it is being filled in: the figures, their errors, what is missing, and the flags."""

from collections import Counter
from typing import Any

import numpy as np

from vrjax.beam import Beam
from vrjax.crystal import Crystal
from vrjax.errors import InputError, warn_of_data
from vrjax.measured.map import MeasuredMap
from vrjax.measuring import systematics
from vrjax.measuring.corrections import Corrections
from vrjax.measuring.figures import Choices, amorphous_peak, figures_of
from vrjax.measuring.perfect import perfect_figures
from vrjax.measuring.reading_error import peak_of
from vrjax.measuring.resolution import unblurring
from vrjax.measuring.slices import compare_slices
from vrjax.potentials.base import Potential
from vrjax.text.quantities import show

_NO_PEAK = "no channeled peak stands clear of the others at alignment"
_NO_PLATEAU = "no range of incidence shows reflection alone. --window gives one"
_WHY_MISSING = {
    "efficiency": _NO_PEAK,
    "bend": _NO_PEAK,
    "reflection_angle": _NO_PLATEAU,
    "reflection_width": "it needs a reflected and an amorphous peak",
    "alignment": "it needs channeling, and incidences on both sides of it. The file's own zero is used",
    "torsion": "it needs channeled tracks over a range of incidence and of positions along the strip",
    "anticlastic": "it needs channeled tracks over a range of incidence and of positions across the strip",
}
_OSCILLATION = 0.015  # θ_c: the rms by which the channeled peak of a tracked crystal lies off its planes
_UNCORRECTED = 0.15  # θ_c: a shift of the reflection by the error of reading that is flagged if it stays in


class Draft:
    def __init__(self, data: MeasuredMap, found: Corrections, choices: Choices, given: dict[str, Any]) -> None:
        self.data, self.found, self.choices, self.given = data, found, choices, given
        self.figures = figures_of(data, choices)
        self.variances: Any = Counter()  # the systematic ones
        self.others: dict[str, Any] = {}
        self.missing = dict(found.missing)
        self.flags: dict[str, str] = {}
        self.slices: dict[str, Any] = {}
        self.incidence_error: float | None = None  # what the corrections leave of the incoming track's

    @property
    def _term_names(self) -> dict[str, str]:
        return {self.found.along: "torsion", "xy".replace(self.found.along, ""): "anticlastic"}

    def add_set_up(self, aligned_at: float) -> None:
        found, reading = self.found, self.found.reading
        error = found.bell.error if found.bell else np.nan
        if "bend" in self.figures and found.bell:
            self.figures["bend"] = self.figures["bend"][0], np.hypot(self.figures["bend"][1], error)
        if found.bell or self.given.keys() & {"alignment", "goniometer_zero"}:
            self.figures["alignment"] = aligned_at * (reading.goniometer_zero is None), error
            if reading.goniometer_zero is not None:
                self.figures["goniometer_zero"] = reading.goniometer_zero + reading.goniometer_sign * aligned_at, error
        terms = found.unneeded | found.bell.terms if found.bell else {}
        self.figures |= {name: terms[term] for term, name in self._term_names.items() if term in terms}
        self.others |= found.edge_errors | {key: getattr(reading, key) for key in ("x_range", "y_range")}
        if reading.goniometer_zero is not None and "goniometer_sign" not in self.missing:
            self.others["goniometer_sign"] = reading.goniometer_sign

    def add_telescope(self, beam: Beam) -> None:
        found = self.found
        share = found.reading.calibration.reading_share
        if share and found.slope and found.beam_width:
            sigma = found.beam_width * np.sqrt(share)
            self.figures["incoming_error"] = sigma, sigma * found.slope.error / (2 * share)
        resolution = self.given.get("resolution")
        if resolution is None and (misses := found.misses()).sum() > 1000:
            width = peak_of(found.rows["deflection"][misses], found.rows["weight"][misses])[1]
            amorphous = amorphous_peak(self.data, self.choices)
            if amorphous and width < 1.05 * amorphous.sigma:  # or else they cross a holder
                resolution = width
                self.figures["resolution"] = width, 1.2 * width / np.sqrt(misses.sum())
        if "incidence" not in found.rows:
            self.incidence_error = float(beam.divergence) or None
        elif resolution is not None:
            self.incidence_error = np.sqrt(max(resolution**2 / 2 - (share * (found.beam_width or 0)) ** 2, 0.0))
        if "incidence" in found.rows and beam.divergence:
            warn_of_data(f"{self.data.source}: has each track's incidence, so the beam's divergence is unused")
        if "efficiency" not in self.figures:
            return
        if self.incidence_error is None:
            option = "--resolution" if "incidence" in found.rows else "--divergence"
            self.missing["corrected_efficiency"] = f"it needs the error of the incidence. {option} gives that"
        elif factor := unblurring(self.data, self.choices, self.incidence_error):
            efficiency, error = self.figures["efficiency"]
            self.figures["corrected_efficiency"] = efficiency * factor[0], error * factor[0]
            # The two tracks may not share the error evenly, which a fifth of the correction allows for.
            self.variances["corrected_efficiency"] += efficiency**2 * (factor[1] ** 2 + ((factor[0] - 1) / 5) ** 2)
        else:
            self.missing["corrected_efficiency"] = "the error of the incidence is wider than the channel"

    def add_systematics(self) -> None:
        found, data, choices = self.found, self.data, self.choices
        amorphous = amorphous_peak(data, choices)
        doubt = systematics.share_in_doubt(found, amorphous and amorphous.sigma)
        telescope = systematics.of_the_telescope(found, choices, self.figures, doubt)
        alignment_error = found.bell.error if found.bell else 0.0
        for part in (
            systematics.of_the_windows(data, choices, figures_of(data, choices), alignment_error) | {"bend": 0.0},
            {"bend": systematics.of_the_plateau(data, choices) + (_OSCILLATION * choices.theta_c) ** 2},
            systematics.of_the_outline(found, data, choices),
            {self._term_names.get(name, name): variance for name, variance in telescope.items()},
        ):
            self.variances.update(part)
        if found.bell and "bend" in self.figures:
            shape = systematics.of_the_bell(found) ** 2
            self.variances.update({"alignment": shape, "bend": shape})
        self.variances["goniometer_zero"] += self.variances["alignment"]
        self.variances["corrected_efficiency"] += self.variances["efficiency"]
        shift = np.sqrt(telescope.get("reflection_angle", 0.0))
        if shift and shift > max(_UNCORRECTED * choices.theta_c, 3 * self.figures["reflection_angle"][1]):
            self.flags["incoming_error"] = (
                f"the incoming track's error of reading is not known well enough, and may shift the reflection by "
                f"{show('deflection', float(f'{shift:.2g}'))}. Measure events, and give it with --incoming-error"
            )

    def add_checks(self) -> None:
        found, data, choices = self.found, self.data, self.choices
        if found.bell and not found.bin_width:
            flags, self.slices = compare_slices(found.fitted, found.bell, choices.theta_c)
            self.flags |= flags
        if found.is_channeling and not found.bell:
            self.flags["not_aligned"] = (
                "the crystal channels at some incidences, but too faintly to align the run by. The reflection and the "
                "error of reading may be biased. The likely cause is a bend that is small beside the telescope's blur"
            )
        if "efficiency" not in self.figures or not choices.peak:
            return
        if np.diff(data.incidence_edges)[np.abs(data.incidences).argmin()] > 1.5 * choices.acceptance:
            warn_of_data(
                f"{data.source}: its bins of incidence are about as wide as the acceptance, which lowers the efficiency"
            )
        if found.bin_width and data.deflection_edges[-1] < self.figures["bend"][0] + 2 * choices.peak.sigma:
            warn_of_data(
                f"{data.source}: the deflection's axis ends within the channeled peak, which lowers the efficiency"
            )
        blur = self.incidence_error or choices.peak.sigma
        if found.bell and found.bell.half_width > 1.3 * np.hypot(choices.theta_c, 1.5 * blur):
            self.flags["wide_channel"] = (
                f"the crystal channels over ±{show('incidence', float(f'{found.bell.half_width:.2g}'))}, far more than "
                "θ_c, which lowers the efficiency. The likely cause is a torsion that is left in, or a wrong momentum"
            )

    def add_perfect_crystal(self, potential: Potential, beam: Beam) -> None:
        bend = self.given.get("bend") or self.figures.get("bend", (None,))[0]
        if not (self.choices.length and bend):
            self.missing["perfect"] = "it needs the crystal's length and its bend. --length gives the first"
            return
        crystal = Crystal(potential, self.choices.length / bend, self.choices.length)
        try:
            figures, cautions = perfect_figures(self.data, self.choices, crystal, beam, self.incidence_error)
        except InputError as error:
            self.missing["perfect"] = str(error)
        else:
            self.others |= {"perfect": figures, "notes": [f"for the perfect crystal, {each}" for each in cautions]}

    def values(self) -> dict[str, Any]:
        """The fields of a `DataSheet`."""
        choices, figures = self.choices, self.figures | {name: (value, np.nan) for name, value in self.given.items()}
        missing = {name: reason for name, reason in _WHY_MISSING.items() if name not in figures} | self.missing
        if "dechanneling_length" not in figures:
            reason = "it needs the crystal's length. --length gives that"
            shown = "the counts between the two peaks are too few, or are not seen to fall"
            missing["dechanneling_length"] = reason if "dechanneling_angle" in figures else shown
        values = {name: value for name, (value, _) in figures.items()}
        if self.data.has_errors:
            values |= {f"{name}_error": error for name, (_, error) in self.figures.items() if name not in self.given}
        windows = {
            "acceptance": (-choices.acceptance, choices.acceptance),
            "channeled_peak": choices.peak and tuple(choices.peak.centre + choices.peak.sigma * np.array([-2, 2])),
            "dechanneling": choices.dechanneling,
            "reflection": choices.reflection,
            "amorphous": choices.amorphous,
        }
        return (values | self.others) | {
            "reflection_window": choices.reflection if "reflection_angle" in figures else None,
            "windows": {name: ends for name, ends in windows.items() if ends},
            "systematics": {name: np.sqrt(self.variances[name]) for name in self.figures if name not in self.given},
            "missing": {name: reason for name, reason in missing.items() if name not in self.given},
            "flags": self.flags,
        }
