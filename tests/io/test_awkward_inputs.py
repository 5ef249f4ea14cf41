"""Ordinary inputs that once gave a wrong number or were refused. All are synthetic."""

import io
import os
import subprocess
import sys
import warnings
from pathlib import Path

import hist
import jax
import numpy as np
import pandas as pd
import pytest
import uproot
from numpy.testing import assert_allclose

import vrjax as vr
from tests.support import PARABOLA, PROTONS, ROOT, fit_exactly, gaussian_histogram, run, run_json, shared
from vrjax.matter.kinematics import parse_momentum
from vrjax.units import GeV, mm, urad

INPUTS = ROOT / "tests/inputs"
TABLES, HEPDATA, HISTOGRAMS = INPUTS / "tables", INPUTS / "hepdata", INPUTS / "histograms"
WINDOW = (30 * urad, 130 * urad)
pytestmark = pytest.mark.filterwarnings("error::vrjax.errors.DataWarning")


def expect(message):
    return pytest.warns(vr.DataWarning, match=message) if message else warnings.catch_warnings()


def peak_in_urad(*source, **options):
    return np.array(vr.measure_peak(vr.read_histogram(*source, **options))[:4]) / urad


@pytest.mark.parametrize(
    ("command", "depth", "error"),
    [
        ("particle_type.csv", 21.90, 0.96),
        ("sys_numbered.csv --momentum 400GeV", None, 1.28),
        ("energy_column.csv", 19.77, None),
        ("amorphous_offset.csv --momentum 400GeV --subtract-amorphous", 19.84, None),
    ],
)
def test_fitted_depths(command, depth, error):
    name, _, options = command.partition(" ")
    found = run_json("fit --model parabolic --no-save", TABLES / name, options)["parameters"]["depth"]
    assert_allclose([found["value"], found["error"]], [depth or found["value"], error or found["error"]], atol=0.006)


