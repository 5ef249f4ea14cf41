"""One Si (110) crystal for each of three beams, with the optimum checked against a dense scan and the tracker."""

import warnings

import numpy as np
from study import save_beside, scales, show_table

import vrjax as vr
from vrjax.plots.common import new_figure
from vrjax.plots.design import draw_landscape
from vrjax.units import GeV, cm, mm, urad

POTENTIALS = {"parabola": vr.Parabolic(22.7, 6 * GeV / cm), "Doyle–Turner": vr.DoyleTurner("Si", "110")}
DEMANDS = {
    "400 GeV/c protons": (vr.Beam(400 * GeV, divergence=10 * urad), 5 * urad),
    "150 GeV/c π⁻": (vr.Beam(150 * GeV, "pi-", 10 * urad), 5 * urad),
    "6.8 TeV protons": (vr.Beam(6800 * GeV, divergence=2 * urad), 1.5 * urad),
}


def dense_scan(potential, beam, beyond):
    """R from 2 to 200 R_c, L/R from 2 to 60 θ_c, and the incidence from 0.3 to 0.7 of L/R."""
    theta_c, r_c = scales(potential, beam)
    bends, shares = np.geomspace(2.01, 60, 50)[:, None] * theta_c, np.linspace(0.3, 0.7, 9)[None]
    crystals = (vr.Crystal(potential, radius, radius * bends) for radius in np.geomspace(2, 200, 50) * r_c)
    return np.array([vr.efficiency(crystal, beam, beyond, bends * shares) for crystal in crystals])


def tracked(found, beam, beyond, count=30_000):
    """The efficiency of the same crystal by the tracker, which has no nuclear collisions of its own."""
    share = np.mean(vr.track(found.crystal, beam, 0, count, found.incidence).deflection < -beyond)
    return f"{100 * (share - found.losses['nuclear']):.1f} ± {100 * np.sqrt(share * (1 - share) / count):.1f}%"


warnings.simplefilter("error", vr.ModelWarning)
figure, rows = new_figure(11, 11.5), []
for (name, (beam, beyond)), panels in zip(DEMANDS.items(), figure.subplots(3, 2), strict=True):
    for model, potential in POTENTIALS.items():
        found, scanned = vr.design(potential, beam, beyond), dense_scan(potential, beam, beyond)
        optimum = f"{found.radius:.3g}", f"{found.length / mm:.3g}", f"{found.incidence / urad:.3g}"
        counts = f"{found.efficiency:.3%} in {found.evaluations}", f"{scanned.max():.3%} in {scanned.size:,}"
        rows.append(
            [
                name,
                model,
                *optimum,
                f"{found.losses['capture']:.1%}",
                *counts,
                tracked(found, beam, beyond),
                ", ".join(found.flags),
            ]
        )
    draw_landscape(found, panels[0])
    found.plot(panels[1])
show_table(
    ["beam", "model", "R [m]", "L [mm]", "θ₀ [µrad]", "capture", "optimum", "dense scan", "tracker", "flags"], rows
)
save_beside(__file__, figure)
