"""How far incoherent scattering moves the reflected peak from `mean_angle`, in Doyle–Turner Si (110)."""

import numpy as np
from study import save_beside, scales, show_table

import vrjax as vr
from vrjax.plots.common import new_figure
from vrjax.units import GeV, mm, urad

SILICON, COUNT, RESOLUTION = vr.DoyleTurner("Si", "110"), 60_000, 5.45 * urad
EDGES = np.arange(-80, 61) * urad
# Particle, momentum in GeV/c, radius in metres and length in mm: STF49, STF45, a designed crystal, and R = 70 R_c.
CASES = [
    ("proton", 400, 3.24, 0.8),
    ("proton", 400, 13.82, 2),
    ("pi-", 150, 4.0, 0.5),
    ("pi-", 150, 18.5, 1.2),
    ("pi-", 150, 18.5, 2),
    ("pi-", 400, 49.4, 3),
]


def seen(crystal, beam, scattering):
    """After the detector's resolution. Without collisions, Highland's Gaussian is added in their place."""
    incidence = np.linspace(0.35, 0.65, COUNT) * crystal.length / crystal.radius
    angles = vr.track(crystal, beam, 2, COUNT, incidence, scattering).deflection
    smearing = np.hypot(RESOLUTION, 0 if scattering else vr.scattering_angle(crystal, beam))
    return vr.Histogram(EDGES, np.histogram(angles + np.random.default_rng(0).normal(0, smearing, COUNT), EDGES)[0])


figure, rows = new_figure(13, 7), []
for (particle, momentum, radius, length), axes in zip(CASES, figure.subplots(2, 3).ravel(), strict=True):
    crystal, beam = vr.Crystal(SILICON, radius, length * mm), vr.Beam(momentum * GeV, particle)
    mean, peaks = float(vr.mean_angle(crystal, beam)), []
    for scattering, label in ((True, "with collisions"), (False, "Gaussian smearing only")):
        histogram = seen(crystal, beam, scattering)
        peaks.append(vr.measure_peak(histogram))
        axes.stairs(histogram.counts, EDGES / urad, label=label)
    setting = f"{momentum} GeV/c {particle}, R = {radius} m, L = {length} mm"
    axes.axvline(mean / urad, color="k", lw=0.8, label="mean_angle")
    axes.set(title=setting, xlabel="deflection [µrad]", ylabel="simulated particles per µrad")
    shifts = [f"{(peak.angle - mean) / urad:+.2f} ± {peak.angle_error / urad:.2f}" for peak in peaks]
    rows.append([setting, f"{mean / urad:.2f}", *shifts, f"{-peaks[0].angle / scales(SILICON, beam)[0]:.3f}"])
show_table(["[µrad]", "mean_angle", "peak's shift", "without collisions", "|peak|/θ_c"], rows)
figure.axes[0].legend(fontsize=8)
save_beside(__file__, figure)