@pytest.mark.parametrize(
    ("path", "expected", "warning"),
    [
        (TABLES / "crystalplane.csv", {"plane": ("111", "111")}, None),
        (TABLES / "relerr2.csv", {"angle_error": [0.312e-6, 0.396e-6]}, None),
        (TABLES / "radius_vs_bend.csv", {"radius": [4, 9, 20]}, "bending angle is 2 of the radius"),
        (TABLES / "amorphous_offset.csv", {"angle": [-7.4e-6, -10.2e-6, -11.5e-6]}, "--subtract-amorphous"),
        (TABLES / "latex.tex", {"angle": [-10.4e-6, -13.2e-6, -14.5e-6], "sigma_error": 0.2e-6}, "all positive"),
        (TABLES / "paren.csv", {"angle": [-10.4e-6, -13.2e-6], "angle_error": 0.3e-6}, "all positive"),
        (TABLES / "width_geom.csv", {"sigma": np.nan, "length": 2e-3}, r"unused column 'width \[mm\]'.*--columns"),
        (TABLES / "belowRc.csv", {"angle": [0.1e-6, -10.4e-6, -13e-6]}, None),
        (HEPDATA / "two_momenta.csv", {"momentum": [400e9] * 3 + [180e9] * 3}, None),
        (HEPDATA / "two_planes.csv", {"plane": ("110",) * 3 + ("111",) * 3}, None),
        (HEPDATA / "pion_ge.csv", {"particle": ("pi-",) * 3, "material": ("Ge",) * 3, "defaults": ("plane",)}, None),
        (HEPDATA / "qual_words.csv", {"particle": ("pi-",) * 3, "material": ("Ge",) * 3, "plane": ("111",) * 3}, None),
        (HEPDATA / "free_labels.csv", {"angle_error": 0.91**0.5 * 1e-6}, None),
        (HEPDATA / "free_labels2.csv", {"angle_error": 0.82**0.5 * 1e-6}, None),
        (HEPDATA / "free_labels3.csv", {"angle_error": 0.9e-6, "angle_stat": 0.1e-6}, None),
        (HEPDATA / "sys_named_beam.csv", {"angle_sys": 0.9e-6}, None),
        (HEPDATA / "sys_named_radius.csv", {"angle_sys": 0.9e-6, "radius_error": 0}, None),
        (HEPDATA / "angle_and_sigma.csv", {"sigma": [7.5e-6, 7.2e-6, 7e-6], "sigma_error": 0.5e-6}, None),
        (HEPDATA / "missing_value.csv", {"radius": [3.24, 13.8]}, "line 9: passed over"),
        (HEPDATA / "one_sided.csv", {"angle_sys": 0.5e-6}, "lacks one of its sides"),
        (HEPDATA / "plain.yaml", {"angle_error": 0.5e-6, "momentum": 400e9, "radius": [3.24, 8.8, 13.8]}, None),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_tables(path, expected, warning):
    with expect(warning):
        table = vr.read_measurements(path, momentum=400e9 if path.parent == TABLES else None)
    for name, values in expected.items():
        if isinstance(values, tuple):
            assert getattr(table, name) == values
        else:
            assert_allclose(getattr(table, name), values)


def table_with(header, cell, **options):
    text = f"radius [m],angle [urad],stat,{header}\n4,-10,0.3,{cell}\n9,-13,0.3,{cell}\n"
    return vr.read_measurements(io.StringIO(text), **options)


def test_other_spellings_of_the_beam_and_the_errors():
    assert table_with("Species,hkl", "pion-,220", momentum=4e11).particle[0] == "pi-"
    with expect("mass is taken"):
        assert table_with("charge", "-1", momentum=4e11).particle[0] == "antiproton"
    for header, cell in (("E [GeV]", 180.00245), ("pc (GeV)", 180), ("p0c [eV]", 180e9), ("E_kin [GeV]", 179.06417)):
        assert_allclose(table_with(header, cell).momentum, 180e9, rtol=1e-7)
    assert_allclose(table_with("p [AGeV/c]", 150, particle="Pb").momentum, 150e9 * 208)
    assert_allclose(table_with("alignment sys,VR_sys", "0.3,0.4", momentum=4e11).angle_sys, 0.5e-6)
    table = vr.read_measurements(io.StringIO("R [m], dR, theta [urad], dtheta\n4,0.1,-10,0.3\n"), momentum=4e11)
    assert_allclose([table.radius_error, table.angle_error], [[0.1], [0.3e-6]])
    assert table_with("kind,run", "pi+,7", momentum=4e11, columns="particle=kind,-=run").particle[0] == "pi+"


def test_a_remark_between_rows_starts_a_block():
    text = "# beam: pi-\n# momentum = 150 GeV\nR [m],angle [urad],err\n4,-10,1\n# momentum = 50 GeV\n4,-20,1\n"
    table = vr.read_measurements(io.StringIO(text))
    assert (table.particle, table.momentum.tolist()) == (("pi-", "pi-"), [150e9, 50e9])


@pytest.mark.parametrize(
    ("header", "cell", "options", "message"),
    [
        ("energy [GeV]", 180, {"momentum": 4e11}, "momentum differs"),
        ("energy [GeV],p [GeV/c]", "180,400", {}, "energy contradicts"),
        ("particle,charge", "pi-,+1", {"momentum": 4e11}, "charge is not that"),
        ("curvature [1/m]", 1, {"momentum": 4e11}, "curvature contradicts"),
        ("total error", 0.1, {"momentum": 4e11}, "below its parts"),
        ("p [eV]", 400, {}, "Is it in GeV"),
        ("run", 1, {"momentum": 4e11, "columns": "radius,angle"}, "has 4 columns"),
    ],
)
def test_contradictions_are_refused(header, cell, options, message):
    with pytest.raises(vr.InputError, match=message):
        table_with(header, cell, **options)


def test_spreadsheets_and_python_objects():
    frame = pd.DataFrame({"radius [m]": [4, 9.5], "angle [µrad]": [-10.4, -13.2], "error": 0.3, "plane": 111})
    frame.to_excel("t.xlsx", index=False)
    frame.to_excel("t.ods", index=False)
    frame.to_csv("t.csv", index=False)
    with open("t.csv", "rb") as file:
        for source in (frame, frame.to_dict("list"), frame.to_records(index=False), "t.xlsx", "t.ods:Sheet1", file):
            table = vr.read_measurements(source, momentum=4e11)
            assert_allclose([*table.radius, *table.angle_error], [4, 9.5, 0.3e-6, 0.3e-6])
            assert table.plane == ("111", "111")
    with expect("read in metres, radians and eV"):
        assert fit_exactly(
            {"radius": [4, 9, 20], "angle": [-10e-6, -13e-6, -14e-6], "error": 3e-7, "momentum": 4e11}
        ).valid


@pytest.mark.parametrize("name", ["centres_right", "low_edges", "h_3big", "h_edges"])
def test_text_histograms(name):
    assert_allclose(peak_in_urad(HISTOGRAMS / f"{name}.csv"), [-13.461, 0.058, 7.0, 0.057], atol=6e-4)


def test_shares_densities_and_bare_errors():
    with expect("give no errors"):
        assert_allclose(peak_in_urad(HISTOGRAMS / "h_percent.csv"), [-13.461, np.nan, 7.0, np.nan], atol=1e-3)
    centres, counts = np.loadtxt(HISTOGRAMS / "centres_right.csv", delimiter=",", skiprows=1).T
    np.savetxt("bare.txt", np.column_stack([centres, counts / 7, counts**0.5 / 7]))
    with expect("read as deflection, counts, error"):
        assert_allclose(peak_in_urad("bare.txt", unit="urad")[:2], [-13.461, 0.058], atol=6e-4)
    edges = np.array([-50, -30, -24, -20, -17, -15, -14, -13, -11, -8, -4, 2, 20])
    density = np.histogram(np.random.default_rng(0).normal(-14, 7, 400_000), edges, density=True)[0]
    for source in (
        {"low [urad]": edges[:-1], "high [urad]": edges[1:], "dN/dθ": density},
        (density / urad, edges * urad),
    ):
        with expect("give no errors"):
            assert_allclose(peak_in_urad(source)[::2], [-14, 7], atol=0.06)


def test_events():
    for name in ("ev_1col.csv", "weighted_events.csv"):
        assert_allclose(peak_in_urad(HISTOGRAMS / name)[0], -13.7, atol=0.05)
    with pytest.raises(vr.InputError, match="--unit"):
        vr.read_histogram(HISTOGRAMS / "events_in_urad.csv")
    assert_allclose(peak_in_urad(HISTOGRAMS / "events_in_urad.csv", unit="urad")[0], -13.7, atol=0.05)
    assert "--columns" in run("peak", HISTOGRAMS / "no_header.dat")[2]
    options = "--columns thetaIn_x,-,thetaOut_x,- --unit urad --window -100:100urad"
    found = run_json("peak --no-save", HISTOGRAMS / "no_header.dat", options)
    assert abs(found["angle"] + 13.5e-6) < 2 * found["angle_error"] and found["left_out"] == {"outside the window": 120}


def test_histogram_objects_agree():
    edges, counts = gaussian_histogram(-14, 7)
    other = hist.Hist(hist.axis.Variable(edges, label="Δθ [µrad]"), data=counts)
    with uproot.recreate("h.root") as file:
        file["h"] = other
    expected = vr.measure_peak(vr.Histogram(edges * urad, counts))[:4]
    for source in ((counts, edges * urad), other, uproot.open("h.root")["h"], "h.root:h", "h.root"):
        assert_allclose(vr.measure_peak(source)[:4], expected, rtol=1e-6)


def test_a_flipped_profile_names_the_option():
    options = {"radius": 10.0, "beam": PROTONS, "span": (-30 * urad, 30 * urad)}
    with expect("--flip deflection"):
        vr.ProfileCost(vr.read_histogram(HISTOGRAMS / "flipped.csv"), **options)
    assert_allclose(peak_in_urad(HISTOGRAMS / "flipped.csv", flip="deflection")[0], -13.461, atol=6e-4)


@pytest.mark.parametrize(
    ("title", "size"),
    [
        ("Deflection angle, mrad", 1e3),
        ("#theta / nrad", 1e-3),
        ("#theta [10^{-5} rad]", 10),
        ("#it{#theta} [#it{#mu}rad]", 1),
    ],
)
def test_units_in_axis_titles(title, size):
    edges, counts = gaussian_histogram(-14, 7)
    with uproot.recreate("h.root") as file:
        file["h"] = hist.Hist(hist.axis.Variable(edges / size, label=title), data=counts)
    assert_allclose(peak_in_urad("h.root")[::2], [-14, 7], atol=0.15)


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        *((name, None) for name in ("wide_mrad_comma", "nrad_slash", "e5", "scaled", "subtracted", "typeL")),
        ("varbins_density", "read as a density"),
        ("scaled_nosw2", "not counts"),
        ("two_mixed", "read as µrad"),
    ],
)
def test_histograms_that_root_wrote(name, warning):
    with expect(warning):
        found = peak_in_urad(shared("inputs/root/h.root"), name, window=WINDOW if "two" in name else None)
    assert_allclose(found[::2], [-14, 7], atol=0.15)


