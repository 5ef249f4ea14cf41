import json
import sys
from pathlib import Path

import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose

import vrjax as vr
from tests import oracles
from tests.support import ROOT, SPACING, TAU, THETA_C, gaussian_histogram, run, run_json, silicon_reference

TABLE = (ROOT / "data/ua9-si110.csv").read_text()


def write_histogram(path, centre):
    edges, counts = gaussian_histogram(centre, 7)
    np.savetxt(path, np.column_stack([edges[1:] - 0.5, counts]), header="angle [urad]  counts")


def saved(folder):
    return sorted(path.name for path in Path(folder).iterdir() if path.stat().st_size and path.name[0] != ".")


def test_fit_prints_and_saves():
    status, out, _ = run("fit --model parabolic")
    assert status == 0 and "19.68 ± 1.06 eV" in out and "not values published by UA9" in out
    assert saved("vrjax-fit") == ["fit.json", "fit.png"]
    found = run_json("fit --model parabolic --no-save")
    assert found == json.loads(Path("vrjax-fit/fit.json").read_text())
    assert found["parameters"]["max_force"]["unit"] == "eV/m"
    assert (found["format"], found["ndof"], found["converged"], round(found["correlation"][0][1], 2)) == (
        1,
        3,
        True,
        -0.82,
    )
    predicted = run_json("predict --radius 3.24m --fit vrjax-fit/fit.json")
    assert_allclose(predicted["mean_angle"], found["points"][0]["expected"])


def test_fit_options_reach_the_fit():
    found = run_json("fit --model parabolic --no-save --fix Max-Force=6GeV/cm --bound depth=:30eV --intervals")
    assert found["free"] == ["depth"] and found["parameters"]["max_force"]["value"] == 6e11
    # χ² is a parabola in √V₀, so the interval is the error to first order.
    interval = found["intervals"][0]
    assert_allclose(interval["high"] - interval["low"], 2 * found["parameters"]["depth"]["error"], rtol=1e-3)


def test_a_degenerate_fit_exits_with_1_and_users_text_stays_text():
    rows = "".join(f"$\\bad{{{i}$ [red]\x1b[31m,10,-14.{i},0.4\n" for i in range(5))
    Path("t.csv").write_text("name,radius [m],angle [urad],error\n" + rows)
    status, out, _ = run("fit --model parabolic t.csv --momentum 400GeV")
    assert status == 1 and "degenerate" in out and "[red]" in out and "\x1b" not in out
    assert saved("vrjax-fit") == ["fit.json", "fit.png"]


@pytest.mark.slow
def test_a_joint_fit_of_a_table_and_a_histogram():
    write_histogram("reflected.txt", -14)
    write_histogram("amorphous.txt", 0)
    profile = "--profile reflected.txt,radius=14m,name=new --amorphous amorphous.txt --range -30urad:10urad"
    found = run_json(
        "fit --model parabolic ua9-si110 --momentum 400GeV --background none --contour depth,max_force --toys 20",
        profile,
    )
    assert [each["use"] for each in found["inputs"]] == ["angles", "profile", "amorphous"]
    assert found["parameters"]["depth"]["error"] < 1.06
    assert_allclose(found["parameters"]["new.smearing"]["value"], 7e-6, rtol=0.02)
    assert saved("vrjax-fit") == ["contour.png", "fit.json", "fit.png"]
    assert vr.FitResult.load("vrjax-fit/fit.json").to_dict() == found


def test_predict():
    found = run_json(
        "predict --radius 10m --length 2mm --particle e- --model parabolic",
        "--depth 22.7eV --max-force 6GeV/cm --out p",
    )
    k = 1 / 15
    expected = [-(1 - k + k * np.log(k)) * THETA_C, oracles.spread(-1, k) * THETA_C, THETA_C, 2 / 3]
    assert_allclose(
        [found[key] for key in ("mean_angle", "angle_spread", "critical_angle", "critical_radius")], expected, 1e-5
    )
    assert saved("p") == ["prediction.json", "profile.csv", "profile.png"]
    assert_allclose(np.loadtxt("p/profile.csv", delimiter=",", skiprows=2)[:, 2:].sum(0), 1, atol=1e-3)


@pytest.mark.slow
def test_predict_with_an_atomic_model():
    radius, mean, _ = silicon_reference("moliere", "111", 1)[-3:, 0]
    found = run_json(f"predict --radius {radius}m --model Molière --material silicon --plane 111 --particle e+")
    assert_allclose(found["mean_angle"] * 1e6, mean, atol=1e-5)


