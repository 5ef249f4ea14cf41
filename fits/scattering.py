"""What incoherent scattering does to reflection in Doyle–Turner Si (110): volume capture, and the peak's shift."""

import numpy as np
from study import save_beside, scales, show_table

import vrjax as vr
from vrjax.plots.common import new_figure
from vrjax.units import GeV, mm, urad

SILICON, RATIOS = vr.DoyleTurner("Si", "110"), np.array([5, 10, 20, 50])
# Particle, momentum in GeV/c, radius in metres and length in mm. The first two are STF49 and STF45.
PEAKS = [("proton", 400, 3.24, 0.8), ("proton", 400, 13.82, 2), ("pi-", 150, 3.4, 0.5), ("pi-", 150, 18.5, 2)]


def tracked_capture(crystal, beam, theta_c, count):
    """The share above mean_angle + 3θ_c, for L = 10Rθ_c and an incidence of 3 to 4 θ_c, and its error."""
    crystal = crystal.replace(length=10 * crystal.radius * theta_c)
    angles = vr.track(crystal, beam, 1, count, np.linspace(3, 4, count) * theta_c).deflection
    share = np.mean(angles > float(vr.mean_angle(crystal, beam)) + 3 * theta_c)
    return share, np.sqrt(share / count)


def peak_of(angles):
    """As the measured peaks are found: after the detector's resolution, by a Gaussian within two sigma."""
    smeared = angles + np.random.default_rng(0).normal(0, 5.45 * urad, angles.size)
    counts, edges = np.histogram(smeared, np.arange(-80, 61) * urad)
    return vr.measure_peak(vr.Histogram(edges, counts))


figure, rows = new_figure(10, 4.2), []
for axes, particle in zip(figure.subplots(1, 2), ("proton", "pi-"), strict=True):
    for colour, momentum in (("C0", 400), ("C1", 50)):
        beam = vr.Beam(momentum * GeV, particle)
        theta_c, r_c = scales(SILICON, beam)
        model = np.asarray(vr.capture_probability(vr.Crystal(SILICON, RATIOS * r_c), beam))
        # Enough particles for about 700 captures.
        found = [
            tracked_capture(vr.Crystal(SILICON, ratio * r_c), beam, theta_c, int(np.clip(700 / expected, 1e4, 4e5)))
            for ratio, expected in zip(RATIOS, model, strict=True)
        ]
        shares, errors = np.transpose(found)
        cells = [f"{m / s:.2f} ± {m * e / s**2:.2f} ({s:.2%})" for m, s, e in zip(model, shares, errors, strict=True)]
        rows.append([f"{momentum} GeV/c {particle}", *cells])
        axes.plot(RATIOS, 100 * model, colour, label=f"capture_probability, {momentum} GeV/c")
        axes.errorbar(RATIOS, 100 * shares, 100 * errors, fmt=colour + "o", ms=4, label="tracker")
    axes.set(xlabel="R/R_c", ylabel="carried beyond 3θ_c [%]", xscale="log", yscale="log", title=particle)
    axes.legend(fontsize=8)
show_table(["model over tracker (tracker)", *(f"R = {ratio} R_c" for ratio in RATIOS)], rows)
save_beside(__file__, figure)

rows, count = [], 60_000
for particle, momentum, radius, length in PEAKS:
    crystal, beam = vr.Crystal(SILICON, radius, length * mm), vr.Beam(momentum * GeV, particle)
    theta_c, mean = scales(SILICON, beam)[0], float(vr.mean_angle(crystal, beam))
    tracked = peak_of(
        vr.track(crystal, beam, 2, count, np.linspace(0.35, 0.65, count) * length * mm / radius).deflection
    )
    # The same measure of the exact profile, with Highland's scattering as an independent Gaussian.
    edges, smearing = np.arange(-80, 61) * urad, np.hypot(5.45 * urad, vr.scattering_angle(crystal, beam))
    smooth = vr.measure_peak(vr.Histogram(edges, 1e6 * np.asarray(vr.profile(crystal, beam, edges, smearing))))
    shifts = (
        f"{(tracked.angle - mean) / urad:+.2f} ± {tracked.angle_error / urad:.2f}",
        f"{(smooth.angle - mean) / urad:+.2f}",
    )
    setting = f"{momentum} GeV/c {particle}, R = {radius} m, L = {length} mm"
    rows.append([setting, f"{mean / urad:.2f}", *shifts, f"{-tracked.angle / theta_c:.3f}"])
show_table(["[µrad]", "mean_angle", "tracked peak's shift", "of which from the skew", "|peak|/θ_c"], rows)
