"""Maps of deflection against incidence."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vrjax.measured.histogram import Window
from vrjax.measured.map import MeasuredMap
from vrjax.plots.beams import draw_map
from vrjax.plots.common import drawing, new_figure, titled
from vrjax.text.setting import short_setting
from vrjax.units import urad

_MOST_BINS = 130  # along an axis


@drawing
def plot_map(
    data: MeasuredMap, windows: Mapping[str, Window | None] | None = None, *, ax: Axes | None = None
) -> Figure:
    """Each column as shares of its entries, with the named windows of incidence marked."""
    axes = new_figure(7.6, 5).subplots() if ax is None else ax
    ends = []
    for edges, counts, margin in (
        (data.incidence_edges, data.counts.sum(1), 1e-4),
        (data.deflection_edges, data.counts.sum(0), 1e-3),
    ):
        below = np.append(0, np.cumsum(np.abs(counts)))
        low, high = np.interp([margin * below[-1], (1 - margin) * below[-1]], below, edges)
        ends.append((low - 0.05 * (high - low), high + 0.05 * (high - low)))
    shown = data.within(*ends)
    shown = shown.merged(*(-(-size // _MOST_BINS) for size in shown.counts.shape))
    mesh = draw_map(axes, shown.incidence_edges, shown.deflection_edges, shown.counts)
    axes.figure.colorbar(mesh, ax=axes, label="share of the column")
    for (name, window), colour in zip((windows or {}).items(), ("C3", "C1", "C6"), strict=False):
        if window:
            axes.axvspan(*np.divide(window, urad), fill=False, color=colour, lw=1.5, label=f"{name} window")
            axes.legend(loc="upper right", fontsize=8)
    return titled(axes, [Path(data.source).name, short_setting(data.setting)])
