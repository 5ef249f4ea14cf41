"""The V₀–F_max contour of the parabola, and how far the peaks' widths shrink it."""

import dataclasses

import numpy as np
from study import save_beside, show_table

import vrjax as vr
from vrjax.plots.common import new_figure
from vrjax.text.quantities import show
from vrjax.units import GeV, angstrom, cm, urad

data = vr.read_measurements()
only_stf49 = dataclasses.replace(data, sigma=np.where(np.array(data.name) == "STF49", data.sigma, np.nan))
WIDTHS = {
    "mean angles": [],
    "and STF49's width": [vr.WidthCost(only_stf49)],
    "and all five widths": [vr.WidthCost(data)],
    "and all five, each ± 0.3 µrad more": [vr.WidthCost(data, 0.3 * urad)],
}

figure, rows = new_figure(7, 5), []
axes = figure.subplots()
for index, (name, widths) in enumerate(WIDTHS.items()):
    result = vr.fit(data, *widths, model="parabolic")
    low, high = np.array(result.interval("max_force")) / (GeV / cm)
    found = [show(key, result.values[key], result.errors[key]) for key in ("depth", "max_force")]
    rows.append([name, *found, f"{low:.2f} to {high:.2f}", f"{result.chi2:.2f}/{result.ndof}"])
    for level, style in ((0.6827, "-"), (0.95, ":")) if "poor_fit" not in result.flags else ():
        outline = result.contour("depth", "max_force", level, 96) / [1, GeV / cm]
        axes.plot(*np.vstack([outline, outline[:1]]).T, f"C{index}{style}", label=name if style == "-" else None)
show_table(["data", "V₀", "F_max", "its 68% interval", "χ²/ndof"], rows)

depths = np.array([17.0, 24.0])
axes.plot(depths, 4 * depths / (1.92 * angstrom) / (GeV / cm), "k--", lw=1, label="d = 1.92 Å")
axes.plot(22.7, 6, "k*", label="the paper's values")
axes.set(xlabel="V₀ [eV]", ylabel="F_max [GeV/cm]", title="68% and 95% regions, peaks derived from UA9 histograms")
axes.legend(fontsize=8)
save_beside(__file__, figure)
