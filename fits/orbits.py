"""The figure of docs/averaged.md: the tilted potential, its orbits, and the graph that they form."""

import numpy as np
from study import save_beside

import vrjax as vr
from vrjax.plots.common import new_figure

TILT = 0.6  # of the depth, over one period
potential, x = vr.DoyleTurner("Si", "110"), np.linspace(0, 3, 1201)
tilted = np.asarray(potential.as_curve().value(x)) / float(potential.depth) - TILT * x
rims = np.maximum.accumulate(tilted[::-1])[::-1]
shown = x <= 2
first, second, third = (figure := new_figure(12, 3.6)).subplots(1, 3)
first.plot(x[shown], tilted[shown], label="U")
first.plot(x[shown], rims[shown], "--", label="W")
first.fill_between(x[shown], tilted[shown], rims[shown], color="C2", alpha=0.3, label="pockets")
first.set(xlabel="x", ylabel="energy")
first.legend()
angles = np.linspace(-1.3, 1.3, 301)
energies = angles[:, None] ** 2 + (tilted - rims)[None, shown]
for levels, colour in (([-0.45, -0.3, -0.15], "C2"), ([0.002], "k"), ([0.15, 0.45, 0.9], "C0")):
    second.contour(x[shown], angles, energies, levels, colors=colour, linestyles="-", linewidths=1)
second.set(xlabel="x", ylabel="θ")
third.plot([-1, 1], [0, 0], "C0", [0, 0], [0, -0.6], "C2", [0], [0], "ko")
third.annotate("", (0.5, 0.2), (-0.5, 0.2), arrowprops={"arrowstyle": "->"})
labels = {"the planes' turn": (0, 0.25), "free, s < 0": (-0.65, -0.1), "free, s > 0": (0.65, -0.1), "bound": (0, -0.7)}
for words, place in (labels | {"junction": (0, 0.06)}).items():
    third.text(*place, words, ha="center")
third.set(ylim=(-0.8, 0.45))
third.set_axis_off()
save_beside(__file__, figure)
