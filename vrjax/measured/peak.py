"""`Peak`: a Gaussian that was fitted to a histogram."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vrjax.measured.histogram import Histogram, Window

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SHOWN_SIGMAS = 6
_SELECTION = ("histogram", "window", "unit", "bin_width", "flip", "goniometer_zero", "torsion")
_CUTS = ("bend_plane", "x_range", "y_range", "transpose", "goniometer_sign")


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
        return self.area * gaussian_bins(edges, self.angle, self.sigma)[0]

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


def gaussian_bins(edges: np.ndarray, centre: float, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Bin probabilities, and their derivatives by ln area, centre/sigma and ln sigma."""
    from scipy.special import ndtr

    z = (edges - centre) / sigma
    pdf = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    shares = np.maximum(np.diff(ndtr(z)), 1e-300)
    return shares, np.stack([shares, -np.diff(pdf), -np.diff(z * pdf)], 1)
