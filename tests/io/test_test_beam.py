"""The files that ../shared/inputs describes, made here: each must give the synthetic truth, or say why not."""

import bz2
import gzip
import json
import lzma
import subprocess
import sys
import warnings

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import uproot
from numpy.testing import assert_allclose, assert_array_equal

import vrjax as vr
from tests.synthetic import BEND, PEAK, simple_deflections
from vrjax.cli import main
from vrjax.units import GeV, mm, urad

COUNT = 60_000
RANDOM = np.random.default_rng(0)
SCAN = RANDOM.uniform(-60, 210, COUNT)
KICK = simple_deflections(SCAN, RANDOM)
IN, OUT = np.arange(-60.0, 211, 3), np.arange(-60.0, 201, 2)
COUNTS = np.histogram2d(SCAN, KICK, (IN, OUT))[0]
WINDOW = (30 * urad, 130 * urad)


def tracks(incidence=SCAN, deflection=KICK, axis="x", **more):
    return pd.DataFrame(
        {f"thetaIn_{axis}": incidence * urad, f"thetaOut_{axis}": (incidence + deflection) * urad} | more
    )


def saved(frame, name="events.csv"):
    frame.to_csv(name, index=False)
    return name


def peak(source, **options):
    return vr.measure_peak(vr.read_histogram(source, window=WINDOW, **options)).angle / urad


def with_warnings(read):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return read(), " ".join(str(each.message) for each in caught)


def th2(counts, x=IN, y=OUT, titles=("incidence", "deflection")):
    make = uproot.writing.identify
    axes = [
        make.to_TAxis(f"{axis}axis", f"{title} [#murad]", len(edges) - 1, edges[0], edges[-1])
        for axis, title, edges in zip("xy", titles, (x, y), strict=True)
    ]
    with uproot.recreate("map.root") as file:
        file["h"] = make.to_TH2x("h", "", np.pad(counts, 1).T.ravel(), counts.sum(), *[0.0] * 7, np.empty(0), *axes)
    return "map.root"


def write_hdf5(frame, name):
    with h5py.File(name, "w") as file:
        file["run/tracks"] = frame.to_records(index=False)


def packed(module):
    def write(frame, name):
        with module.open(name, "wt") as file:
            frame.to_csv(file, index=False)

    return write


@pytest.mark.parametrize(
    "name, write",
    [
        ("a.parquet", pd.DataFrame.to_parquet),
        ("a.npz", lambda frame, name: np.savez_compressed(name, **frame)),
        ("a.npy", lambda frame, name: np.save(name, frame.to_records(index=False))),
        ("a.h5", write_hdf5),
        ("a.csv.gz", packed(gzip)),
        ("a.csv.bz2", packed(bz2)),
        ("a.xz", packed(lzma)),
    ],
)
def test_every_format_gives_the_same_map_and_is_refused_when_cut_short(name, write, tmp_path, monkeypatch):
    monkeypatch.setattr("vrjax.io.tables.columnar.ROWS_AT_ONCE", 25_000)
    write(tracks(), name)
    assert_array_equal(vr.read_map(name).counts, vr.read_map(tracks()).counts)
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(vr.InputError, match="damaged"):
        vr.read_map(name)


def test_several_files_are_one_run():
    names = [saved(tracks()[:25_000], "run_1.csv"), saved(tracks()[25_000:], "run_2.csv")]
    for run in (names, "+".join(names), "run_*.csv"):
        assert_array_equal(vr.read_map(run).counts, vr.read_map(tracks()).counts)
    with pytest.raises(vr.InputError, match="count twice"):
        vr.read_map(names[:1] * 2)
    with pytest.raises(vr.InputError, match="has not the columns"):
        vr.read_map([names[0], th2(COUNTS)])
    np.savez("b.npz", counts=2 * COUNTS + 1, incidence_edges=IN * urad, deflection_edges=OUT * urad)
    assert_array_equal(vr.read_map(["map.root", "b.npz"]).counts, 3 * COUNTS + 1)


