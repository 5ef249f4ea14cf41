"""Figures of paths, profiles, peaks and tracked events."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from vrjax.beam import Beam
from vrjax.crystal import Crystal
from vrjax.measured.histogram import Histogram
from vrjax.measured.peak import SHOWN_SIGMAS, Peak
from vrjax.plots.common import axes_or_new, drawing, literal, new_figure, titled, without_ringing
from vrjax.reflection.trajectory import across_the_planes
from vrjax.text.quantities import show
from vrjax.text.setting import Setting, setting_of, short_setting
from vrjax.tracking.track import Tracks
from vrjax.units import angstrom, mm, nm, urad


@drawing
def plot_trajectory(
    crystal: Crystal,
    beam: Beam,
    incidence: float,
    z: Any,
    path: Any,
    *,
    ax: Axes | None = None,
    setting: Setting | None = None,
) -> Figure:
    """The `path` that `trajectory` gave at the depths `z`: in the laboratory, as a deflection, and in phase space."""
    title = [short_setting(setting or setting_of(crystal.potential, beam, crystal))]
    z, x, angle = map(np.asarray, (z, *path))
    laboratory, deflection, phase = new_figure(13, 4).subplots(1, 3) if ax is None else (None, ax, None)
    deflection.plot(z / mm, angle / urad, lw=0.8)
    deflection.set(xlabel="depth z [mm]", ylabel="angle dx/dz [µrad]", title="deflection")
    if laboratory is None or phase is None:
        return titled(ax, title)
    laboratory.plot(z / mm, x / nm)
    laboratory.set(xlabel="depth z [mm]", ylabel="x, towards the bend [nm]", title="path in the laboratory")
    r, radial_angle = across_the_planes(crystal.radius, incidence, z, x, angle)
    r = r / angstrom
    phase.plot(r, radial_angle / urad, lw=1)
    # The last few planes before the turning point hold all the structure.
    period = float(crystal.potential.spacing) / angstrom
    low, high = r.min() - period / 2, min(r.max(), r.min() + 10 * period) + period / 2
    for plane in np.arange(np.ceil(low / period - 0.5), high / period - 0.5):
        phase.axvline((plane + 0.5) * period, color="0.7", ls="--", lw=0.6)
    extent = 1.1 * np.abs(radial_angle[r <= high]).max() / urad or 1.0
    phase.set(
        xlabel="r, outwards across the planes [Å]", ylabel="dr/dz [µrad]", xlim=(low, high), ylim=(-extent, extent)
    )
    phase.set_title("phase space")
    return titled(phase, title, whole=True)


@drawing
def plot_profile(
    edges: Any, profiles: Mapping[str, Any], setting: Setting, *, ax: Axes | None = None, logarithmic: bool = False
) -> Figure:
    """Bin probabilities between `edges` in radians, by their names, under the title of a result's `setting`."""
    axes = axes_or_new(ax)
    edges = np.asarray(edges) / urad
    for name, shares in profiles.items():
        shares = without_ringing(np.asarray(shares)) if logarithmic else shares
        axes.stairs(shares / np.diff(edges), edges, label=literal(name))
    axes.set(xlabel="deflection [µrad]", ylabel="probability per µrad")
    if logarithmic:
        top = max(1e-9, *(np.max(shares / np.diff(edges)) for shares in profiles.values()))
        axes.set(yscale="log", ylim=(1e-4 * top, 2 * top), xlabel="angle from the beam's axis [µrad]")
    axes.legend()
    return titled(axes, [short_setting(setting)])


@drawing
def plot_histogram(histogram: Histogram, *, ax: Axes | None = None) -> Figure:
    """The entries against the deflection."""
    axes = axes_or_new(ax)
    axes.stairs(histogram.counts, histogram.edges / urad, color="k", label="data")
    axes.set(xlabel="deflection [µrad]", ylabel="entries per bin")
    return titled(axes, [Path(histogram.source).name, short_setting(histogram.setting)])


@drawing
def plot_peak(peak: Peak, *, ax: Axes | None = None) -> Figure:
    """The Gaussian over its histogram, solid where it was fitted."""
    axes = axes_or_new(ax)
    extent = peak.angle - SHOWN_SIGMAS * peak.sigma, peak.angle + SHOWN_SIGMAS * peak.sigma
    # Release 0.1 saved no bins, but their number follows from the degrees of freedom.
    edges = peak.histogram.within(extent).edges if peak.histogram else np.linspace(*peak.span, peak.ndof + 4)
    centres = (edges[1:] + edges[:-1]) / 2
    expected = peak.expected(edges)
    fitted = (centres > peak.span[0]) & (centres < peak.span[1])
    centre = show("deflection", peak.angle, peak.angle_error)
    sigma = show("deflection", peak.sigma, peak.sigma_error)
    axes.plot(centres / urad, expected, "C3:", lw=1)
    axes.plot(centres[fitted] / urad, expected[fitted], "C3", label=f"Gaussian at {centre}\nσ = {sigma}")
    axes.set(xlabel="deflection [µrad]", ylabel="entries per bin")
    figure = (
        plot_histogram(peak.histogram.within(extent), ax=axes)
        if peak.histogram
        else titled(axes, [short_setting(None)])
    )
    axes.legend(fontsize=8)
    return figure


def draw_map(axes: Any, x_edges: np.ndarray, y_edges: np.ndarray, counts: np.ndarray) -> Any:
    """Deflection against incidence, with each column as shares of its own entries."""
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1e-300)
    axes.set(xlabel="incidence [µrad]", ylabel="deflection [µrad]")
    return axes.pcolormesh(
        x_edges / urad, y_edges / urad, np.ma.masked_less_equal(shares.T, 0), norm=LogNorm(3e-4, 0.3)
    )


@drawing
def plot_tracks(tracks: Tracks, *, ax: Axes | None = None) -> Figure:
    """Deflection against incidence, beside the whole beam's deflections."""
    incidence = tracks.incidence
    deflection = tracks.deflection
    axes, projection = (
        new_figure(10, 4.4).subplots(1, 2, sharey=True, width_ratios=[3, 1]) if ax is None else (ax, None)
    )

    def edges_for(values: np.ndarray, bins: int, margin: float) -> np.ndarray:
        low, high = np.quantile(values, [margin, 1 - margin])
        padding = 50 * margin * (high - low) if high > low else 0.5 * urad
        return np.linspace(low - padding, high + padding, bins + 1 if high > low else 2)

    x_edges = edges_for(incidence, int(np.clip(incidence.size // 200, 10, 150)), 0)
    y_edges = edges_for(deflection, 120, 1e-3)
    counts = np.histogram2d(incidence, deflection, (x_edges, y_edges))[0]
    axes.figure.colorbar(draw_map(axes, x_edges, y_edges, counts), ax=axes, label="share of the column")
    if projection is not None:
        projection.stairs(counts.sum(0), y_edges / urad, orientation="horizontal")
        projection.set(xlabel="particles per bin", xscale="log")
    return titled(axes, [f"{incidence.size:,} simulated particles", short_setting(tracks.setting)], whole=ax is None)
