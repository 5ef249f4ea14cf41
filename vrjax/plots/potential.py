"""A fitted potential and its force over one period, with their bands."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vrjax.fitting.comparison import ModelComparison
from vrjax.fitting.result import FitResult
from vrjax.plots.common import axes_or_new, drawing, literal, new_figure
from vrjax.plots.fit_curves import mean_angle_curves
from vrjax.units import GeV, angstrom, cm, urad

_QUANTITIES = {"energy": ("V(x) [eV]", 1.0), "force": ("F(x) [GeV/cm]", GeV / cm)}


def _draw_band(axes: Any, bands: dict[str, np.ndarray], name: str, label: str) -> None:
    title, size = _QUANTITIES[name]
    x, y = bands["position"] / angstrom, bands[name] / size
    (line,) = axes.plot(x, y, label=literal(label))
    if (error := bands.get(f"{name}_error")) is not None:
        axes.fill_between(x, y - error / size, y + error / size, color=line.get_color(), alpha=0.25, lw=0)
    axes.set(xlabel="x, from an atomic plane [Å]", ylabel=title)
    axes.legend(fontsize=8)


@drawing
def plot_potential(result: FitResult, *, ax: Axes | None = None) -> Figure:
    """The fitted V(x), with its 68% band."""
    _draw_band(axes := axes_or_new(ax), result.bands(), "energy", f"{result.model}, with its 68% band")
    return axes.figure.figure


@drawing
def plot_force(result: FitResult, *, ax: Axes | None = None) -> Figure:
    """The fitted F(x), with its 68% band."""
    _draw_band(axes := axes_or_new(ax), result.bands(), "force", f"{result.model}, with its 68% band")
    return axes.figure.figure


@drawing
def plot_shape(result: FitResult) -> Figure:
    """`plot_potential` beside `plot_force`."""
    figure, bands = new_figure(10, 4), result.bands()
    for axes, name in zip(figure.subplots(1, 2), _QUANTITIES, strict=True):
        _draw_band(axes, bands, name, f"{result.model}, with its 68% band")
    return figure


def _draw_mean_angles(axes: Any, fits: list[FitResult]) -> None:
    def column(result: FitResult, key: str) -> np.ndarray:
        return np.array([each[key] for each in result.points if each["kind"] == "angle"], float)

    x = 1 / column(fits[0], "position")
    axes.errorbar(x, column(fits[0], "observed") / urad, column(fits[0], "error") / urad, fmt="ko", ms=4, label="data")
    for index, result in enumerate(fits):
        style = {"color": f"C{index}", "label": literal(result.model)}
        if len(curves := mean_angle_curves(result, 1.15 * x.max())) == 1:
            axes.plot(curves[0].curvature, curves[0].angle / urad, **style)
        else:
            axes.plot(x, column(result, "expected") / urad, "_", ms=14, **style)
    axes.set(xlabel="curvature 1/R [1/m]", ylabel="mean angle [µrad]")
    axes.legend(fontsize=8)


@drawing
def plot_comparison(comparison: ModelComparison, *, ax: Axes | None = None) -> Figure:
    """Each model's V(x) and F(x) with 68% bands, and its mean angles if any were fitted. `ax` takes F(x)."""
    has_angles = ax is None and any(each["kind"] == "angle" for each in comparison.fits[0].points)
    panels: Any = [ax] if ax else new_figure(4.8 * (2 + has_angles), 4).subplots(1, 2 + has_angles)
    for result in comparison.fits:
        bands = result.bands()
        for axes, name in zip(panels, ["force"] if ax else _QUANTITIES, strict=False):
            _draw_band(axes, bands, name, result.model)
    if has_angles:
        _draw_mean_angles(panels[-1], comparison.fits)
    return panels[0].figure.figure
