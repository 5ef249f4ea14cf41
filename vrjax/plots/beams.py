"""Figures of paths, profiles, peaks and tracked events."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from vrjax.histogram import Histogram, Peak
from vrjax.plots.common import literal, new_figure
from vrjax.quantities import show
from vrjax.units import angstrom, mm, nm, urad


def trajectory_figure(path: dict[str, np.ndarray], spacing: float) -> Figure:
    figure = new_figure(13, 4)
    laboratory, deflection, phase = figure.subplots(1, 3)
    laboratory.plot(path["z"] / mm, path["x"] / nm)
    laboratory.set(xlabel="depth z [mm]", ylabel="x, towards the bend [nm]", title="path in the laboratory")
    deflection.plot(path["z"] / mm, path["angle"] / urad, lw=0.8)
    deflection.set(xlabel="depth z [mm]", ylabel="angle dx/dz [µrad]", title="deflection")
    r = path["r"] / angstrom
    phase.plot(r, path["radial_angle"] / urad, lw=1)
    # The last few planes before the turning point hold all the structure.
    period = spacing / angstrom
    low, high = r.min() - period / 2, min(r.max(), r.min() + 10 * period) + period / 2
    for plane in np.arange(np.ceil(low / period - 0.5), high / period - 0.5):
        phase.axvline((plane + 0.5) * period, color="0.7", ls="--", lw=0.6)
    reach = 1.1 * np.abs(path["radial_angle"][r <= high]).max() / urad or 1.0
    phase.set(xlabel="r, outwards across the planes [Å]", ylabel="dr/dz [µrad]", xlim=(low, high), ylim=(-reach, reach))
    phase.set_title("phase space")
    return figure


def profile_figure(edges: np.ndarray, profiles: dict[str, Any]) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    for name, shares in profiles.items():
        axes.stairs(shares / np.diff(edges / urad), edges / urad, label=name)
    axes.set(xlabel="deflection [µrad]", ylabel="probability per µrad")
    axes.legend()
    return figure


def peak_figure(histogram: Histogram, peak: Peak) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    shown, fitted = (
        histogram.within((peak.angle - 6 * peak.sigma, peak.angle + 6 * peak.sigma)),
        histogram.within(peak.span),
    )
    axes.stairs(shown.counts, shown.edges / urad, color="k", label="data")
    axes.plot(shown.centres / urad, peak.expected(shown.edges), "C3:", lw=1)
    values = (
        f"{show('mean_angle', peak.angle, peak.angle_error)}\nσ = {show('mean_angle', peak.sigma, peak.sigma_error)}"
    )
    axes.plot(fitted.centres / urad, peak.expected(fitted.edges), "C3", label=values)
    axes.set(xlabel="deflection [µrad]", ylabel="entries per bin", title=literal(histogram.source))
    axes.legend()
    return figure


def draw_map(axes: Any, x_edges: np.ndarray, y_edges: np.ndarray, counts: np.ndarray) -> Any:
    """Deflection against incidence, with each column as shares of its own entries."""
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    axes.set(xlabel="incidence [µrad]", ylabel="deflection [µrad]")
    return axes.pcolormesh(x_edges / urad, y_edges / urad, np.ma.masked_equal(shares.T, 0), norm=LogNorm(3e-4, 0.3))


def tracks_figure(incidence: np.ndarray, deflection: np.ndarray) -> Figure:
    figure = new_figure(10, 4.4)
    axes, projection = figure.subplots(1, 2, sharey=True, width_ratios=[3, 1])

    def edges_for(values: np.ndarray, bins: int, margin: float) -> np.ndarray:
        low, high = np.quantile(values, [margin, 1 - margin])
        padding = 50 * margin * (high - low) if high > low else 0.5 * urad
        return np.linspace(low - padding, high + padding, bins + 1 if high > low else 2)

    x_edges, y_edges = (
        edges_for(incidence, int(np.clip(incidence.size // 200, 10, 150)), 0),
        edges_for(deflection, 120, 1e-3),
    )
    counts = np.histogram2d(incidence, deflection, (x_edges, y_edges))[0]
    figure.colorbar(draw_map(axes, x_edges, y_edges, counts), ax=axes, label="share of the column")
    projection.stairs(counts.sum(0), y_edges / urad, orientation="horizontal")
    projection.set(xlabel="particles per bin", xscale="log")
    figure.suptitle(f"{incidence.size:,} simulated particles")
    return figure
