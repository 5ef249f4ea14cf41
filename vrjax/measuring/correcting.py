"""What a sample of a run shows of its set-up: the goniometer, the outline, the telescope and the alignment.

Each needs the others roughly, so the alignment is fitted first with what is known, and again after each step.
"""

import numpy as np

from vrjax.io.reading import POSITIONS
from vrjax.measuring.aligning import (
    allow_for_feedback,
    find_goniometer,
    find_incidence_sign,
    find_peak,
    fit_alignment,
    keep_needed_terms,
)
from vrjax.measuring.corrections import LEAST_SHARE, Corrections
from vrjax.measuring.outline import find_edges
from vrjax.measuring.telescope import find_reading_error


def _find_outline(found: Corrections) -> None:
    """Each edge is moved inwards by twice its error."""
    incidences, deflections = found.upright()
    for name, axis in sorted(POSITIONS.items(), key=lambda each: each[1] == found.along):
        key = f"{axis}_range"
        if found.reading.ranges[name] is not None:
            continue
        if name not in found.rows:
            lacking = "a histogram has no positions" if found.bin_width else f"the events have no d0_{axis}"
            found.missing[key] = f"{lacking}, so tracks that miss the crystal cannot be told"
            continue
        keep = found.inside()
        if not (edges := find_edges(found.rows[name][keep], deflections[keep], incidences[keep], found.theta_c)):
            found.missing[key] = "no edge shows within the beam, so all tracks count"
            continue
        errors = np.array([edges.low_error, edges.high_error])
        low, high = np.array(edges[:2]) + np.minimum(np.nan_to_num(errors), (edges.high - edges.low) / 8) * [2, -2]
        found.read_with(**{key: (float(low), float(high))})
        found.edge_errors[f"{key}_error"] = tuple(errors)
        found.share_outside += (1 - found.share_outside) * edges.share_outside
        if np.isnan(errors).any():
            found.missing[f"{'lower' if np.isnan(errors[0]) else 'upper'} edge in {axis}"] = "the beam ends before it"


def find_corrections(
    found: Corrections, bend: float | None, incoming_error: float | None, sign_is_given: bool, keeps_torsion: bool
) -> Corrections:
    find_goniometer(found, bend, sign_is_given)
    find_peak(found, bend)
    fit_alignment(found)
    _find_outline(found)
    if found.edge_errors:  # without the tracks that miss, a weak peak may show
        found.bell = None
        find_peak(found, bend)
        fit_alignment(found)
    find_incidence_sign(found)
    if found.bell:
        fit_alignment(found)
    find_reading_error(found, incoming_error)
    if found.bell:
        fit_alignment(found)
    keep_needed_terms(found, (found.along,) * keeps_torsion)
    allow_for_feedback(found)
    if found.peak and not found.bell and found.peak.share < (LEAST_SHARE if bend is None else 1e-9):
        found.peak, found.signs = None, (1, 1)
    return found