def test_trajectory():
    found = run_json("trajectory --radius 5m --particle e+ --impact 0.3angstrom --incidence 40urad --points 50")
    z, x = np.loadtxt("vrjax-trajectory/trajectory.csv", delimiter=",", skiprows=2).T[:2]
    arguments = 1, 2 / 15, 0.6e-10 / SPACING, 40e-6 / THETA_C
    assert_allclose(x / (SPACING / 2), oracles.solve_path(*arguments, z / TAU)[0], atol=1e-6)
    assert_allclose(found["reflection_angle"] / THETA_C, oracles.paper_angle(*arguments))
    assert "trajectory.png" in saved("vrjax-trajectory")


def test_peaks_become_a_table_that_fit_reads():
    angles = []
    for radius, centre in ((3, -9), (8, -13), (16, -14)):
        write_histogram("h.txt", centre)
        options = f"--append t.csv --radius {radius}m --momentum 400GeV --systematic 0.4urad --name =R{radius}"
        angles.append(run_json("peak h.txt", options, "--no-save" if radius > 3 else "")["angle"])
    assert_allclose(angles, [-9e-6, -13e-6, -14e-6], atol=0.2e-6)
    assert saved("vrjax-peak") == ["peak.json", "peak.png"]
    assert Path("t.csv").read_text().splitlines()[1].startswith("'=R3,")
    table = vr.read_measurements("t.csv")
    assert table.name == ("=R3", "=R8", "=R16")
    assert_allclose([table.angle, table.radius, table.angle_sys], [angles, [3, 8, 16], [0.4e-6] * 3], rtol=1e-6)


def test_a_root_file_alone_is_listed_and_needs_its_extra(monkeypatch):
    with uproot.recreate("h.root") as file:
        file["angles"] = np.ones(4), np.arange(5.0)
    assert [each["name"] for each in run_json("peak h.root")["contents"]] == ["angles"]
    monkeypatch.setitem(sys.modules, "uproot", None)
    status, _, err = run("peak h.root")
    assert status == 2 and "pip install" in err


def test_track_saves_events_that_peak_reads():
    run_json("track --model parabolic --radius 5m --length 0.5mm --count 1024 --incidence 30urad:70urad")
    assert saved("vrjax-track") == ["events.csv", "track.json", "track.png"]
    found = run_json("peak vrjax-track/events.csv --window 30urad:70urad --no-save")
    assert_allclose(found["angle"], -np.pi / 2 * THETA_C * (1 - 2 / 15) ** 2, atol=0.6e-6)


def test_scan():
    found = run_json(
        "scan --model parabolic --observable critical-radius",
        "--axis radius=2m:20m:3:log --axis momentum=100GeV,400GeV",
    )
    assert_allclose(found["values"]["critical_radius"], [[1 / 6, 2 / 3]] * 3, rtol=1e-4)
    assert saved("vrjax-scan") == ["scan.csv", "scan.png"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.csv", "no such file"),
        ("fit ua9-si999", "no such file or data set"),
        ("fit no-radius.csv", "'radius [m]' is missing"),
        ("fit zero-radius.csv", "line 2: the radius must be greater than zero"),
        ("fit ua9-si110 ua9-si111 --model parabolic", "no parameter common"),
        ("fit --spacing 1.92", "needs a unit"),
        ("fit --model harmonic", "model must be"),
        ("fit --out no-radius.csv", "not a folder"),
        ("fit --profile h.txt", "needs --radius"),
        ("predict", "--radius is needed"),
        ("predict --radius -1m", "greater than zero"),
        ("predict --radius 1m --particle unicorn", "unknown"),
        ("predict --radius 1m --model moliere --spacing 2A", "does not apply"),
        ("peak h.txt --append h.txt --radius 1m", "is an input"),
        ("peak h.txt --window 30urad", "LOW:HIGH"),
        ("predict --radius 1m --range 5urad:1urad", "--range: '5urad:1urad' is empty"),
        ("scan --axis radius=1m --out s.csv --format npz", "contradicts"),
        ("scan", "needs an axis"),
        ("track --radius 1m", "--length is needed"),
        ("track --radius 1m --length 1mm --seed -99999999999999999999999", "seed"),
        ("design --beyond 5", "needs a unit"),
    ],
)
def test_bad_input_gets_one_message(command, message):
    Path("no-radius.csv").write_text(TABLE.replace("radius [m]", "colour"))
    Path("zero-radius.csv").write_text(TABLE.replace("3.24", "0"))
    write_histogram("h.txt", -14)
    status, out, err = run(command)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
