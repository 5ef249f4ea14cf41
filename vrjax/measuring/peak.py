"""Finding the Gaussian at a histogram's peak."""

from typing import Any

import numpy as np

from vrjax.core.arguments import check_pair
from vrjax.errors import InputError
from vrjax.measured.histogram import Histogram, Window
from vrjax.measured.peak import Peak, gaussian_bins
from vrjax.measuring.read import read_histogram

_SPARSE_BIN = 3  # entries
_WIDEST_GAP = 3  # between a comb's teeth, in their width
_WIDTH_AT_HALF_HEIGHT = 2.355  # in sigma
_ABOUT_AN_END = 0.4  # sigma to either side, in which the data are compared with the Gaussian there
_SHOWN = 2  # standard errors


def _first_guess(histogram: Histogram) -> tuple[float, float]:
    """From the half-height points of the highest peak, smoothed until noise no longer makes it."""
    density = histogram.counts / histogram.weight / np.diff(histogram.edges) * np.median(np.diff(histogram.edges))
    width = int(np.clip(100 / density.max(), 1, max(density.size // 10, 1))) | 1
    smooth = np.convolve(density, np.ones(width), "same")
    top = smooth.argmax()
    runs = np.flatnonzero(np.diff(smooth >= smooth[top] / 2, prepend=False, append=False)).reshape(-1, 2)
    first = last = int(np.searchsorted(runs[:, 1], top, "right"))
    # The teeth of a strip detector's comb are one peak. Two peaks side by side are not.
    bridged = np.flatnonzero(runs[1:, 0] - runs[:-1, 1] <= _WIDEST_GAP * np.ptp(runs[first]))
    if {first - 1, last} <= set(bridged):
        while first - 1 in bridged:
            first -= 1
        while last in bridged:
            last += 1
    left, right = runs[first, 0], runs[last, 1]
    full_width = histogram.edges[right] - histogram.edges[left]
    return (histogram.edges[left] + histogram.edges[right]) / 2, full_width / _WIDTH_AT_HALF_HEIGHT


def peak_moments(histogram: Histogram) -> tuple[float, float]:
    """The mean and the rms about the highest peak, for bins too wide to fit it."""
    centre, sigma = _first_guess(histogram)
    weights = np.maximum(histogram.counts, 0) * (np.abs(histogram.centres - centre) < 3 * sigma)
    mean = np.average(histogram.centres, weights=weights)
    return mean, max(np.sqrt(np.average((histogram.centres - mean) ** 2, weights=weights)), sigma / 2)


def _fit_gaussian(part: Histogram, centre: float, sigma: float) -> Peak:
    """χ² with each bin's own error, as ROOT fits by default. Sparse bins bias that, and get a Poisson likelihood."""
    from scipy.optimize import least_squares
    from scipy.special import kl_div

    weight = part.weight
    counts = part.counts / weight
    observed_variances = counts if part.variances is None else part.variances / weight**2
    # Only a subtraction gives a negative bin, and its errors are Gaussian.
    is_sparse = 0 <= counts.min() < _SPARSE_BIN or observed_variances.min() <= 0

    def gaussian(change: Any) -> tuple[float, float, float]:
        return counts.sum() * np.exp(change[0]), centre + sigma * change[1], sigma * np.exp(change[2])

    def residuals(change: Any) -> np.ndarray:
        area, *shape = gaussian(change)
        expected = area * gaussian_bins(part.edges, *shape)[0]
        if is_sparse:
            return np.sign(expected - counts) * np.sqrt(2 * np.abs(kl_div(np.maximum(counts, 0), expected)))
        return (expected - counts) / np.sqrt(observed_variances)

    found = least_squares(residuals, np.zeros(3), "3-point", (-20, 20), ftol=1e-14, xtol=1e-12, gtol=1e-12)
    area, centre, sigma = gaussian(found.x)
    shares, slopes = gaussian_bins(part.edges, centre, sigma)
    variances = area * shares if is_sparse else observed_variances
    errors = sigma * np.sqrt(np.abs(np.diag(np.linalg.pinv(area**2 * slopes.T @ (slopes / variances[:, None])))))
    if not (found.success and part.edges[0] < centre < part.edges[-1] and errors[2] < sigma < np.ptp(part.edges)):
        raise InputError(f"{part.source}: no peak was found. Check the window, or narrow the search with --range")
    chi2 = np.sum((counts - area * shares) ** 2 / variances)
    span = (part.edges[0], part.edges[-1])
    if not part.has_errors:
        errors = errors * np.nan
        chi2 = np.nan
    return Peak(centre, errors[1], sigma, errors[2], area * weight, chi2, counts.size - 3, span)


def _with_moving_range(peak: Peak, histogram: Histogram) -> Peak:
    """The fit's range follows its result. So where the data at an end lie above the Gaussian, a peak that came out
    wider takes in more of that, and comes out wider still. The covariance I⁻¹ then becomes (I − B)⁻¹ I (I − B)⁻ᵀ.

    I is the information on the area, the centre and the width, and B is the change of their scores as the ends move.
    The ends also round to whole bins.
    """
    z = np.linspace(-2, 2, 41)
    scores = np.stack([z**0, z, z**2 - 1])
    gaussian = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    information = np.trapezoid(scores[:, None] * scores[None] * gaussian, z)
    by_end = np.zeros((3, 2))  # the change of the scores as each end moves up
    variances = histogram.counts if histogram.variances is None else histogram.variances
    expected = peak.area * gaussian_bins(histogram.edges, peak.angle, peak.sigma)[0]
    for end in (0, -1):
        near = np.abs((histogram.centres - peak.angle) / peak.sigma - z[end]) < _ABOUT_AN_END
        excess = (histogram.counts - expected)[near].sum()
        if excess > _SHOWN * np.sqrt(np.abs(variances[near].sum())) > 0:
            share = excess / histogram.counts[near].sum()
            by_end[:, end] = np.sign(z[end]) * share * gaussian[end] * scores[:, end]
    inverse = np.linalg.inv(information - by_end @ [[0, 1, z[0]], [0, 1, z[-1]]])
    factors = np.sqrt(np.diag(inverse @ information @ inverse.T) / np.diag(np.linalg.inv(information)))
    rounding = np.linalg.norm(inverse @ by_end, axis=1) * np.ptp(peak.span) / (peak.ndof + 3) / np.sqrt(12)
    angle_error, sigma_error = np.hypot(factors[1:] * [peak.angle_error, peak.sigma_error], rounding[1:])
    return peak._replace(angle_error=angle_error, sigma_error=sigma_error)


def measure_peak(histogram: Histogram | Any, search: Window | None = None) -> Peak:
    """Fit a Gaussian within two sigma of the highest peak, repeating until the range converges.

    Args:
        histogram: a `Histogram`, or anything that `read_histogram` reads.
        search: the deflections among which to look, in radians. The default is all of them.

    Returns:
        A `Peak`, in radians.

    >>> import numpy as np, vrjax as vr
    >>> counts, edges = np.histogram(np.random.default_rng(0).normal(-14e-6, 7e-6, 50_000), 60)  # synthetic
    >>> round(measure_peak(vr.Histogram(edges, counts)).angle * 1e6)  # µrad
    -14
    """
    if not isinstance(histogram, Histogram):
        histogram = read_histogram(histogram)
    histogram = histogram.within((-np.inf, np.inf) if search is None else check_pair("search", search))
    centre, sigma = _first_guess(histogram)
    peaks: list[Peak] = []
    for _ in range(30):
        peak = _fit_gaussian(histogram.within((centre - 2 * sigma, centre + 2 * sigma)), centre, sigma)
        if any(peak.span == earlier.span for earlier in peaks):
            break
        peaks.append(peak)
        centre = peak.angle
        sigma = peak.sigma
    peak = _with_moving_range(peak, histogram)
    peak.histogram = histogram
    return peak
