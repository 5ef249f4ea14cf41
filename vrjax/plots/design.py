"""A design's landscape and its deflected beam."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from vrjax.designing.result import DesignResult
from vrjax.plots.common import drawing, new_figure, titled
from vrjax.text.setting import describe_setting
from vrjax.units import mm, urad


@drawing
def plot_design(result: DesignResult, *, ax: Axes | None = None) -> Figure:
    """The deflected beam, beside the efficiency around the optimum, or beside a free curvature's shape."""
    title = [describe_setting(result.setting | {"radius": result.radius, "length": result.length})]
    if ax is not None:
        _draw_profile(result, ax)
        return titled(ax, title)
    landscape, profile = new_figure(11, 4.4).subplots(1, 2)
    (_draw_shape if result.curvature_shape else _draw_acceptance if result.curves else draw_landscape)(
        result, landscape
    )
    _draw_profile(result, profile)
    return titled(profile, title, whole=True)


def draw_landscape(result: DesignResult, landscape: Any) -> None:
    path = np.array(result.path)
    count = 32 if len(result.incidences) == 1 else 16
    radii, lengths = (
        np.geomspace(min(x.min() / 1.3, x[-1] / 5), max(x.max() * 1.3, x[-1] * 5), count) for x in path.T[:2]
    )
    loss = 100 * (1 - result.landscape(radii, lengths).T)
    levels = [
        level
        for level in (0, 0.5, 1, 2, 3, 4, 6, 8, 10, 15, 20, 30, 40, 50, 70, 90, 100.0)
        if 2 * level >= loss.min() // 1
    ]
    filled = landscape.contourf(
        radii, lengths / mm, 100 - loss, 100 - np.array(levels[::-1]), colors=_shades(len(levels) - 1)
    )
    landscape.figure.colorbar(filled, ax=landscape, label="efficiency [%]")
    landscape.plot(path[:, 0], path[:, 1] / mm, "C3.-", lw=1, ms=4, label="the optimiser's path")
    landscape.plot(result.radius, result.length / mm, "k*", ms=10, label="optimum")
    landscape.set(xscale="log", yscale="log", xlabel="radius [m]", ylabel="length [mm]")
    for axis in (landscape.xaxis, landscape.yaxis):
        axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter())
    landscape.legend(fontsize=8)


def _draw_shape(result: DesignResult, axes: Any) -> None:
    shape = np.array(result.curvature_shape)
    axes.plot(np.linspace(0, result.length / mm, shape.size), shape, "o-", ms=4, label="the design")
    for index, end in enumerate(result.options["bounds"]["curvature_shape"]):
        axes.axhline(end, color="0.6", ls="--", label=None if index else "its bounds")
    axes.set(xlabel="depth [mm]", ylabel="curvature over its mean")
    axes.legend()


def _draw_acceptance(result: DesignResult, axes: Any) -> None:
    curves: Any = result.curves
    axes.plot((result.incidence + np.array(curves["offsets"])) / urad, 100 * np.array(curves["efficiencies"]))
    axes.plot(result.incidence / urad, 100 * result.efficiency, "k*", ms=10, label="optimum")
    axes.set(xlabel="incidence of the beam's axis [µrad]", ylabel="efficiency [%]")
    axes.legend()


def _draw_profile(result: DesignResult, profile: Any) -> None:
    edges, shares = result.profile()
    density = np.maximum(shares / np.diff(edges / urad), 1e-30)
    profile.stairs(density, edges / urad, fill=True, alpha=0.6)
    for index, end in enumerate(filter(np.isfinite, result.window)):
        profile.axvline(end / urad, color="C3", label=None if index else f"the cut: {result.efficiency:.1%} pass")
    peak = max(density.max(), 1e-6)
    profile.set(
        xlabel="deflection [µrad]", ylabel="share of the beam per µrad", yscale="log", ylim=(1e-4 * peak, 2 * peak)
    )
    profile.legend()


def _shades(count: int) -> Any:
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0, 1, count))
