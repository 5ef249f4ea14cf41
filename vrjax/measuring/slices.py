"""The check on the corrections: after them, every slice of a run must have the same alignment and efficiency."""

from typing import Any

import numpy as np

from vrjax.io.reading import Chunk
from vrjax.measuring.alignment import Bell
from vrjax.text.quantities import show

_SLICES = 8
_CHANCE = 1e-4
# The rms between slices that matters: of the alignment in θ_c, and of the efficiency as a share of itself.
_HARMLESS = {"alignment": 0.1, "efficiency": 0.05}
_ACROSS = {
    "position": ("x", "an uneven bend, or an edge of the crystal within the range. Narrow --x-range"),
    "height": ("y", "an uneven torsion, or an edge or a clamp within the range. Narrow --y-range"),
    "number": ("the event's number", "a crystal or a telescope that moved during the run. Measure its parts apart"),
    "file": ("the file", "files of different crystals, beams or cuts. Measure them apart"),
    "goniometer": ("the goniometer's step", "a goniometer with backlash, a wrong scale or a wrong unit"),
}


def _by_slice(bell: Bell, column: int, slices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One Gauss–Newton step for a parameter of the bell in each slice, with its error."""
    slopes = bell.slopes[:, column]
    information = np.bincount(slices, slopes**2) + 1e-300
    noise = np.bincount(slices, slopes**2 * (bell.residuals**2 + 0.01))
    return np.bincount(slices, slopes * bell.residuals) / information, np.sqrt(noise) / information


def compare_slices(events: Chunk, bell: Bell, theta_c: float) -> tuple[dict[str, str], dict[str, Any]]:
    """The flags, and for each comparison the rows of a slice's mean, its shift of the alignment and that error."""
    from scipy.special import chdtrc

    flags, curves = {}, {}
    weights = bell.slopes[:, 1] ** 2
    for name, (words, cause) in _ACROSS.items():
        if name not in events or not np.ptp(values := np.nan_to_num(events[name][bell.rows])) > 0:
            continue
        cuts = np.quantile(values, np.arange(1, _SLICES) / _SLICES, weights=weights, method="inverted_cdf")
        slices = np.unique(values if name == "file" else np.searchsorted(np.unique(cuts), values), return_inverse=True)[
            1
        ]
        for column, (quantity, harmless) in enumerate(_HARMLESS.items()):
            shifts, errors = _by_slice(bell, column, slices)
            unit = theta_c if quantity == "alignment" else 1.0
            is_seen = (errors > 0) & (errors < unit)
            if is_seen.sum() < 2:
                continue
            shifts, errors = shifts[is_seen], errors[is_seen]
            if quantity == "alignment":
                means = np.bincount(slices, values * weights) / (np.bincount(slices, weights) + 1e-300)
                curves[name] = np.column_stack([means[is_seen], shifts, errors])
            chi2 = np.sum(((shifts - np.average(shifts, weights=errors**-2.0)) / errors) ** 2)
            excess = np.sqrt(max(chi2 - shifts.size + 1, 0) / np.sum(errors**-2.0))
            if chdtrc(shifts.size - 1, chi2) < _CHANCE and excess > harmless * unit:
                size = (
                    show("incidence", float(f"{excess:.2g}")) if quantity == "alignment" else f"{excess:.0%} of itself"
                )
                key = f"{quantity}_varies_with_{words if len(words) == 1 else name}"
                flags[key] = f"the {quantity} still varies with {words}, by {size} rms. The likely cause is {cause}"
    return flags, curves
