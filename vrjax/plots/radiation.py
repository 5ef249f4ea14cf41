"""The photon spectrum and the energy loss, beside those of amorphous matter."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vrjax.plots.common import axes_or_new, drawing, new_figure, titled
from vrjax.predicting.radiation import RadiationPrediction
from vrjax.text.setting import short_setting
from vrjax.units import GeV, MeV


def _draw(axes: Any, result: RadiationPrediction, name: str, across: str, up: str) -> Figure:
    unit, size = ("GeV", GeV) if result.beam["momentum"] > 20 * GeV else ("MeV", MeV)
    edges = np.array(result.edges)
    for prefix, label, style in (("", "this crystal", "-"), ("amorphous_", "amorphous", "--")):
        axes.stairs(
            getattr(result, prefix + name) / np.diff(np.log(edges)),
            edges / size,
            baseline=None,
            label=label,
            ls=style,
            lw=1.5,
        )
    axes.set(xscale="log", xlabel=f"{across} [{unit}]", ylabel=up, ylim=(0, None))
    axes.legend()
    return axes.figure.figure


@drawing
def plot_photons(result: RadiationPrediction, *, ax: Axes | None = None) -> Figure:
    """The spectrum of single photons."""
    return _draw(axes_or_new(ax), result, "photons", "photon energy ω", "ω dN/dω")


@drawing
def plot_energy_loss(result: RadiationPrediction, *, ax: Axes | None = None) -> Figure:
    """The distribution of the energy that one particle radiates in all."""
    return _draw(axes_or_new(ax), result, "energy_loss", "radiated energy ΔE", "ΔE dP/dΔE")


@drawing
def plot_radiation(result: RadiationPrediction, *, ax: Axes | None = None) -> Figure:
    """Both. `ax` takes the photons."""
    panels: Any = [ax] if ax else new_figure(10.5, 4.2).subplots(1, 2)
    for draw, axes in zip((plot_photons, plot_energy_loss), panels, strict=False):
        draw(result, ax=axes)
    return titled(panels[0], [short_setting(result.setting)], whole=ax is None)
