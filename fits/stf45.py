"""The tracker, smeared by the detector's resolution, beside the measured angular scan of STF45."""

import numpy as np
import uproot
from study import save_beside, show_table, ua9_folder

import vrjax as vr
from vrjax.plots.beams import draw_map
from vrjax.plots.common import new_figure
from vrjax.units import GeV, mm, urad

CRYSTAL, BEAM = vr.Crystal(vr.DoyleTurner("Si", "110"), 13.82, 2 * mm), vr.Beam(400 * GeV)
# The middle of the 5.3 to 5.6 µrad measured without a crystal. It is shared equally between the two arms.
RESOLUTION, COUNT = 5.45 * urad, 300_000

with uproot.open(ua9_folder(__doc__) / "STF45.root") as file:
    measured, x_edges, y_edges = file["dTheta_x_vs_Impact_x_cor"].to_numpy()
x, y = (x_edges[1:] + x_edges[:-1]) / 2, (y_edges[1:] + y_edges[:-1]) / 2

tracks = vr.track(CRYSTAL, BEAM, 0, COUNT, np.linspace(-85, 215, COUNT) * urad, progress=True)
before, after = np.random.default_rng(0).normal(0, RESOLUTION / 2**0.5, (2, COUNT))
seen = (tracks.incidence + before) / urad, (tracks.deflection + after - before) / urad
simulated = np.histogram2d(*seen, (x_edges, y_edges))[0]


def between(counts, low, high):
    return counts[(x > low) & (x < high)].sum(0)


def peak_of(counts, search=None):
    return vr.measure_peak(vr.Histogram(y_edges * urad, counts), search)


def share(counts, chosen):
    fraction = counts[chosen].sum() / counts.sum()
    return f"{100 * fraction:.2f} ± {100 * np.sqrt(fraction * (1 - fraction) / counts.sum()):.2f}"


def figures_of(counts):
    reflected, aligned = between(counts, 30, 130), between(counts, -5, 5)
    peak, channeled = peak_of(reflected), peak_of(aligned, (100 * urad, 200 * urad)).angle / urad
    return {
        "30 to 130 µrad: peak [µrad]": f"{peak.angle / urad:.2f} ± {peak.angle_error / urad:.2f}",
        "its sigma [µrad]": f"{peak.sigma / urad:.2f}",
        "share above +30 µrad [%]": share(reflected, y > 30),
        "within ±5 µrad: channeling peak [µrad]": f"{channeled:.1f}",
        "share within 25 µrad of it [%]": share(aligned, np.abs(y - channeled) < 25),
        "−70 to −20 µrad: sigma [µrad]": f"{peak_of(between(counts, -70, -20)).sigma / urad:.2f}",
    }


ours, theirs = figures_of(simulated), figures_of(measured)
show_table(["incidence", "measured", "tracker"], [[name, theirs[name], ours[name]] for name in ours])

figure = new_figure(11, 8.4)
maps, slices = figure.subplots(2, 2)
for axes, name, counts in zip(maps, ("measured by UA9", "tracker, smeared"), (measured, simulated), strict=True):
    coarse = counts.reshape(-1, 3, counts.shape[1] // 3, 3).sum((1, 3))
    mesh = draw_map(axes, x_edges[::3] * urad, y_edges[::3] * urad, coarse)
    axes.set(title=f"STF45, {name}", xlim=(-70, 200), ylim=(-60, 190))
    for panel, window in zip(slices, ((30, 130), (-5, 5)), strict=True):
        projected = between(counts, *window).reshape(-1, 3).sum(1)
        panel.stairs(projected / projected.sum() / 3, y_edges[::3], label=name)
        panel.set(title="incidence from {} to {} µrad".format(*window), xlim=(-60, 190), yscale="log", ylim=(1e-5, 0.1))
        panel.set(xlabel="deflection [µrad]", ylabel="share per µrad")
figure.colorbar(mesh, ax=maps, label="share of the column")
slices[0].legend()
save_beside(__file__, figure)
