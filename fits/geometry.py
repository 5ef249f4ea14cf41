"""A sketch of the geometry and the signs. The angles are drawn far larger than they are."""

import numpy as np
from study import save_beside

from vrjax.plots.common import new_figure

RADIUS, LENGTH, INCIDENCE, REFLECTION = 8.0, 4.0, 0.22, -0.2
figure = new_figure(8, 4)
axes = figure.subplots()


def ray(start, slope, run, colour, text="", style="-"):
    end = start[0] + run, start[1] + slope * run
    axes.annotate("", end, start, arrowprops={"arrowstyle": "->", "color": colour, "linestyle": style, "lw": 1.5})
    axes.text(end[0] + 0.05, end[1], text, color=colour, va="center")


z = np.linspace(0, LENGTH, 50)
plane = z**2 / (2 * RADIUS) - INCIDENCE * z  # the beam comes along z, at θ₀ to the planes
for offset in np.arange(-0.6, 0.9, 0.15):
    axes.plot(z, plane + offset, color="0.8", lw=1)
tangent = RADIUS * INCIDENCE
ray((-1.5, 0), 0, 1.5 + tangent, "k")
ray((tangent, 0), 0, 3.7, "0.4", "undeflected", ":")
ray((tangent, 0), REFLECTION, 3.7, "C0", "reflected: θ < 0")
axes.plot(z, plane + 0.6, color="C1")
ray((-1.5, 0.6 + 1.5 * INCIDENCE), -INCIDENCE, 1.5, "C1")
ray((LENGTH, plane[-1] + 0.6), LENGTH / RADIUS - INCIDENCE, 1.45, "C1", "channeled: θ = +L/R")
axes.plot([-1.5, 0], [1.5 * INCIDENCE, 0], "k--", lw=0.8)
axes.text(-1.45, 0.07, "θ₀ > 0")
axes.text(-1.5, 1.0, "θ₀ = 0", color="C1")
axes.annotate(
    "to the centre of curvature, at R", (tangent, 0.75), (tangent, 1.3), ha="center", arrowprops={"arrowstyle": "<-"}
)
axes.annotate("", (0, -1.0), (LENGTH, -1.0), arrowprops={"arrowstyle": "<->"})
axes.text(LENGTH / 2, -1.2, "L")
ray((-1.5, -1.0), 0, 0.6, "k", "z")
axes.annotate("x", (-1.5, -1.0), (-1.5, -0.4), ha="center", arrowprops={"arrowstyle": "<-"})
axes.set(xlim=(-1.7, 7.3), ylim=(-1.3, 1.5))
axes.set_axis_off()
save_beside(__file__, figure)