def test_graphs_folders_and_canvases_that_root_wrote():
    with expect("no titles"):
        table = vr.read_measurements(shared("inputs/root/onegraph.root"), momentum=4e11)
    assert_allclose([table.angle[0], table.angle_error[0]], [-9.4e-6, 0.7e-6])
    assert_allclose(peak_in_urad(shared("inputs/root/onedir.root"))[0], -14, atol=0.15)
    with pytest.raises(vr.InputError, match="TCanvas, which uproot cannot open"):
        vr.read_histogram(shared("inputs/root/onecanvas.root"))


def test_a_leaf_list_that_root_wrote():
    with expect("unused branches GonioPos.y"):
        found = peak_in_urad(shared("inputs/root/ua9scan.root"), window=WINDOW, goniometer_zero=1570660 * urad)
    assert_allclose(found[0], -14, atol=0.2)


@pytest.fixture
def scan_tree():
    """Aligned at 1,570,660 µrad, with a torsion of 20 µrad/mm. A third of the events have several tracks."""
    random, count = np.random.default_rng(0), 90_000
    turned, track, height = random.uniform(-100, 250, count), random.normal(0, 8, count), random.normal(0, 1, count)
    incidence, single = turned + track - 20 * height, np.arange(count) % 3 > 0
    mean = np.select([np.abs(incidence) < 8, (incidence > 0) & (incidence < 145)], [145, -14], 0)
    branches = {
        "MultiHits_thetaIn_x": np.zeros(count),
        "GonioPos_x": turned + 1570660,
        "Tracks_thetaIn_x": track * urad,
    }
    branches |= {"Tracks_thetaOut_x": (track + random.normal(mean * single, 7)) * urad, "Tracks_d0_y": height}
    with uproot.recreate("scan.root") as file:
        file["simpleEvent"] = branches | {"singleTrackEvent": single.astype("i4")}
    return np.count_nonzero(single & (incidence >= 10) & (incidence < 140))


