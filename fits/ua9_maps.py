"""All seven UA9 maps, alone and together. It rewrites data/ua9-maps.csv and data/ua9-si111-180gev.csv."""

import csv
import warnings
from pathlib import Path

import numpy as np
from study import save_beside, show_table, ua9_folder

import vrjax as vr
from vrjax.io.measurements.angles import OWN_HEADER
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
# Below −75 µrad, STF45's amorphous peak lies off zero, which no crystal can cause.
WINDOWS = {"STF45": (-70 * urad, 214 * urad)}
# From the default start, STF49 ends in a shallower minimum nearby.
STARTS = {"STF49": {"scale": 0.83, "STF49.stretch": 1.085}}
# The incidences and their bins, in µrad, of an earlier trial fit.
TRIALS = {"STF45": (-36, 192, 12), "STF49": (-24, 24, 3)}
COLUMNS = (
    "crystal,particle,momentum [GeV/c],plane,scale,scale error,radius [m],radius error [m],stretch,stretch error,"
    "depth [eV],depth error [eV],max_force [GeV/cm],max_force error [GeV/cm],chi2,bins,"
    "free depth [eV],free depth error [eV],free max_force [GeV/cm],free max_force error [GeV/cm],free chi2,"
    "scale worst case"
)


def read(name):
    with warnings.catch_warnings(action="ignore"):
        return vr.read_map(FOLDER / f"{name}.root", MAPS[name][0], unit="urad")


def cost_of(name, **options):
    _, beam, plane, length, radius, shape = MAPS[name]
    crystal = {"radius": radius, "length": length * mm, "material": "Si", "plane": plane, "curvature_shape": shape}
    return vr.MapCost(read(name), beam=beam, **crystal, **{"window": WINDOWS.get(name)} | options)


def fit_from(result, cost, *also_free):
    """A fit that starts from this result, with the terms that it chose."""
    start = {name: each.value for name, each in result.parameters.items() if each.status == "free"}
    held = {name: value for name, value in result.values.items() if "." in name and name not in start}
    return vr.fit(cost, start=start, free=[*start, *also_free], fixed=held, progress=True)


def cells(result, name, unit=1.0):
    """Empty for a fit that has not converged."""
    error = result.errors[name]
    return ["", ""] if error is None else [f"{result.values[name] / unit:.5g}", f"{error / unit:.2g}"]


def by_region(result):
    """χ² for each bin, in three bands of deflection."""
    about = result.inputs[0]
    x, y = (np.convolve(about[key], [0.5, 0.5], "valid") for key in ("incidence_edges", "deflection_edges"))
    pulls, expected = (
        np.reshape([each[key] for each in result.points if each["kind"] == "map"], (x.size, y.size))
        for key in ("pull", "expected")
    )
    bend = MAPS[about["name"]][3] * mm / result.values[f"{about['name']}.radius"]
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


def on_the_trials_bins(name, result):
    low, high, width = np.multiply(TRIALS[name], urad)
    span = -48 * urad, result.inputs[0]["deflection_edges"][-1]
    about = fit_from(result, cost_of(name, window=(low, high), span=span, bins=(width, 6 * urad))).inputs[0]
    print(f"{name} on the trial's bins: χ² {about['chi2']:.0f} in {about['counted_bins']}", flush=True)


def potential_cells(result):
    return [*cells(result, "depth"), *cells(result, "max_force", GeV / cm), f"{result.inputs[0]['chi2']:.0f}"]


def fit_alone(name):
    """The fit of the scale, and the map's row of the table."""
    cost, (_, beam, plane, *_, has_shape) = cost_of(name), MAPS[name]
    first = vr.fit(cost, start=STARTS.get(name), progress=True)
    print(first, by_region(first), sep="\n\n", flush=True)
    if name in TRIALS:
        on_the_trials_bins(name, first)
    row = [name, beam.particle, f"{beam.momentum / GeV:g}", plane, *cells(first, "scale")]
    row += [*cells(first, f"{name}.radius"), *cells(first, f"{name}.stretch"), *potential_cells(first)]
    row.append(str(first.inputs[0]["counted_bins"]))
    worst_case = f"{first.options['errors']['worst_case'].get('scale', 0):.2g}" if first.converged else ""
    if has_shape:  # at a fixed alignment, the thermal amplitude trades against the shape
        return first, [*row, *[""] * 5, worst_case]
    print(both := fit_from(first, cost, "thermal_amplitude"), flush=True)
    return first, [*row, *potential_cells(both), worst_case]


FOLDER = ua9_folder(__doc__)
write_qmp25_peak()
strips = [name for name in MAPS if MAPS[name][2] == "110"]
print(vr.fit(*map(cost_of, strips), free="thermal_amplitude", progress=True), flush=True)
print(together := vr.fit(*map(cost_of, MAPS), progress=True), flush=True)
save_beside(__file__, together.plot())

alone, rows = {}, []
for name in MAPS:
    alone[name], row = fit_alone(name)
    rows.append(row)
show_table(COLUMNS.split(","), rows)
with open(DATA / "ua9-maps.csv", "w", newline="") as file:
    csv.writer(file, lineterminator="\n").writerows([COLUMNS.split(","), *rows])
alone["STF45"].plot().savefig(DATA.parent / "docs/stf45-map.png", dpi=80)
