"""A fitted map: the data, the model and the pulls, with slices through reflection and channeling."""

from typing import Any

import numpy as np

from vrjax.fitting.result import FitResult
from vrjax.plots.beams import draw_map
from vrjax.plots.common import literal
from vrjax.units import urad

PANELS = 5


def arrays_of(result: FitResult, about: dict[str, Any]) -> tuple[np.ndarray, ...]:
    """The edges along both axes, then the counts, the model and the pulls."""
    x, y = np.array(about["incidence_edges"]), np.array(about["deflection_edges"])
    points = [each for each in result.points if each["kind"] == "map" and each["name"] == about["name"]]
    return (
        x,
        y,
        *(
            np.array([each[key] for each in points], float).reshape(x.size - 1, -1)
            for key in ("observed", "expected", "pull")
        ),
    )


def draw_pulls(axes: Any, result: FitResult, about: dict[str, Any]) -> None:
    x, y, _, _, pulls = arrays_of(result, about)
    mesh = axes.pcolormesh(x / urad, y / urad, pulls.T, cmap="RdBu_r", vmin=-6, vmax=6)
    axes.figure.colorbar(mesh, ax=axes, label="data less model, in errors")
    axes.set(
        xlabel="incidence [µrad]",
        ylabel="deflection [µrad]",
        title=f"pulls, χ² {about['chi2']:.0f} in {about['counted_bins']} bins",
    )


def _plain_decades(axis: Any) -> None:
    """Minor ticks and typeset powers would take over a third of the time to draw the figure."""
    axis.minorticks_off()
    axis.set_major_formatter("{x:.8g}")


def draw_map_fit(panels: list[Any], result: FitResult, about: dict[str, Any]) -> None:
    x, y, observed, expected, _ = arrays_of(result, about)
    for axes, counts, title in zip(
        panels, (observed, expected), (f"{literal(about['name'])}: data", "model"), strict=False
    ):
        mesh = draw_map(axes, x, y, counts)
        axes.set_title(title)
    _plain_decades(panels[1].figure.colorbar(mesh, ax=panels[1], label="share of the column").ax.yaxis)
    draw_pulls(panels[2], result, about)
    centres = (x[1:] + x[:-1]) / 2
    aligned = about["alignment"] or 0.0
    half_width = abs(result.values[f"{about['name']}.incoming"])
    windows = {
        "reflection": about["reflection_window"] or (x[-2], x[-1]),
        "channeling": (aligned - half_width, aligned + half_width),
    }
    for axes, (name, (low, high)) in zip(panels[3:], windows.items(), strict=True):
        distances = np.maximum(np.maximum(low - centres, centres - high), 0)
        rows = np.flatnonzero(distances == distances.min())
        data = observed[rows].sum(0)
        middles = (y[1:] + y[:-1]) / 2 / urad
        axes.errorbar(middles, data, np.sqrt(data), fmt="k.", ms=4, lw=0.8, label="data")
        axes.stairs(expected[rows].sum(0), y / urad, color="C3", label="model")
        title = f"{name}: {x[rows[0]] / urad:.3g} to {x[rows[-1] + 1] / urad:.3g} µrad"
        axes.set(xlabel="deflection [µrad]", ylabel="entries per bin", yscale="log", ylim=(0.5, None), title=title)
        _plain_decades(axes.yaxis)
        axes.legend(fontsize=8)