def test_a_scans_goniometer_zero_is_found_and_told(scan_tree):
    status, _, err = run("peak scan.root --window 30:130urad")
    assert status == 0 and "--goniometer-zero 15706" in err and "MultiHits_thetaIn_x" in err
    with pytest.warns(vr.DataWarning), pytest.raises(vr.InputError, match="--goniometer-zero"):
        vr.read_map("scan.root")
    found = run_json("peak scan.root --no-save --window 10:140urad --goniometer-zero 1570660urad --torsion 20urad/mm")
    assert abs(found["angle"] + 14e-6) < 0.2e-6 and found["entries"] == scan_tree
    found = run_json("map scan.root --torsion 20urad/mm")
    assert abs(found["goniometer_zero"] - 1.57066) < 3e-6 and abs(found["reflection_peak"]["angle"] + 14e-6) < 0.2e-6
    assert Path("vrjax-map/map.png").exists()
    assert run_json("map scan.root --no-save --torsion 20urad/mm --flip both")["suggested_flip"] == "both"


@pytest.mark.parametrize("name", ["STF49", "STF38", "ST101", "STF45", "STF99", "QMP27"])
def test_suggested_windows_give_the_shipped_peaks(name):
    rows = pd.concat(pd.read_csv(ROOT / f"data/ua9-si{plane}.csv", index_col=0) for plane in (110, 111))
    histogram = "hH8" if name in ("STF49", "QMP27") else "dTheta_x_vs_Impact_x_cor"
    found = run_json("map --no-save", shared(f"ua9/{name}.root"), "--histogram", histogram)
    peaks = [found[key]["angle"] / urad for key in ("reflection_peak", "amorphous_peak")]
    assert_allclose(peaks, rows.loc[name, ["angle [urad]", "amorphous_angle [urad]"]].astype(float), atol=0.4)


