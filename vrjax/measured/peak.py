"""The Gaussian at a histogram's peak."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vrjax.core.arguments import check_pair
from vrjax.errors import InputError
from vrjax.measured.histogram import Histogram, Window

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SHOWN_SIGMAS = 6
_SELECTION = ("histogram", "window", "unit", "bin_width", "flip", "goniometer_zero", "torsion")
_CUTS = ("bend_plane", "x_range", "y_range", "transpose", "goniometer_sign")
_SPARSE_BIN = 3  # entries
_WIDEST_GAP = 3  # between a comb's teeth, in their width
_WIDTH_AT_HALF_HEIGHT = 2.355  # in sigma


class _Gaussian(NamedTuple):
    angle: float
    angle_error: float
    sigma: float
    sigma_error: float
    area: float
    chi2: float
    ndof: int
    span: Window


class Peak(_Gaussian):
    """A Gaussian fitted within two sigma of a peak, as `measure_peak` returns it.

    Attributes:
        angle: its centre in radians, with the statistical error `angle_error`.
        sigma: its width in radians, with `sigma_error`.
        area: the entries under the whole Gaussian.
        chi2: of the fit, with `ndof` degrees of freedom.
        span: the deflections that were fitted, in radians.
        histogram: what it was measured in.

    >>> import numpy as np, vrjax as vr
    >>> counts, edges = np.histogram(np.random.default_rng(0).normal(-14e-6, 7e-6, 50_000), 60)  # synthetic
    >>> round(vr.measure_peak(vr.Histogram(edges, counts)).sigma * 1e6)  # µrad
    7
    """

    histogram: Histogram | None = None

    def expected(self, edges: np.ndarray) -> np.ndarray:
        """The Gaussian's entries between these edges."""
        return self.area * _gaussian_bins(edges, self.angle, self.sigma)[0]

    def counted_from(self, other: "Peak") -> "Peak":
        """The same peak and histogram with the zero of angle at another peak, such as the amorphous one."""
        error = float(np.hypot(self.angle_error, other.angle_error))
        span = np.subtract(self.span, other.angle)
        moved = self._replace(angle=self.angle - other.angle, angle_error=error, span=(span[0], span[1]))
        moved.histogram = self.histogram and dataclasses.replace(
            self.histogram, edges=self.histogram.edges - other.angle
        )
        return moved

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        from vrjax.plots import plot_peak

        return plot_peak(self, ax=ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """As the JSON file that `vrjax peak` writes."""
        from vrjax.io.files import protect_inputs, write_json
        from vrjax.io.records import versioned

        protect_inputs([path], [self.histogram.source] if self.histogram else [])
        write_json(path, versioned("peak", self.record()))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Peak":
        from vrjax.io.records import load_record

        return load_record(path, "peak", _from_record)

    def record(self) -> dict[str, Any]:
        """The values, with the bins around the peak so that it can be drawn again."""
        values = self._asdict()
        if data := self.histogram:
            near = data.within((self.angle - SHOWN_SIGMAS * self.sigma, self.angle + SHOWN_SIGMAS * self.sigma))
            values |= {"entries": data.counts.sum(), "source": data.source, "sha256": data.sha256} | data.selection
            values["setting"] = data.setting
            values["bins"] = {name: getattr(near, name) for name in ("edges", "counts", "variances")}
        return values


def _from_record(record: dict[str, Any]) -> Peak:
    record["span"] = tuple(record["span"])
    peak = Peak._make(np.nan if record[name] is None else record[name] for name in Peak._fields)
    if "bins" in record:
        about = {name: record[name] for name in ("source", "sha256", "setting")}
        selection = {name: record.get(name) for name in _SELECTION} | {
            name: record[name] for name in _CUTS if name in record
        }
        peak.histogram = Histogram(**record["bins"], selection=selection, **about)
    return peak


def _gaussian_bins(edges: np.ndarray, centre: float, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Bin probabilities, and their derivatives by ln area, centre/sigma and ln sigma."""
    from scipy.special import ndtr

    z = (edges - centre) / sigma
    pdf = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    shares = np.maximum(np.diff(ndtr(z)), 1e-300)
    return shares, np.stack([shares, -np.diff(pdf), -np.diff(z * pdf)], 1)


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
        expected = area * _gaussian_bins(part.edges, *shape)[0]
        if is_sparse:
            return np.sign(expected - counts) * np.sqrt(2 * np.abs(kl_div(np.maximum(counts, 0), expected)))
        return (expected - counts) / np.sqrt(observed_variances)

    found = least_squares(residuals, np.zeros(3), "3-point", (-20, 20), ftol=1e-14, xtol=1e-12, gtol=1e-12)
    area, centre, sigma = gaussian(found.x)
    shares, slopes = _gaussian_bins(part.edges, centre, sigma)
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
        from vrjax.io.maps.read import read_histogram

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
    peak.histogram = histogram
    return peak
