"""A fit's data, curves, pulls and contours."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from vrjax.fitting.curves import Curve, mean_angle_curves
from vrjax.fitting.result import FitResult
from vrjax.plots.common import label, literal, new_figure
from vrjax.quantities import field_unit, show
from vrjax.units import urad

_MOST_NAMED = 15


def fit_figure(result: FitResult) -> Figure:
    """One panel over its pulls for the mean angles, for the widths, and for each histogram."""
    groups: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for point in result.points:
        if point["kind"] in ("angle", "width", "profile"):
            groups.setdefault((point["kind"], point["name"] if point["kind"] == "profile" else ""), []).append(point)
    columns = min(len(groups), 3)
    rows = -(-len(groups) // columns)
    figure = new_figure(6.6 if columns == 1 else 4.8 * columns, 5.0 * rows)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3.2, 1] * rows)
    for index, ((kind, name), points) in enumerate(groups.items()):
        top = figure.add_subplot(grid[index // columns * 2, index % columns])
        bottom = figure.add_subplot(grid[index // columns * 2 + 1, index % columns], sharex=top)
        keys = ("position", "observed", "error", "expected", "pull")
        position, observed, error, expected, pull = (np.array([each[key] for each in points], float) for key in keys)
        if kind == "profile":
            x = position / urad
            top.errorbar(x, observed, np.sqrt(observed), fmt="k.", ms=4, lw=0.8, label=literal(name))
            top.plot(x, expected, label="fit")
            top.set_ylabel("entries per bin")
        else:
            x = 1 / position
            top.errorbar(x, observed / urad, error / urad, fmt="ko", ms=4, capsize=2, label="data", zorder=3)
            top.set(
                ylabel="mean angle [µrad]" if kind == "angle" else "width of the peak [µrad]", xlim=(0, 1.15 * x.max())
            )
            if kind == "width":
                top.plot(x, expected / urad, "_", ms=14, label="fit")
            else:
                with jax.enable_x64(True):
                    _draw_curves(top, mean_angle_curves(result, 1.15 * x.max()))
            _name_points(top, points, x, observed / urad, error / urad)
        bottom.axhspan(-1, 1, color="0.9")
        bottom.plot(x, pull, "k." if kind == "profile" else "ko", ms=4)
        reach = max(2.2, 1.2 * np.nan_to_num(np.abs(pull)).max())
        bottom.set(
            xlabel="deflection [µrad]" if kind == "profile" else "curvature 1/R [1/m]",
            ylabel="pull",
            ylim=(-reach, reach),
        )
        top.tick_params(labelbottom=False)
        top.legend(fontsize=8)
    figure.suptitle(_headline(result), fontsize=9.5)
    return figure


def _draw_curves(axes: Any, curves: list[Curve]) -> None:
    for index, curve in enumerate(curves):
        colour, setting = f"C{index}", literal(f", {curve.setting}") if len(curves) > 1 else ""
        axes.plot(curve.curvature, curve.angle / urad, colour, label="fit" + setting)
        if curve.error is not None:
            low, high = (curve.angle - curve.error) / urad, (curve.angle + curve.error) / urad
            axes.fill_between(
                curve.curvature, low, high, color=colour, alpha=0.25, lw=0, label=None if index else "68% band"
            )
        if curve.linear is not None:
            linear = np.where(curve.linear < 0, curve.linear / urad, np.nan)
            axes.plot(curve.curvature, linear, colour + "--", lw=1, label=None if index else "Eq. lin, same parameters")


def _name_points(axes: Any, points: list[dict[str, Any]], x: np.ndarray, y: np.ndarray, error: np.ndarray) -> None:
    for rank, i in enumerate(np.argsort(x) if len(points) <= _MOST_NAMED else []):
        side = -1 if rank % 2 == 0 else 1
        where = {"textcoords": "offset points", "ha": "center", "va": "bottom" if side > 0 else "top"}
        axes.annotate(
            literal(points[i]["name"])[-14:], (x[i], y[i] + side * error[i]), (0, 3 * side), fontsize=6.5, **where
        )


def _headline(result: FitResult) -> str:
    symbols = {"scale": "scale", "depth": "V₀", "max_force": "F_max"}
    shown = [
        f"{symbol} = {show(name, each.value, each.error)}"
        for name, symbol in symbols.items()
        if (each := result.parameters.get(name))
    ]
    lines = [f"{result.model}: {', '.join(shown)}, χ²/ndof = {result.chi2:.2f}/{result.ndof}"]
    if result.flags:
        lines.append("Warning: " + ", ".join(result.flags).replace("_", " "))
    if any(each.get("note") for each in result.inputs):
        lines.append("Peaks derived by vrjax from UA9 histograms, not values published by UA9")
    return "\n".join(lines).replace("$", r"\$")


def contour_figure(result: FitResult, first: str, second: str) -> Figure:
    figure = new_figure()
    axes, sizes = figure.subplots(), np.array([field_unit(first)[1], field_unit(second)[1]])
    for each in result.contours:
        if each["names"] == [first, second]:
            outline = np.array(each["points"] + each["points"][:1], float) / sizes
            axes.plot(*outline.T, label=f"{each['level']:.0%} region")
    axes.plot(*np.array([result.values[first], result.values[second]]) / sizes, "k+", label="best fit")
    axes.set(xlabel=label(first), ylabel=label(second))
    axes.legend()
    return figure