def test_a_matrix_either_way_up():
    matrix = pd.DataFrame(COUNTS.astype(int), IN[:-1] + 1.5, OUT[:-1] + 1)
    matrix.to_csv("a.csv", index_label="incidence [urad] / deflection [urad]")
    matrix.T.to_csv("b.csv", sep=";", decimal=",", index_label="deflection [urad] \\ incidence [urad]")
    for name in ("a.csv", "b.csv"):
        assert_array_equal((data := vr.read_map(name)).counts, COUNTS)
        assert_allclose(data.incidence_edges, IN * urad, atol=1e-12)


def test_tracks_that_miss_are_seen_and_cut():
    x = RANDOM.normal(0, 0.7, COUNT)
    name = saved(tracks(SCAN, np.where(abs(x) < 1, KICK, RANDOM.normal(0, 7, COUNT)), d0_x=x))
    found, said = with_warnings(lambda: peak(name))
    assert found > PEAK + 1 and "15% of the tracks seem to miss" in said
    assert peak(name, x_range=(-mm, mm)) == pytest.approx(PEAK, abs=0.2)
    assert "miss" not in with_warnings(lambda: peak(saved(tracks(d0_x=x))))[1]
    assert with_warnings(lambda: peak(saved(tracks(x=x, y=x))))[0] == pytest.approx(PEAK, abs=0.2)


@pytest.mark.parametrize("placeholder", [-999, 9999.0, -1, 1e30, 0])
def test_placeholders_are_left_out_and_counted(placeholder):
    lost = pd.Series(np.arange(COUNT) % 20 == 0)
    with pytest.warns(vr.DataWarning, match="3,000 events with a placeholder"):
        assert vr.read_histogram(saved(tracks().mask(lost, placeholder))).counts.sum() == COUNT - 3000


def test_a_bend_of_999_whole_microradians_is_no_placeholder():
    assert vr.read_histogram({"deflection [urad]": np.round(RANDOM.normal(999, 7, 5000))}).counts.sum() == 5000


def test_a_reversed_goniometer():
    beam = RANDOM.normal(0, 10, COUNT)
    name = saved(tracks(beam, GonioPos_x=1000 - (SCAN - beam)))
    with pytest.warns(vr.DataWarning, match="--goniometer-sign -1"):
        peak(name, goniometer_zero=1000 * urad)
    assert peak(name, goniometer_zero=1000 * urad, goniometer_sign=-1) == pytest.approx(peak(tracks()), abs=0.01)


def test_a_vertical_crystal():
    both = saved(tracks(KICK, RANDOM.normal(0, 7, COUNT)).join(tracks(axis="y")))
    assert "--bend-plane y" in with_warnings(lambda: vr.read_map(both))[1]
    assert with_warnings(lambda: peak(both, bend_plane="y"))[0] == pytest.approx(peak(tracks()))
    with pytest.warns(vr.DataWarning, match="in y only"):
        assert peak(saved(tracks(axis="y"))) == pytest.approx(peak(tracks()))
    with pytest.raises(vr.InputError, match="no angles in y"):
        peak(tracks(), bend_plane="y")


def test_a_long_crystals_channeled_tracks_are_kept(capsys):
    scan = RANDOM.uniform(-200, 400, COUNT)
    main_json = run(capsys, "map", saved(tracks(scan, simple_deflections(scan, RANDOM, 7000))))
    assert main_json["entries"] == COUNT and main_json["channeling"] == pytest.approx(7000 * urad, abs=5 * urad)


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main([*arguments, "--json", "--no-save"])
    assert not stop.value.code
    return json.loads(capsys.readouterr().out)


def test_a_map_gives_the_efficiency(capsys):
    found = run(capsys, "map", th2(COUNTS))
    assert abs(found["efficiency"] - 0.73) < 3 * found["efficiency_error"] < 0.04
    assert found["channeling"] == pytest.approx(BEND * urad, abs=2 * urad)


@pytest.mark.parametrize("suffix", ["", " [urad]"])
def test_x_and_y_must_be_named(suffix):
    name = saved(pd.DataFrame({"x": SCAN, "y": KICK}).add_suffix(suffix))
    with pytest.raises(vr.InputError, match="--columns"):
        vr.read_histogram(name)
    assert peak(name, columns="incidence,deflection", unit="urad") == pytest.approx(PEAK, abs=0.2)


