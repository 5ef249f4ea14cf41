"""What a histogram's contents are: counts, sums of weights, or shares that give no errors."""

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.reading import Binned, Reading

_NOMINAL_ENTRIES = 1e5  # set the relative weights of shares, whose errors are not reported
_FULL_BINS = (2**7 - 1, 2**8 - 1, 2**15 - 1, 2**16 - 1, 2**24, 2**31 - 1)  # a float32 stops counting at 2²⁴
_ENOUGH_BINS = 50  # for a common factor to be no accident


def _errors_show_density(found: Binned) -> bool:
    """In uneven bins, counts over the width have a variance over the content that goes as 1/width."""
    widths = np.broadcast_to(np.diff(found.axes[-1]), found.counts.shape)
    filled = found.counts > 0
    if found.variances is None or not filled.any() or np.ptp(widths[filled]) < 0.1 * widths.min():
        return False
    weights = (found.variances * widths)[filled] / found.counts[filled]
    return bool(np.ptp(weights) < 0.01 * weights.min())


def _integrates_to_one(found: Binned) -> bool:
    integral = found.counts
    for edges in found.axes[::-1]:
        integral = integral @ np.diff(edges)
    return bool(abs(integral - 1) < 1e-5)


def _scaling(counts: np.ndarray) -> str:
    """Why whole numbers cannot be counts, if they cannot."""
    filled = np.round(counts[counts > 0])
    can_tell = filled.size > _ENOUGH_BINS and np.unique(filled).size > 10 and filled.max() < 2**62
    if can_tell and (factor := np.gcd.reduce(filled.astype(np.int64))) > 1:
        return f"every bin is a multiple of {factor:,}, so "
    if counts.ndim == 2 and (sums := counts.sum(1)[counts.any(1)]).size >= 8:
        whole = 10 ** np.round(np.log10(sums.mean()))
        # Counted columns scatter by √n, and simulated ones not at all. Rounded shares lie between.
        are_alike = abs(sums.mean() / whole - 1) < 0.1 and sums.std() < 0.5 * np.sqrt(whole)
        if are_alike and (whole == 100 or (100 < whole <= 10_000 and sums.max() > whole)):
            return f"all columns have one sum, of about {whole:.0f}, so "
    return ""


def _check_saturation(counts: np.ndarray, source: str) -> None:
    full = np.count_nonzero(counts == counts.max())
    if counts.max() in _FULL_BINS and full > 2 * (counts.max() < 1000):
        warn_of_data(
            f"{source}: {full} bins are saturated at {counts.max():,.0f}, which flattens the peak. "
            "Fill a histogram with wider numbers, such as a TH1D"
        )


def _fault_of_errors(counts: np.ndarray, variances: np.ndarray) -> str:
    """Why stored variances cannot be those of the entries, if they cannot."""
    if counts.any() and not variances.any():
        return "are all zero"
    filled = counts[counts > 0]
    is_squared = np.allclose(variances, counts**2, rtol=1e-4, atol=0)
    if is_squared and filled.size > 3 and np.ptp(filled) > 0:
        return "equal the contents, as when each bin is filled once with its count as the weight"
    return ""


def as_counts(found: Binned, reading: Reading) -> tuple[Binned, bool]:
    """With variances only where they are not the counts, and whether the errors mean anything."""
    axes, counts, variances = found
    source = reading.source
    widths = np.diff(axes[-1])
    if not (np.isfinite(counts).all() and np.all(widths > 0)):
        raise InputError(f"{source}: edges must increase, and counts must be finite")
    _check_saturation(counts, source)
    if variances is not None and (fault := _fault_of_errors(counts, variances)):
        warn_of_data(f"{source}: its stored errors {fault}, so they are unused")
        variances = None
        found = found._replace(variances=None)
    if not reading.density and _errors_show_density(found):
        warn_of_data(f"{source}: its errors show that each bin is divided by its width, so it is read as a density")
        reading.density = True
    reading.density |= variances is None and _integrates_to_one(found)
    are_whole = np.allclose(counts, np.round(counts), 1e-7, 1e-7) and not reading.density
    if reading.density:
        counts = counts * widths / widths.mean()
        variances = None if variances is None else variances * (widths / widths.mean()) ** 2
    if variances is not None:
        return Binned(
            axes, counts, None if are_whole and np.allclose(variances, counts, rtol=1e-4) else variances
        ), True
    if counts.min() < 0:
        raise InputError(f"{source}: a histogram without errors needs counts of zero or more")
    reason = _scaling(counts) if are_whole else ""
    if are_whole and not reason:
        return Binned(axes, counts, None), True
    is_uneven = bool(np.ptp(widths) > 0.1 * widths.min()) and not reading.density
    warn_of_data(
        f"{source}: {reason}these are shares or densities, not counts, so they give no errors. Add a column of errors."
        + " If its uneven bins hold densities, give --density." * is_uneven
    )
    return Binned(axes, counts, counts * counts.sum() / _NOMINAL_ENTRIES), False
