"""All seven UA9 maps, alone and together. It rewrites data/ua9-maps.csv and data/ua9-si111-180gev.csv."""

import csv
import warnings
from pathlib import Path

import numpy as np
from study import save_beside, show_table, ua9_folder

import vrjax as vr
from vrjax.io.measurement_tables import OWN_HEADER
from vrjax.units import GeV, cm, mm, urad

DATA, CORRECTED = Path(__file__).parent.parent / "data", "dTheta_x_vs_Impact_x_cor"
PROTONS, PIONS = vr.Beam(400 * GeV), vr.Beam(180 * GeV, "pi+")
# The histogram, the beam, the plane, L [mm], a rough R [m], and whether to fit the curvature's shape. The three long
# scans are taken as even, since a shape costs a solve for every incidence.
MAPS = {
    "STF49": ("hH8", PROTONS, "110", 0.8, 3.24, True),
    "STF38": (CORRECTED, PROTONS, "110", 1.89, 8.8, True),
    "ST101": (CORRECTED, PROTONS, "110", 1.988, 12.24, False),
    "STF45": (CORRECTED, PROTONS, "110", 2.0, 13.82, False),
    "STF99": (CORRECTED, PROTONS, "110", 1.994, 16.35, False),
    "QMP27": ("hH8", PROTONS, "111", 1.77, 16.28, True),
    "QMP25": (CORRECTED, PIONS, "111", 2.1, 12.24, True),
}


def read(name):
    with warnings.catch_warnings(action="ignore"):
        return vr.read_map(FOLDER / f"{name}.root", MAPS[name][0], unit="urad")


def cost_of(name):
    _, beam, plane, length, radius, shape = MAPS[name]
    return vr.MapCost(
        read(name), radius=radius, length=length * mm, beam=beam, material="Si", plane=plane, curvature_shape=shape
    )


def carried_over(*results):
    """Options that start a fit from these results, with the terms that they chose."""
    estimates = {name: each for result in results for name, each in result.parameters.items() if "." in name}
    free = {name: each.value for name, each in estimates.items() if each.status == "free"}
    held = {name: each.value for name, each in estimates.items() if each.status != "free"}
    return {
        "start": free | {"scale": np.mean([each.values["scale"] for each in results])},
        "free": list(free),
        "fixed": held,
        "progress": True,
    }


def cells(result, name, unit=1.0):
    return [
        f"{result.values[name] / unit:.5g}",
        "" if result.errors[name] is None else f"{result.errors[name] / unit:.2g}",
    ]


def by_region(result):
    """χ² for each bin, in three bands of deflection."""
    about = result.inputs[0]
    x, y = (np.convolve(about[key], [0.5, 0.5], "valid") for key in ("incidence_edges", "deflection_edges"))
    pulls, expected = (
        np.reshape([each[key] for each in result.points], (x.size, y.size)) for key in ("pull", "expected")
    )
    bend = about["length"] / result.values[f"{about['name']}.radius"]
    regions = {
        "unchanneled peaks": y < 25 * urad,
        "dechanneled and captured": (y >= 25 * urad) & (y < bend - 25 * urad),
        "channeling spot": y >= bend - 25 * urad,
    }
    return ", ".join(
        f"{name} {np.mean(pulls[:, inside][expected[:, inside] > 5] ** 2):.1f}" for name, inside in regions.items()
    )


def write_qmp25_peak():
    data = read("QMP25")
    peak, amorphous = (
        vr.measure_peak(data.projected(np.multiply(ends, urad)), (-1, 60 * urad)) for ends in ((35, 50), (-50, -30))
    )
    systematic = max(0.4 * urad, abs(amorphous.angle))
    angles = (
        peak.angle,
        peak.angle_error,
        systematic,
        peak.sigma,
        peak.sigma_error,
        amorphous.angle,
        amorphous.sigma,
        amorphous.sigma_error,
    )
    row = ",".join(f"{each / urad:.2f}" for each in angles)
    (DATA / "ua9-si111-180gev.csv").write_text(
        f"{OWN_HEADER},window_low [urad],window_high [urad]\nQMP25,pi+,180,Si,111,2.1,12.24,{row},35,50\n"
    )


FOLDER = ua9_folder(__doc__)
write_qmp25_peak()
header = "crystal,particle,momentum [GeV/c],plane,scale,scale error,radius [m],radius error [m],chi2,bins"
header += ",depth [eV],depth error [eV],max_force [GeV/cm],max_force error [GeV/cm],chi2 with both free"
alone, rows = {}, []
for name, (_, beam, plane, *_) in MAPS.items():
    cost = cost_of(name)
    alone[name] = first = vr.fit(cost, progress=True)
    options = carried_over(first)
    both = vr.fit(cost, **options | {"free": [*options["free"], "thermal_amplitude"]})
    print(first, by_region(first), both, sep="\n\n", flush=True)
    quality = [f"{first.inputs[0]['chi2']:.0f}", str(first.inputs[0]["counted_bins"])]
    rows.append(
        [
            name,
            beam.particle,
            f"{beam.momentum / GeV:g}",
            plane,
            *cells(first, "scale"),
            *cells(first, f"{name}.radius"),
            *quality,
        ]
    )
    rows[-1] += [*cells(both, "depth"), *cells(both, "max_force", GeV / cm), f"{both.chi2:.0f}"]
    with open(DATA / "ua9-maps.csv", "w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header.split(","), *rows])
show_table(header.split(","), rows)
together = vr.fit(*map(cost_of, MAPS), **carried_over(*alone.values()))
print(together)
save_beside(__file__, together.plot())
