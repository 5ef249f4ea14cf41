"""A scan's lines and heat maps."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vrjax.errors import InputError
from vrjax.plots.common import drawing, label, new_figure, titled
from vrjax.scanning.result import ScanResult
from vrjax.text.quantities import field_unit
from vrjax.text.setting import short_setting

_MOST_SHOWN = 500  # points along an axis


def _scale_of(values: np.ndarray) -> str:
    is_geometric = values.size > 2 and values.min() > 0 and np.ptp(np.diff(np.log(values))) < 1e-6
    return "log" if is_geometric else "linear"


def varying_axes(result: ScanResult) -> list[str]:
    return [name for name, count in zip(result.axes, result.shape, strict=True) if count > 1]


@drawing
def plot_scan(result: ScanResult, *, ax: Axes | None = None) -> Figure:
    """Each variable as a line for one axis that varies, or as a heat map for two. `ax` takes the first variable."""
    varying = varying_axes(result)
    if len(varying) not in (1, 2):
        raise InputError(
            f"a scan is drawn over one or two axes that vary, and this has {len(varying)}. Slice `to_xarray()`"
        )
    thinned = {
        name: slice(None, None, math.ceil(n / _MOST_SHOWN)) for name, n in zip(result.axes, result.shape, strict=True)
    }
    x, *y = (result.axes[name][thinned[name]] / field_unit(name)[1] for name in varying)
    columns = min(len(result.variables), 3)
    rows = -(-len(result.variables) // columns)
    figure = new_figure(5.4 * columns, 4.2 * rows)
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(result.variables))] if ax is None else [ax]
    for axes, (name, array) in zip(panels, result.variables.items(), strict=False):
        values = np.ma.masked_invalid(np.squeeze(array[tuple(thinned.values())]) / field_unit(name)[1])[np.argsort(x)]
        if y:
            mesh = axes.pcolormesh(np.sort(x), np.sort(y[0]), values[:, np.argsort(y[0])].T, shading="nearest")
            axes.figure.colorbar(mesh, ax=axes, label=label(name))
            axes.set(
                ylabel=label(varying[1]), yscale=_scale_of(y[0]), xlim=(x.min(), x.max()), ylim=(y[0].min(), y[0].max())
            )
        else:
            axes.plot(np.sort(x), values, ".-" if x.size < 40 else "-")
            axes.set(ylabel=label(name), yscale="log" if name == "ring_loss" else "linear")
        axes.set(xlabel=label(varying[0]), xscale=_scale_of(x))
    held = {name: float(result[name][0]) for name in result.axes if name not in varying}
    return titled(panels[0], [short_setting(result.setting | held)], whole=ax is None)
