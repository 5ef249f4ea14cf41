"""Fits of synthetic maps from the tracker: is the scale unbiased, and do its errors cover?"""

import sys
import warnings
from pathlib import Path

import numpy as np
from study import show_table

import vrjax as vr
from vrjax.units import GeV, mm, urad

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.synthetic import synthetic_map

PROTONS, PIONS = vr.Beam(400 * GeV), vr.Beam(150 * GeV, "pi-")
# The beam, the plane, R [m], L [mm], the scale, a narrow beam's rms [µrad] or None for a scan, and the two rates.
CASES = [
    (PROTONS, "110", 13.82, 2.0, 1.00, None, (1.0, 1.0)),
    (PROTONS, "111", 16.28, 1.77, 0.95, None, (1.3, 0.7)),
    (PROTONS, "110", 8.8, 1.2, 1.06, None, (0.7, 1.3)),
    (PIONS, "110", 8.0, 1.0, 0.94, None, (1.0, 1.0)),
    (PIONS, "111", 6.0, 0.8, 1.04, None, (1.3, 1.3)),
    (PROTONS, "110", 13.82, 2.0, 1.05, 11, (1.3, 1.3)),
    (PROTONS, "111", 16.28, 1.77, 1.00, 11, (0.7, 0.7)),
    (PROTONS, "110", 3.26, 0.8, 0.97, 11, (1.0, 1.3)),
    (PIONS, "110", 8.0, 1.0, 1.00, 18, (0.7, 1.0)),
]

warnings.simplefilter("ignore", vr.DataWarning)
rows, biases, pulls = [], [], []
for seed, (beam, plane, radius, length, scale, width, rates) in enumerate(CASES, 100):
    crystal = vr.Crystal(vr.DoyleTurner("Si", plane, scale=scale), radius, length * mm)
    data = vr.read_map(synthetic_map(crystal, beam, 200_000, seed, width and width * urad, 0.1, rates), unit="urad")
    cost = vr.MapCost(data, radius=radius, length=length * mm, beam=beam, plane=plane)
    result = vr.fit(cost)
    value, error = result.values["scale"], result.errors["scale"] or np.nan
    biases.append(value / scale - 1)
    pulls.append((value - scale) / error)
    run = "one alignment" if width else "scan"
    found = [f"{value:.3f} ± {error:.3f}", f"{pulls[-1]:+.1f}", f"{result.chi2:.0f}/{result.ndof}"]
    rows.append(
        [beam.particle, plane, run, str(rates), f"{scale:.2f}", *found, f"{result.options['correction']['scale']:+.3f}"]
    )
    print(*rows[-1], flush=True)
show_table(["beam", "plane", "run", "rates", "true scale", "fitted", "pull", "χ²/ndof", "correction"], rows)
print(f"Mean bias {np.mean(biases):+.2%}, largest {np.abs(biases).max():.2%}.")
print(f"Rms pull {np.sqrt(np.mean(np.square(pulls))):.2f}")