def test_transposed_maps_and_exit_angles():
    with pytest.warns(vr.DataWarning, match="--transpose"):
        vr.read_map(th2(COUNTS.T, OUT, IN, "xy"))
    assert_array_equal(vr.read_map("map.root", transpose=True).counts, COUNTS)
    exits = np.histogram2d(SCAN, SCAN + KICK, (IN, OUT))[0]
    with pytest.raises(vr.InputError, match="is the exit angle"):
        vr.read_map(th2(exits, titles=("incidence", "exit angle")))
    with pytest.warns(vr.DataWarning, match="as an exit angle does"):
        vr.read_map(th2(exits, titles="xy"))


@pytest.mark.parametrize(
    "contents",
    [
        COUNTS / COUNTS.sum() / (6 * urad**2),
        5e6 * COUNTS,
        COUNTS / COUNTS.sum(1, keepdims=True),
        np.round(100 * COUNTS / COUNTS.sum(1, keepdims=True)),
    ],
)
def test_what_is_not_counts_gives_no_errors_and_no_fit(contents, capsys):
    found = run(capsys, "map", th2(contents))
    assert found["entries"] is None and found["reflection_peak"]["angle_error"] is None
    with pytest.warns(vr.DataWarning, match="not counts"), pytest.raises(vr.InputError):
        vr.MapCost(vr.read_map("map.root"), radius=13.33, length=2 * mm, beam=vr.Beam(400 * GeV))


def test_full_bins_stars_text_columns_and_a_position_beside_an_angle(tmp_path):
    counts, edges = np.histogram(KICK, 60)
    with pytest.warns(vr.DataWarning, match="saturated at 32,767"):
        vr.read_histogram((np.minimum(9 * counts + 1, 32767), edges * urad))
    (tmp_path / "a.dat").write_text("deflection[urad] w\n" + "-14.5 1\n****** *****\n-13.5 1\n****** 1\n" * 50)
    with pytest.warns(vr.DataWarning, match="100 events without"):
        assert vr.read_histogram("a.dat").counts.sum() == 100
    (tmp_path / "b.dat").write_text(
        "# id name turn a b\n" + "".join(f"{i} c.b1 2 0.5 {k:.3f}\n" for i, k in enumerate(KICK[:99]))
    )
    assert with_warnings(lambda: vr.read_histogram("b.dat", columns="deflection=b", unit="urad"))[0].counts.sum() == 99
    with uproot.recreate("g4.root") as file:
        file.mktree("t", {"x": float, "angle_x": float}).extend(
            {"x": SCAN / 100, "angle_x": RANDOM.normal(-14, 7, COUNT)}
        )
    found = with_warnings(lambda: vr.measure_peak(vr.read_histogram("g4.root", unit="urad")))[0]
    assert found.angle / urad == pytest.approx(-14, abs=0.2)
    with pytest.raises(vr.InputError, match="far too small"):
        vr.read_histogram({"deflection": KICK * urad}, unit="urad")
    assert with_warnings(lambda: peak(tracks(theta_x=SCAN)))[0] == peak(tracks())


def test_masks_are_kept():
    masked = np.ma.masked_array(KICK, SCAN < 0)
    with pytest.warns(vr.DataWarning, match="masked rows"):
        assert vr.read_histogram({"deflection [urad]": masked}).counts.sum() == masked.count()
    for make in (vr.Histogram, lambda edges, counts: vr.read_histogram((counts, edges))):
        with pytest.raises(vr.InputError, match="masked"):
            make(OUT * urad, np.ma.masked_less(COUNTS.sum(0), 5))


def sheet(change):
    book = openpyxl.Workbook()
    book.active.append(["radius [m]", "angle [urad]", "angle_stat [urad]", "angle_sys [urad]", "plane"])
    for radius in (4, 8, 16):
        book.active.append([radius, -10, 0.1, 0.5, "111"])
    change(book.active)
    book.save("a.xlsx")
    return vr.read_measurements("a.xlsx", momentum=400 * GeV)


