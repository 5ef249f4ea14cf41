"""A data sheet on one page."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vrjax.measuring.result import DataSheet
from vrjax.plots.common import drawing, new_figure, titled
from vrjax.plots.maps import plot_map
from vrjax.text.quantities import show
from vrjax.text.setting import describe_setting
from vrjax.units import mm, urad


@drawing
def plot_data_sheet(sheet: DataSheet, *, ax: Axes | None = None) -> Figure:
    """The outline, the torsion, the map and the efficiency against incidence. With `ax`, the last alone."""
    title = [Path(sheet.source).name, describe_setting(sheet.setting)]
    if ax is not None:
        _draw_efficiency(ax, sheet)
        return titled(ax, title)
    (outline, torsion), (whole_map, efficiency) = new_figure(11, 8).subplots(2, 2)
    _draw_outline(outline, sheet)
    _draw_torsion(torsion, sheet)
    _draw_efficiency(efficiency, sheet)
    if sheet._map is None:
        _say_missing(whole_map, "The map is saved apart from the data sheet")
    else:
        plot_map(sheet.map, {"reflection": sheet.reflection_window}, ax=whole_map)
        names = ("bend", "reflection_angle")
        shown = (
            f"{name.replace('_', ' ')} {show('deflection', value, getattr(sheet, name + '_error'))}"
            for name in names
            if (value := getattr(sheet, name))
        )
        whole_map.set_title(", ".join(shown), fontsize=10)
    return titled(outline, title, whole=True)


def _say_missing(axes: Any, words: str) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, words, ha="center", color="0.4", transform=axes.transAxes)


def _draw_outline(axes: Any, sheet: DataSheet) -> None:
    for axis, colour in zip("xy", ("C0", "C1"), strict=True):
        if rows := sheet.curves.get(f"rms_{axis}"):
            positions, rms = np.transpose(rows)
            axes.plot(positions / mm, rms / urad, ".-", color=colour, label=axis)
            for end in getattr(sheet, f"{axis}_range") or ():
                axes.axvline(end / mm, color=colour, ls="--")
    if not axes.lines:
        return _say_missing(axes, "No outline: the data have no positions")
    axes.set(xlabel="position [mm]", ylabel="rms deflection [µrad]", ylim=(0, None))
    axes.set_title("outline", fontsize=10)
    axes.legend()
    return None


def _draw_torsion(axes: Any, sheet: DataSheet) -> None:
    if sheet.torsion is None or not sheet.curves.get("torsion"):
        return _say_missing(axes, "No torsion: it needs channeled tracks with positions")
    heights, incidences, errors = np.transpose(sheet.curves["torsion"])
    line = sheet.torsion * heights
    incidences = incidences - np.average(incidences - line, weights=errors**-2.0)
    axes.errorbar(heights / mm, incidences / urad, errors / urad, fmt="o")
    axes.plot(heights / mm, line / urad)
    axes.set(xlabel="position along the strip [mm]", ylabel="best incidence [µrad]")
    axes.set_title(f"torsion {show('torsion', sheet.torsion, sheet.torsion_error)}", fontsize=10)
    return None


def _draw_efficiency(axes: Any, sheet: DataSheet) -> None:
    if sheet.efficiency is None or not sheet.curves.get("efficiency"):
        return _say_missing(axes, "No efficiency: no channeled peak")
    incidences, shares, errors = np.transpose(sheet.curves["efficiency"])
    axes.errorbar(incidences / urad, 100 * shares, 100 * errors, fmt=".")
    axes.axvspan(-sheet.acceptance / urad, sheet.acceptance / urad, color="0.9", zorder=0, label="acceptance")
    axes.set(xlabel="incidence [µrad]", ylabel="within 3σ of the channeled peak [%]", ylim=(0, 100))
    axes.set_title(f"efficiency {show('efficiency', sheet.efficiency, sheet.efficiency_error)}", fontsize=10)
    axes.legend()
    return None