def test_potential_tables():
    with pytest.raises(vr.InputError, match="not one whole period"):
        vr.Tabulated.read(TABLES / "half_period.csv")
    x = np.arange(64) / 64
    energy = 10 * np.cos(2 * np.pi * x)
    Path("old.txt").write_text("64\n1.92e-10\n" + "\n".join(map(str, energy)))
    np.savetxt("three.csv", np.column_stack([1.92 * x, x, energy]), delimiter=",", header="x [A],n_e,V [eV]")
    with expect("unused column 'n_e'"):
        for table in map(vr.Tabulated.read, ("old.txt", "three.csv")):
            assert_allclose([table.spacing * 1e10, *table.values], [1.92, *energy], atol=1e-12)


def test_an_empty_cell_names_its_line():
    Path("h.csv").write_text("deflection [urad],counts\n1,5\n2,\n3,5\n4,5\n")
    Path("v.csv").write_text("x [A],V [eV]\n0,5\n1,4\n2,\n3,5\n")
    for read, path, line in ((vr.read_histogram, "h.csv", 3), (vr.Tabulated.read, "v.csv", 4)):
        with pytest.raises(vr.InputError, match=f"line {line}: .* is empty"):
            read(path)


CRYSTAL = vr.Crystal(PARABOLA, 10.0, 2 * mm)


@pytest.mark.parametrize(
    ("call", "unit"),
    [
        (lambda: vr.Beam(400), "GeV"),
        (lambda: vr.Parabolic(22.7, 6), "GeV/cm"),
        (lambda: vr.Parabolic.from_spacing(22.7, 1.92), "Å"),
        (lambda: vr.efficiency(CRYSTAL, PROTONS, 5 * urad, 50), "µrad"),
        (lambda: vr.efficiency(CRYSTAL, PROTONS, 5), "µrad"),
        (lambda: vr.Beam(400 * GeV, divergence=10), "µrad"),
        (lambda: vr.profile(CRYSTAL, PROTONS, [-20, -10, 0]), "µrad"),
        (lambda: vr.Measurements([3.24, 8.8], [-9.44, -13.37], 0.7, momentum=400 * GeV), "µrad"),
        (lambda: vr.read_histogram(HISTOGRAMS / "weighted_events.csv", window=(30, 130)), "µrad"),
        (lambda: vr.Histogram(*gaussian_histogram(-14, 7)), "µrad"),
        (lambda: vr.Crystal(PARABOLA, 1 * mm, 0.2), "swapped"),
    ],
)
def test_a_forgotten_unit_is_named(call, unit):
    with pytest.raises(vr.InputError, match=unit):
        call()


def test_a_doubtful_unit_warns_and_a_traced_one_is_nan():
    with expect("Is it in mm"):
        vr.Crystal(PARABOLA, 100.0, 2.0)
    bare = CRYSTAL.replace(length=None)
    assert np.isnan(jax.vmap(lambda p: vr.mean_angle(bare, vr.Beam(p)))(np.array([400.0, 4e11]))).tolist() == [
        True,
        False,
    ]
    with jax.enable_x64(False), expect("32-bit integers"):
        jax.vmap(lambda p: vr.Beam(p).pv)(np.array([120, 400]) * 10**9)


