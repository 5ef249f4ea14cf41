"""The averaged model against the resolved one: the distance of distribution functions, smoothed by 0.4 θ_c."""

import warnings

import numpy as np
from scipy.special import ndtr
from study import show_table

import vrjax as vr
from vrjax.units import GeV, mm

# The particle, its momentum [GeV/c], the plane, R [m], L [mm] and any shape.
CASES = {
    "STF45": ("proton", 400, "110", 13.82, 2.0),
    "QMP27": ("proton", 400, "111", 16.28, 1.77),
    "STF49": ("proton", 400, "110", 3.26, 0.8),
    "uneven": ("proton", 400, "110", 8.0, 1.0, [0.4, 1.0, 1.7, 0.8]),
    "flat": ("proton", 400, "110", 1e6, 1.0),
    "thin": ("proton", 400, "110", 4.0, 0.35),
    "2 R_c": ("proton", 400, "110", 1.5, 0.4),
    "R_c/2": ("proton", 400, "110", 0.35, 0.3),
    "LHC": ("proton", 6800, "110", 80.0, 4.0),
    "e+ 855 MeV/c": ("e+", 0.855, "110", 0.2, 0.2),
    "pi- 150 GeV/c": ("pi-", 150, "110", 8.0, 1.0),
    "pi- in (111)": ("pi-", 150, "111", 4.0, 0.6),
    "e- 855 MeV/c": ("e-", 0.855, "111", 0.0335, 0.0305),
    "e- 20 GeV/c": ("e-", 20.35, "111", 0.1613, 0.12),
}


def distances(particle, momentum, plane, radius, length, shape=None):
    crystal = vr.Crystal(vr.DoyleTurner("Si", plane), radius, length * mm, shape)
    beam = vr.Beam(momentum * GeV, particle)
    theta_c = float(vr.critical_angle(crystal, beam))
    bend = length * mm / radius / theta_c
    edges = np.arange(-10, bend + 10, 0.05)
    question = crystal, beam.replace(divergence=0.3 * theta_c), np.array([0, 0.8, 1.6, bend / 2, bend]) * theta_c
    gaps = vr.exit_profile(*question, edges * theta_c, method="averaged") - vr.exit_profile(*question, edges * theta_c)
    smoothing = ndtr((edges[None] - (edges[1:] + edges[:-1])[:, None] / 2) / 0.4)
    return [f"{each:.3f}" for each in np.abs(gaps @ smoothing).max(1)]


warnings.simplefilter("ignore", vr.ModelWarning)
rows = []
for name, case in CASES.items():
    rows.append([name, *distances(*case)])
    print(*rows[-1], flush=True)
show_table(["case", "aligned", "0.8 θ_c", "1.6 θ_c", "L/2R", "L/R"], rows)