def test_a_sheet_is_read_as_it_is_seen():
    def percent(page):
        page["D2"] = 0.05
        page["D2"].number_format = "0.0%"

    def hide_a_sheet(page):
        page.parent.create_sheet("old", 0).append(["nothing"])
        page.parent["old"].sheet_state = "hidden"

    for change in (percent, lambda page: page.merge_cells("D2:D4"), lambda page: page.merge_cells("E2:E4")):
        assert_allclose((rows := sheet(change)).angle_sys, 0.5 * urad)
        assert set(rows.plane) == {"111"}
    with pytest.warns(vr.DataWarning, match=r"old \(hidden\) unused"):
        assert len(sheet(hide_a_sheet)) == 3
    with pytest.warns(vr.DataWarning, match="hidden is read too: row 3"):
        sheet(lambda page: setattr(page.row_dimensions[3], "hidden", True))


@pytest.mark.parametrize("cell, content", [("D2", "#REF!"), ("D4", "=B4*0.05"), ("E3", "#N/A"), ("A2", "#DIV/0!")])
def test_a_broken_cell_is_named(cell, content):
    with pytest.raises(vr.InputError, match=f"in cell {cell}"):
        sheet(lambda page: page.__setitem__(cell, content))


@pytest.mark.parametrize(
    "text", ["radius [m],angle [urad],error [urad],\n8,-13,0.7,\n", "error [urad],angle [urad],radius [m]\n0.7,-13,8\n"]
)
def test_the_only_error_is_the_only_angles(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    assert_allclose(vr.read_measurements("a.csv", momentum=400 * GeV).angle_stat, 0.7 * urad)


@pytest.mark.slow
def test_jobs_that_append_at_once_lose_no_row():
    script = """import sys; from vrjax.io.measurements.append import append_row
print(flush=True); input()
for i in range(15):
    radius = int(sys.argv[1]) + i
    append_row("a.csv", dict(name=f"R{radius}", radius=radius, angle=-1e-5, angle_stat=1e-7, momentum=4e11,
                             particle="proton", material="Si", plane="110"))"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    jobs = [subprocess.Popen([sys.executable, "-c", script, first], **pipes) for first in ("5", "50")]
    for job in jobs:
        job.stdout.readline()
    for job in jobs:
        job.stdin.write(b"\n")
        job.stdin.flush()
    for job in jobs:
        job.communicate()
    assert [job.returncode for job in jobs] == [0, 0] and len(vr.read_measurements("a.csv")) == 30


def test_a_geant4_planar_file(tmp_path):
    """Written from V = 10 (1 − cos kx) eV, by Taylor's series about each interval's upper end."""
    period, count = 2e-8, 200
    k = 2 * np.pi / period
    x = k * period * np.arange(1, count + 1) / count
    cubics = 10 * k * np.transpose([np.sin(x), k * np.cos(x), -(k**2) * np.sin(x) / 2, -(k**3) * np.cos(x) / 6])
    lines = [5e22, 7.5e-10, period, count, 20, 0] + [" ".join(map(str, row)) + "\n0 0 0 0" * 3 for row in cubics]
    (tmp_path / "Si.dat").write_text("\n".join(map(str, lines)))
    found, expected = vr.Tabulated.read("Si.dat"), vr.Tabulated(10 * (1 - np.cos(x - x[0])), period / 100)
    assert_allclose([found.depth, found.max_force], [expected.depth, 10 * k * 100], rtol=1e-3)
    (tmp_path / "Si.dat").write_text("\n".join(map(str, lines[:-1])))
    with pytest.raises(vr.InputError, match="truncated"):
        vr.Tabulated.read("Si.dat")


@pytest.mark.parametrize(
    ("titles", "cause"),
    [
        (("Vertical incoming angle", "Horizontal deflection angle"), "different planes"),
        (("#theta_{x}", "#Delta#theta_{y}"), "different planes"),
        (("first deflection", "second deflection"), "both deflections"),
    ],
)
def test_a_map_of_other_angles_is_refused(titles, cause):
    with pytest.raises(vr.InputError, match=cause):
        vr.read_map(th2(np.ones((IN.size - 1, OUT.size - 1)), titles=titles))
