"""A data sheet on one page, and each of its panels."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vrjax.errors import InputError
from vrjax.measuring.result import DataSheet
from vrjax.plots.common import axes_or_new, drawing, new_figure, titled
from vrjax.plots.maps import plot_map
from vrjax.text.quantities import show
from vrjax.units import mm, urad


def _curve(sheet: DataSheet, name: str) -> np.ndarray:
    if not sheet.curves.get(name):
        raise InputError(f"this data sheet has no curve of the {name.replace('_', ' ')}")
    return np.array(sheet.curves[name], float).T


def _value(sheet: DataSheet, name: str, like: str) -> str:
    value = getattr(sheet, name)
    return "" if value is None else f"{name.replace('_', ' ')} {show(like, value, getattr(sheet, name + '_error'))}"


@drawing
def plot_outline(sheet: DataSheet, *, ax: Axes | None = None) -> Figure:
    """The rms deflection against x and y, with the crystal's edges."""
    axes = axes_or_new(ax)
    for axis, colour in zip("xy", ("C0", "C1"), strict=True):
        if sheet.curves.get(f"rms_{axis}"):
            positions, rms = _curve(sheet, f"rms_{axis}")
            axes.plot(positions / mm, rms / urad, ".-", color=colour, label=axis)
            for end in getattr(sheet, f"{axis}_range") or ():
                axes.axvline(end / mm, color=colour, ls="--")
    axes.set(xlabel="position [mm]", ylabel="rms deflection [µrad]", ylim=(0, None))
    axes.legend()
    return titled(axes, ["outline"])


@drawing
def plot_alignment(sheet: DataSheet, *, ax: Axes | None = None) -> Figure:
    """The best incidence along and across the strip, with the fitted terms."""
    axes = axes_or_new(ax)
    for name, words, colour in (("torsion", "along", "C1"), ("anticlastic", "across", "C0")):
        if sheet.curves.get(name):
            positions, incidences, errors = _curve(sheet, name)
            axes.errorbar(
                positions / mm, incidences / urad, errors / urad, fmt="o", color=colour, label=f"{words} the strip"
            )
            if sheet.curves.get(f"{name}_fit"):
                axes.plot(positions / mm, _curve(sheet, f"{name}_fit")[1] / urad, color=colour)
    axes.set(xlabel="position [mm]", ylabel="best incidence [µrad]")
    axes.legend()
    return titled(axes, [_value(sheet, "torsion", "torsion")])


@drawing
def plot_efficiency(sheet: DataSheet, *, ax: Axes | None = None) -> Figure:
    """The channeled share against the incidence."""
    axes = axes_or_new(ax)
    incidences, shares, errors = _curve(sheet, "efficiency")
    axes.errorbar(incidences / urad, 100 * shares, 100 * errors, fmt=".")
    axes.axvspan(-sheet.acceptance / urad, sheet.acceptance / urad, color="0.9", zorder=0, label="acceptance")
    axes.set(xlabel="incidence [µrad]", ylabel="within 3σ of the channeled peak [%]", ylim=(0, 100))
    axes.legend()
    return titled(axes, [_value(sheet, "efficiency", "efficiency")])


@drawing
def plot_profiles(sheet: DataSheet, *, ax: Axes | None = None) -> Figure:
    """The deflections at alignment and in reflection, with the range that gives the dechanneling length."""
    axes = axes_or_new(ax)
    for name in ("aligned", "reflected"):
        if sheet.curves.get(f"{name}_profile"):
            deflections, counts, _ = _curve(sheet, f"{name}_profile")
            axes.step(deflections / urad, np.where(counts > 0, counts, np.nan), where="mid", label=name)
    if sheet.dechanneling_angle:
        axes.axvspan(*np.array(sheet.windows["dechanneling"]) / urad, color="0.9", zorder=0, label="dechanneling")
    axes.set(xlabel="deflection [µrad]", ylabel="entries per bin", yscale="log")
    axes.legend()
    return titled(
        axes, [", ".join(filter(None, (_value(sheet, name, "deflection") for name in ("bend", "reflection_angle"))))]
    )


def _plot_own_map(sheet: DataSheet, *, ax: Any) -> None:
    plot_map(sheet.map, {"reflection": sheet.reflection_window}, ax=ax)
    titled(ax, ["after the corrections"])


@drawing
def plot_data_sheet(sheet: DataSheet, *, ax: Axes | None = None) -> Figure:
    """Every panel that has something to show. With `ax`, the efficiency alone, or else the first."""
    shown: dict[Any, Any] = {
        plot_efficiency: sheet.curves.get("efficiency"),
        plot_profiles: sheet.curves.get("aligned_profile") or sheet.curves.get("reflected_profile"),
        _plot_own_map: sheet._map,
        plot_alignment: sheet.curves.get("torsion") or sheet.curves.get("anticlastic"),
        plot_outline: (sheet.curves.get("rms_x") or sheet.curves.get("rms_y")) and (sheet.x_range or sheet.y_range),
    }
    if not (panels := [draw for draw, content in shown.items() if content]):
        raise InputError("this data sheet has nothing to draw")
    if ax is not None:
        panels[0](sheet, ax=ax)
        return ax.figure.figure
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = new_figure(5.2 * columns, 4 * rows)
    for number, draw in enumerate(panels, 1):
        draw(sheet, ax=figure.add_subplot(rows, columns, number))
    warning = [f"Warning: {', '.join(sheet.flags).replace('_', ' ')}"] if sheet.flags else []
    return titled(figure.axes[0], [Path(sheet.source).name, *warning], whole=True)
