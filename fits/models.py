"""Four models with nothing fitted, beside the UA9 points and the paper's negative-particle case."""

import numpy as np
from study import save_beside, scales, show_table

import vrjax as vr
from vrjax.plots.common import new_figure
from vrjax.units import GeV, cm, urad

POTENTIALS = {
    "parabola (22.7 eV, 6 GeV/cm)": vr.Parabolic(22.7, 6 * GeV / cm),
    "Molière": vr.Moliere("Si", "110"),
    "Doyle–Turner": vr.DoyleTurner("Si", "110"),
}
PROTONS, PIONS = vr.Beam(400 * GeV), vr.Beam(150 * GeV, "pi-")
# As the paper quotes them, with no error. In units of θ_c the angle does not depend on the momentum.
MEASURED, RATIO = 0.66, 70


def xcoll(k):
    """Xcoll 0.12.5's mean in θ_c, for k ≤ 1/3 and either charge."""
    return -1.5 * (1 - 5 * k / 3)


def proton_angles(name, radii):
    if name == "Xcoll":
        return 9.80 * urad * xcoll(0.948 / radii)
    return np.asarray(vr.mean_angle(vr.Crystal(POTENTIALS[name], radii), PROTONS))


def pion_angles(name, ratios):
    """In each model's own θ_c and R_c."""
    if name == "Xcoll":
        return xcoll(1 / ratios)
    theta_c, r_c = scales(POTENTIALS[name], PIONS)
    return np.asarray(vr.mean_angle(vr.Crystal(POTENTIALS[name], ratios * r_c), PIONS)) / theta_c


data, rows, figure = vr.read_measurements(), [], new_figure(11, 4.4)
positive, negative = figure.subplots(1, 2)
curvature, ratios = np.linspace(0.005, 0.35, 60), np.geomspace(5, 200, 60)
for name in (*POTENTIALS, "Xcoll"):
    chi2 = np.sum(((data.angle - proton_angles(name, data.radius)) / data.angle_error) ** 2)
    pion = -pion_angles(name, np.array([RATIO]))[0]
    rows.append([name, f"{chi2:.1f}", f"{pion:.3f}", f"{pion - MEASURED:+.3f}"])
    positive.plot(curvature, proton_angles(name, 1 / curvature) / urad, label=f"{name}, χ² = {chi2:.1f}")
    negative.plot(ratios, pion_angles(name, ratios))
show_table(["model", "χ², 5 points", "negative, |mean|/θ_c", "gap to 0.66"], rows)

label = "derived here from UA9 histograms"
positive.errorbar(1 / data.radius, data.angle / urad, data.angle_error / urad, fmt="ko", ms=4, label=label)
positive.set(xlabel="1/R [1/m]", ylabel="mean angle [µrad]", title="400 GeV/c protons, Si (110)")
negative.plot(RATIO, -MEASURED, "ko", label="measured, as the paper quotes it")
negative.set(xlabel="R/R_c", ylabel="mean angle/θ_c", xscale="log", title="negative particles, Si (110)")
for axes in (positive, negative):
    axes.legend(fontsize=8)
save_beside(__file__, figure)
