"""A measured distribution of deflections, and the Gaussian at its peak."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from vrjax.errors import InputError

Window = tuple[float, float]
_FEWEST_BINS, _FEWEST_COUNTS = 4, 20
_SPARSE_BIN = 3


@dataclass(frozen=True, eq=False)
class Histogram:
    """Counts between increasing edges, in radians. `variances` is given only for weighted entries."""

    edges: Any
    counts: Any
    variances: Any = None
    source: str = "arrays"
    sha256: str | None = None
    selection: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("edges", "counts"):
            object.__setattr__(self, name, np.array(getattr(self, name), float))
        if self.counts.ndim != 1 or self.edges.shape != (self.counts.size + 1,) or not np.all(np.diff(self.edges) > 0):
            raise InputError(f"{self.source}: edges must increase, and be one more than the counts")
        if not np.all(np.isfinite(self.counts) & (self.counts >= 0)):
            raise InputError(f"{self.source}: counts must be finite and zero or more")

    @property
    def centres(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def within(self, span: Window) -> "Histogram":
        """The bins whose centres lie in the span."""
        inside = np.flatnonzero((self.centres >= span[0]) & (self.centres <= span[1]))
        if inside.size < _FEWEST_BINS or self.counts[inside].sum() < _FEWEST_COUNTS:
            raise InputError(
                f"{self.source}: too little to fit from {span[0] * 1e6:.4g} to {span[1] * 1e6:.4g} µrad: "
                f"{self.counts[inside].sum():g} entries in {inside.size} bins"
            )
        variances = None if self.variances is None else np.asarray(self.variances)[inside]
        edges = self.edges[inside[0] : inside[-1] + 2]
        return Histogram(edges, self.counts[inside], variances, self.source, self.sha256, self.selection)


class Peak(NamedTuple):
    """A Gaussian fitted within two sigma of a peak. Angles are in radians, and errors are statistical."""

    angle: float
    angle_error: float
    sigma: float
    sigma_error: float
    area: float  # the entries under the whole Gaussian
    chi2: float
    ndof: int
    span: Window

    def expected(self, edges: np.ndarray) -> np.ndarray:
        return self.area * _gaussian_bins(edges, self.angle, self.sigma)[0]


def _gaussian_bins(edges: np.ndarray, centre: float, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Bin probabilities, and their derivatives by ln area, centre/sigma and ln sigma."""
    from scipy.special import ndtr

    z = (edges - centre) / sigma
    pdf = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    shares = np.maximum(np.diff(ndtr(z)), 1e-300)
    return shares, np.stack([shares, -np.diff(pdf), -np.diff(z * pdf)], 1)


def _first_guess(histogram: Histogram) -> tuple[float, float]:
    """From the half-height points of the highest peak, smoothed until noise no longer makes it."""
    density = histogram.counts / np.diff(histogram.edges) * np.median(np.diff(histogram.edges))
    width = int(np.clip(100 / density.max(), 1, max(density.size // 10, 1))) | 1
    smooth = np.convolve(density, np.ones(width), "same")
    top = smooth.argmax()
    low = np.flatnonzero(smooth < smooth[top] / 2)
    left, right = low[low < top].max(initial=-1) + 1, low[low > top].min(initial=density.size)
    full_width = histogram.edges[right] - histogram.edges[left]
    return (histogram.edges[left] + histogram.edges[right]) / 2, full_width / 2.355


def _fit_gaussian(part: Histogram, centre: float, sigma: float) -> Peak:
    """χ² with each bin's own error, as ROOT fits by default. Sparse bins bias that, and get a Poisson likelihood."""
    weight = 1.0 if part.variances is None else part.variances.sum() / part.counts.sum()
    counts, area = part.counts / weight, part.counts.sum() / weight
    observed_variances = counts if part.variances is None else part.variances / weight**2
    for _ in range(200):
        shares, slopes = _gaussian_bins(part.edges, centre, sigma)
        variances = observed_variances if counts.min() >= _SPARSE_BIN else area * shares
        covariance = np.linalg.pinv(area**2 * slopes.T @ (slopes / variances[:, None]))
        step = np.clip(area * covariance @ slopes.T @ ((counts - area * shares) / variances), -0.5, 0.5)
        area, centre, sigma = area * np.exp(step[0]), centre + sigma * step[1], sigma * np.exp(step[2])
        if np.abs(step).max() < 1e-9:
            break
    errors = sigma * np.sqrt(np.diag(covariance))
    if not (
        np.abs(step).max() < 1e-6 and part.edges[0] < centre < part.edges[-1] and errors[2] < sigma < np.ptp(part.edges)
    ):
        raise InputError(f"{part.source}: no peak was found. Check the window, or narrow the search with --range")
    chi2 = np.sum((counts - area * shares) ** 2 / variances)
    return Peak(
        centre, errors[1], sigma, errors[2], area * weight, chi2, counts.size - 3, (part.edges[0], part.edges[-1])
    )


def measure_peak(histogram: Histogram, search: Window | None = None) -> Peak:
    """Fit a Gaussian within two sigma of the highest peak, repeating until the range settles.

    Args:
        search: the deflections among which to look, in radians. The default is all of them.
    """
    histogram = histogram.within(search or (-np.inf, np.inf))
    centre, sigma = _first_guess(histogram)
    peaks: list[Peak] = []
    for _ in range(30):
        peak = _fit_gaussian(histogram.within((centre - 2 * sigma, centre + 2 * sigma)), centre, sigma)
        if any(peak.span == earlier.span for earlier in peaks):
            break
        peaks.append(peak)
        centre, sigma = peak.angle, peak.sigma
    return peak
