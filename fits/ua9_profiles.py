"""Poisson fits of the profile to the UA9 histograms: STF49 alone, then joint fits with one potential."""

import warnings

import numpy as np
from study import save_beside, show_table, ua9_folder

import vrjax as vr
from vrjax.text.quantities import show
from vrjax.units import GeV, urad

SCANNED = "dTheta_x_vs_Impact_x_cor"
# The histogram, and the reflection and amorphous windows in µrad.
RUNS = {
    "STF49": ("hH8", (16, 32), (-32, -16)),
    "STF38": (SCANNED, (20, 48), (-30, -15)),
    "ST101": (SCANNED, (50, 120), (-90, -40)),
    "STF45": (SCANNED, (30, 130), (-70, -20)),
    "STF99": (SCANNED, (50, 90), (-70, -35)),
    "QMP27": ("hH8", (18, 36), (-36, -18)),
}
FITS = [
    ("parabolic", ["STF49"]),
    ("doyle-turner", ["STF49"]),
    ("doyle-turner", ["STF49", "QMP27"]),
    ("doyle-turner", list(RUNS)),
]
BEAM, SPAN = vr.Beam(400 * GeV), (-30 * urad, 10 * urad)

folder, costs = ua9_folder(__doc__), {}
warnings.simplefilter("ignore", vr.DataWarning)  # all are in µrad, though not all say so
for table in map(vr.read_measurements, ("ua9-si110", "ua9-si111")):
    for name, radius, plane in zip(table.name, table.radius, table.plane, strict=True):
        histogram, *windows = RUNS[name]
        reflected, amorphous = (
            vr.read_histogram(folder / f"{name}.root", histogram, window=(low * urad, high * urad))
            for low, high in windows
        )
        costs[name] = vr.ProfileCost(reflected, radius=radius, beam=BEAM, span=SPAN, amorphous=amorphous, plane=plane)

rows = []
for model, names in FITS:
    result = vr.fit(*(costs[name] for name in names), model=model, scattering=False)
    keys = ("depth", "max_force") if model == "parabolic" else ("scale",)
    found = ", ".join(f"{key} {show(key, result.values[key], result.errors[key])}" for key in keys)
    spread = vr.angle_spread(vr.Crystal(result.potential, costs["STF49"].radius), BEAM) / urad
    quality = f"{result.chi2:.1f}/{result.ndof}, p = {result.p_value:.2g}"
    rows.append([model, " ".join(names), found, quality, f"{spread:.2f}", ", ".join(result.flags)])
show_table(["model", "histograms", "result", "χ²/ndof", "STF49's spread [µrad]", "flags"], rows)

owners = np.array([point["name"] for point in result.points])
shares = [[name, str(np.sum(owners == name)), f"{np.sum(result.pulls[owners == name] ** 2):.0f}"] for name in RUNS]
show_table(["in the fit to all six", "bins", "χ²"], shares)
save_beside(__file__, result.plot())