@pytest.mark.slow
def test_names_as_people_write_them():
    names = ["Pb", "208Pb", "Pb82+", "Pb-208", "²⁰⁸Pb", "Pb54+", "electrons", "pion-", "PI PLUS", "K-", "O8+"]
    assert [vr.Beam(1e13, name).particle for name in names] == [
        *["Pb208"] * 5,
        "Pb208+54",
        "e-",
        "pi-",
        "pi+",
        "K-",
        "O16",
    ]
    assert {vr.DoyleTurner("Si", plane).plane for plane in ("220", "011", "1-10", 110)} == {"110"}
    momenta = [parse_momentum(text, "Pb", "p") for text in ("6.8Z TeV", "150AGeV", "150GeV/u", "150 A GeV/c")]
    assert_allclose(momenta, [6.8e12 * 82, *[150e9 * 208] * 3])


def test_a_result_marks_its_defaults():
    command = "predict --length 2mm --no-scattering --bending-angle 200urad --particle Pb --kinetic-energy 150AGeV"
    found = run_json(command)
    assert_allclose([found["radius"], found["setting"]["per_nucleon"]], [10, 150.928e9], rtol=1e-5)
    assert found["setting"]["defaults"] == ["material", "plane"]
    assert "per nucleon) in Si [default] (110) [default]" in run(command)[1]
    assert (
        "150 GeV/c pi- in Si [default] (110) [default], all rows"
        in run("fit --model parabolic --no-save", TABLES / "particle_type.csv")[1]
    )
    assert "--smearing is unused" in run("predict --radius 10m --smearing 1urad --bins 3e2")[2]


def test_a_failed_or_flagged_fit_does_not_pass_quietly():
    assert run("fit --model parabolic --contour depth,max_force")[0] == 0 and Path("vrjax-fit/contour.png").exists()
    assert run("fit --model parabolic --momentum 400GeV", TABLES / "one_point.csv")[0] == 1
    assert not Path("vrjax-fit/contour.png").exists()
    for command in ("design --beyond 5urad", "predict --radius 5m", "scan --axis radius=1,2m"):
        status, _, err = run(command, "--fit vrjax-fit/fit.json")
        assert status == 2 and "under-determined" in err
    run("fit --model parabolic --bound depth=21eV:")
    status, out, err = run("predict --radius 5m --fit vrjax-fit/fit.json")
    assert status == 0 and "at a limit" in err and "flagged fit" in out


def test_the_same_peak_is_not_appended_twice():
    command = "peak --no-save --append t.csv --radius 10m --momentum 400GeV", HISTOGRAMS / "h_edges.csv"
    assert (run(*command)[0], run(*command)[0], run(*command, "--name other")[0]) == (0, 2, 2)
    assert len(vr.read_measurements("t.csv")) == 1


def test_long_tables_cost_the_same_per_row_and_longer_ones_are_refused():
    """By the count of function calls, which unlike a time does not depend on the machine."""

    def table(rows):
        return io.StringIO("radius [m],angle [urad],error\n" + "".join(f"{4 + i / 1e4},-12,0.3\n" for i in range(rows)))

    def calls(rows):
        counted = []
        sys.setprofile(lambda *_: counted.append(None))
        try:
            vr.read_measurements(table(rows), momentum=4e11)
        finally:
            sys.setprofile(None)
        return len(counted)

    assert calls(8000) < 4.1 * calls(2000)
    with pytest.raises(vr.InputError, match="too many rows"):
        vr.read_measurements(table(100_001), momentum=4e11)


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_unfriendly_terminals():
    Path("matplotlibrc").write_text("text.usetex: True\n")
    environment = os.environ | {"MPLBACKEND": "inline", "PYTHONIOENCODING": "ascii"}
    command = [sys.executable, "-m", "vrjax", "fit", "--model", "parabolic"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert "chi2/ndof" in done.stdout and "urad" in done.stdout and "?" not in done.stdout
    assert Path("vrjax-fit/fit.png").exists()
    with open("/dev/full", "w") as full:
        done = subprocess.run([*command, "--no-save"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)


def test_a_result_prints_under_a_legacy_code_page(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(vr.FitResult.load(ROOT / "tests/stored/1/fit.json"), flush=True)
    assert b"chi2/ndof" in stream.buffer.getvalue()
