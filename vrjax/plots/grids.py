"""Figures of scans and of designs."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from vrjax.designing.result import DesignResult
from vrjax.plots.common import label, new_figure
from vrjax.quantities import field_unit
from vrjax.scanning.result import ScanResult
from vrjax.units import mm, urad

_MOST_SHOWN = 500  # points along an axis


def _scale_of(values: np.ndarray) -> str:
    is_geometric = values.size > 2 and values.min() > 0 and np.ptp(np.diff(np.log(values))) < 1e-6
    return "log" if is_geometric else "linear"


def scan_figure(result: ScanResult) -> Figure | None:
    """A line plot for one axis that varies, a heat map for two, and None for any other number."""
    varying = [name for name, count in zip(result.axes, result.shape, strict=True) if count > 1]
    if len(varying) not in (1, 2):
        return None
    thinned = {
        name: slice(None, None, math.ceil(n / _MOST_SHOWN)) for name, n in zip(result.axes, result.shape, strict=True)
    }
    x, *y = (result.axes[name][thinned[name]] / field_unit(name)[1] for name in varying)
    columns = min(len(result.variables), 3)
    rows = -(-len(result.variables) // columns)
    figure = new_figure(5.4 * columns, 4.2 * rows)
    for index, (name, array) in enumerate(result.variables.items()):
        axes = figure.add_subplot(rows, columns, index + 1)
        values = np.ma.masked_invalid(np.squeeze(array[tuple(thinned.values())]) / field_unit(name)[1])[np.argsort(x)]
        if y:
            mesh = axes.pcolormesh(np.sort(x), np.sort(y[0]), values[:, np.argsort(y[0])].T, shading="nearest")
            figure.colorbar(mesh, label=label(name))
            axes.set(
                ylabel=label(varying[1]), yscale=_scale_of(y[0]), xlim=(x.min(), x.max()), ylim=(y[0].min(), y[0].max())
            )
        else:
            axes.plot(np.sort(x), values, ".-" if x.size < 40 else "-")
            axes.set_ylabel(label(name))
        axes.set(xlabel=label(varying[0]), xscale=_scale_of(x))
    return figure


def design_figure(result: DesignResult) -> Figure:
    figure = new_figure(11, 4.4)
    draw_design(result, *figure.subplots(1, 2))
    return figure


def draw_design(result: DesignResult, landscape: Any, profile: Any) -> None:
    path, count = np.array(result.path), 32 if len(result.incidences) == 1 else 16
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

    edges, shares = result.profile()
    density = np.maximum(shares / np.diff(edges / urad), 1e-30)
    profile.stairs(density, edges / urad, fill=True, alpha=0.6)
    profile.axvline(-result.options["beyond"] / urad, color="C3", label=f"the cut: {result.efficiency:.1%} pass")
    peak = max(density.max(), 1e-6)
    profile.set(
        xlabel="deflection [µrad]", ylabel="share of the beam per µrad", yscale="log", ylim=(1e-4 * peak, 2 * peak)
    )
    profile.legend()


def _shades(count: int) -> Any:
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0, 1, count))
