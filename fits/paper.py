"""The paper's computed figures, redrawn for 400 GeV/c in its Si (110) parabola."""

import numpy as np
from study import save_beside, scales

import vrjax as vr
from vrjax import asymptotic
from vrjax.plots.common import new_figure
from vrjax.units import GeV, cm, urad

POTENTIAL = vr.Parabolic(22.7, 6 * GeV / cm)
BEAMS = PLUS, MINUS = vr.Beam(400 * GeV), vr.Beam(400 * GeV, "antiproton")
(THETA_C, R_C), D = scales(POTENTIAL, PLUS), POTENTIAL.spacing
B, FAR = np.linspace(-0.5, 0.5, 2001), 100.2 * THETA_C
BY_IMPACT = {"xlabel": "b/d", "ylabel": "θ/θ_c"}


def bent(ratio):
    return vr.Crystal(POTENTIAL, ratio * R_C)


def without_jumps(values):
    return np.where(np.abs(np.gradient(values)) > 0.1 * np.ptp(values), np.nan, values) / THETA_C


def phase_space(axes, beam):
    crystal, incidence = bent(4), 2.1 * THETA_C
    z = np.linspace(0, 2 * vr.turning_point(crystal, beam, 0.1 * D, incidence).depth, 2001)
    path = vr.trajectory(crystal, beam, 0.1 * D, incidence, z)
    r = (z * z / (2 * crystal.radius) - incidence * z - path.x) / D
    axes.plot(r, (z / crystal.radius - incidence - path.angle) / THETA_C)
    for plane in np.arange(np.floor(r.min() - 0.5), 1) + 0.5:
        axes.axvline(plane, color="0.7", ls="--", lw=0.6)
    axes.set(xlabel="r/d", ylabel="(dr/dz)/θ_c", title=f"phase space, {beam.particle}, R = 4 R_c")


def angle_by_impact(axes, beam):
    for ratio in (1 / 3, 2, 10, 40):
        angles = vr.reflection_angle(bent(ratio), beam, B * D, FAR)
        axes.plot(B, without_jumps(angles), label=f"R/R_c = {ratio:.2g}")
    axes.set(**BY_IMPACT, title=f"angle against impact, {beam.particle}", ylim=(-1.7, 1.9))


def orbiting(axes):
    r = np.linspace(-1.5, 1.5, 1201)
    energy = -np.asarray(POTENTIAL.energy(r % 1)) / POTENTIAL.depth - 4 * r / 10
    axes.plot(r, energy, label="effective potential")
    axes.axhline(energy[r > -1].max(), color="k", ls="--", lw=1, label="energy of an orbiting particle")
    axes.set(xlabel="r/d", ylabel="energy/V₀", title="orbiting, antiproton, R = 10 R_c")


def approximations(axes, beam, forms):
    turn = vr.turning_point(bent(25), beam, B * D, FAR)
    axes.plot(B, without_jumps(vr.thick_angle(bent(25), beam, turn.nu)), "k", label="exact")
    for (name, form), style in zip(forms.items(), ("--", ":"), strict=False):
        axes.plot(B, without_jumps(form(bent(25), beam, turn.nu)), style, label=f"Eq. {name}")
    axes.set(**BY_IMPACT, title=f"{beam.particle}, R = 25 R_c", ylim=(-1.6, -1.25) if beam is PLUS else (-1.05, -0.3))


def profiles(axes, beam, span, forms, top):
    edges = np.linspace(*span, 401)
    axes.stairs(vr.profile(bent(25), beam, edges * THETA_C) / np.diff(edges), edges, color="k", label="exact")
    for name, form in forms.items():
        axes.plot(edges, form(bent(25), beam, edges * THETA_C) * THETA_C, "--", lw=1, label=f"Eq. {name}")
    axes.set(xlabel="θ/θ_c", ylabel="probability per θ_c", title=f"profile, {beam.particle}, R = 25 R_c", ylim=(0, top))


def mean_by_curvature(axes):
    data, curvature = vr.read_measurements(), np.linspace(0.005, 0.45, 50)
    crystal = vr.Crystal(POTENTIAL, 1 / curvature)
    axes.plot(curvature, vr.mean_angle(crystal, PLUS) / urad, "k", label="exact")
    axes.plot(curvature, asymptotic.linear_mean_angle(crystal, PLUS) / urad, "--", label="Eq. (72)")
    label = "derived here from UA9 histograms"
    axes.errorbar(1 / data.radius, data.angle / urad, data.angle_error / urad, fmt="o", ms=4, label=label)
    axes.set(xlabel="1/R [1/m]", ylabel="mean angle [µrad]", title="mean angle, proton")


def high_energy(axes):
    for beam, style in zip(BEAMS, ("-", "--"), strict=True):
        axes.plot(B, vr.reflection_angle(bent(1 / 20), beam, B * D, FAR) / THETA_C, style, label=beam.particle)
    axes.plot(B, asymptotic.born_angle(bent(1 / 20), PLUS, B * D, FAR) / THETA_C, "k:", label="Eq. (98b), proton")
    axes.set(**BY_IMPACT, title="high energy, R = R_c/20")


figure = new_figure(13, 13)
panels = iter(figure.subplots(4, 3).ravel())
for draw in (phase_space, angle_by_impact):
    for each in BEAMS:
        draw(next(panels), each)
orbiting(next(panels))
approximations(next(panels), PLUS, {"(63)": asymptotic.positive_angle})
profiles(next(panels), PLUS, (-1.65, -1.25), {"(71)": asymptotic.rectangular_density}, 6)
mean_by_curvature(next(panels))
approximations(next(panels), MINUS, {"(79)": asymptotic.negative_angle, "(89)": asymptotic.negative_typical_angle})
densities = asymptotic.rainbow_density, asymptotic.lambert_density, asymptotic.orbiting_density
profiles(next(panels), MINUS, (-1.05, -0.4), dict(zip(("(86)", "(93)", "(96)"), densities, strict=True)), 12)
high_energy(next(panels))
next(panels).remove()
for panel in figure.axes[2:]:
    panel.legend(fontsize=8)
save_beside(__file__, figure)
