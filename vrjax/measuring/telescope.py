"""The step that finds the incoming track's error of reading, from the peaks that should be level."""

import numpy as np

from vrjax.errors import InputError
from vrjax.measuring import reading_error
from vrjax.measuring.corrections import CLEAR, LEAST_SHARE, Corrections

_SHOWN = 3  # standard errors, for the error of reading to be corrected
_NEAR_THE_CHANNEL = 0.05  # the slope that the true amorphous peak may have there


def _level_peaks(found: Corrections) -> list[reading_error.Peak]:
    incidences, inside = found.upright()[0], found.inside()
    peaks = [reading_error.Peak(found.misses(), True, 1e-9)]
    if found.bell and found.peak:
        clear, bend = CLEAR * max(found.theta_c, found.bell.half_width), found.peak.centre
        is_beyond = (incidences < -clear) | (incidences > bend + clear + 2 * found.peak.sigma)
        is_between = (incidences > clear + found.theta_c) & (incidences < bend - clear - found.theta_c)
        return [
            *peaks,
            reading_error.Peak(inside & is_beyond, True, _NEAR_THE_CHANNEL),
            reading_error.Peak(inside & is_between, False),
        ]
    if found.peak and found.peak.share > LEAST_SHARE:
        return peaks
    readings = found.rows.get("goniometer", 0 * incidences) * found.reading.calibration.goniometer_scale
    steps, entries = np.unique(np.round(readings / found.theta_c)[inside], return_counts=True)
    fullest = steps[np.argsort(-entries)[:20]]
    return peaks + [
        reading_error.Peak(inside & (np.round(readings / found.theta_c) == each), False) for each in fullest
    ]


def find_reading_error(found: Corrections, stated: float | None) -> None:
    """A map's bins cannot be corrected, so there the slope only enters the systematic errors."""
    if (tracks := found.rows.get("incidence")) is None or not np.ptp(tracks) > 0:
        if stated:
            raise InputError(f"{found.reading.source}: has no incoming track, so --incoming-error does not apply")
        found.missing["incoming_error"] = "the events have no incoming track"
        return
    levels = np.quantile(
        tracks, [0.023, 0.159, 0.5, 0.841, 0.977], weights=np.abs(found.rows["weight"]), method="inverted_cdf"
    )
    centre, width = levels[2], (levels[3] - levels[1]) / 2
    if not (stated or levels[4] - levels[0] > 3.3 * width > 0):  # a Gaussian has 4, and an even scan 2.8
        found.missing["incoming_error"] = "the incoming angles are spread evenly, so an error of reading shifts nothing"
        return
    found.beam_width = float(width)
    if stated is None:
        found.slope = reading_error.fit_slope(found.rows, tracks - centre, found.angles()[0], _level_peaks(found))
    elif found.bin_width:
        raise InputError(f"{found.reading.source}: is a histogram, and --incoming-error corrects single events")
    elif stated >= 0.9 * width:
        raise InputError(f"an error of reading of {stated * 1e6:.3g} µrad is as wide as the measured beam")
    else:
        found.slope = reading_error.Slope((stated / width) ** 2, 0.0, stated)
    if found.slope and not found.bin_width and found.slope.share > _SHOWN * found.slope.error:
        # No track can be read worse than the narrowest peak is wide.
        share = min(found.slope.share, (1.2 * found.slope.narrowest / width) ** 2, 0.8)
        found.calibrate(reading_share=share, beam_centre=float(centre))
    else:
        found.missing["incoming_error"] = (
            "no error of reading was corrected. What the data allow is in the systematic errors"
        )
