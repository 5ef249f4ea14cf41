"""Each fault of a run is corrected, or flagged with its cause. The crystal is a rule of thumb, with a known truth."""

import csv
from pathlib import Path

import numpy as np
import pytest
import yaml

import vrjax as vr
from tests.measuring.closure import KINDS, closure
from tests.support import ROOT, fit_exactly, run, run_json, shared
from tests.synthetic import CHANNELED, PEAK, simple_run
from vrjax.measuring import correcting
from vrjax.measuring.alignment import Bell
from vrjax.units import mm, urad

BEAM = vr.Beam(400e9)
AT_REST = {"low": 0, "high": 0, "divergence": 15}
MISREAD = AT_REST | {"resolution": 7 * urad, "reading_share": 1.0}


@pytest.mark.parametrize(
    ("faults", "term"),
    [({"bow": 4.0}, "y*y"), ({"anticlastic": 0.025}, "x"), ({"drift": 12 * urad}, "number")],
)
def test_the_alignment_is_a_smooth_function(faults, term):
    sheet = vr.measure(simple_run(0, **AT_REST | faults), BEAM)
    assert list(sheet.selection["alignment_terms"]) == [term] and not sheet.flags
    assert sheet.efficiency == pytest.approx(CHANNELED, abs=0.02)
    assert sheet.anticlastic == pytest.approx(faults.get("anticlastic", 0), abs=6e-4)


def test_of_two_terms_that_stand_in_for_each_other_the_better_one_is_kept():
    terms = {"y": (0.1, 1.0), "x": (1.0, 1.0), "x*x": (5.0, 1.0), "number": (1.5, 1.0), "file 2": (3.0, 1.0)}
    correlations = np.eye(5)
    correlations[3, 4] = correlations[4, 3] = -0.9
    bell = Bell(0.0, 0.0, 1.0, 0.0, terms, None, None, None, correlations)
    assert bell.needed_terms(4, ["y"]) == ["y", "x", "x*x", "file 2"]


@pytest.mark.slow
def test_a_jump_is_corrected_between_files_and_flagged_within_one():
    events = simple_run(0, **AT_REST, jump=16 * urad)
    for half in (0, 1):
        np.savez(f"{half}.npz", **{name: np.array_split(each, 2)[half] for name, each in events.items()})
    sheet = vr.measure(["0.npz", "1.npz"], BEAM)
    assert sheet.selection["alignment_terms"]["file 2"] == pytest.approx(16 * urad, rel=0.03) and not sheet.flags
    assert "moved during the run" in vr.measure(events, BEAM).flags["alignment_varies_with_number"]


@pytest.mark.slow
def test_an_error_of_reading_is_found_and_every_command_corrects_it_alike():
    np.savez("run.npz", **simple_run(0, 200_000, **MISREAD))
    sheet = vr.measure("run.npz", BEAM)
    assert sheet.incoming_error == pytest.approx(7 * urad / 2**0.5, rel=0.05) and not sheet.flags
    assert sheet.reflection_angle == pytest.approx(PEAK * urad, abs=0.3 * urad)
    assert sheet.torsion == pytest.approx(0.01, rel=0.02)
    assert sheet.corrected_efficiency > sheet.efficiency + 0.05
    peak = run_json("peak run.npz --window 22urad:60urad --no-save")["angle"]
    assert peak == pytest.approx(sheet.reflection_angle, abs=0.15 * urad)
    with pytest.warns(vr.DataWarning):
        raw = vr.read_histogram("run.npz", window=(22 * urad, 60 * urad), x_range=(-mm, mm), torsion=0.01)
    assert vr.measure_peak(raw).angle < peak - 2 * urad
    given = vr.measure("run.npz", BEAM, incoming_error=5 * urad)
    assert given.incoming_error_error is None and given.reflection_angle == pytest.approx(PEAK * urad, abs=0.2 * urad)


def test_a_histogram_cannot_be_corrected_and_says_so():
    events = simple_run(0, 300_000, **MISREAD, torsion=0.0, width=1.0)
    before, after = events["thetaIn_x [urad]"], events["thetaOut_x [urad]"]
    counts = np.histogram2d(before, after - before, (np.arange(-70.0, 70), np.arange(-60.0, 220)))
    sheet = vr.measure(counts, BEAM, unit="urad")
    assert "incoming_error" in sheet.flags
    assert abs(sheet.reflection_angle - PEAK * urad) < 2 * sheet.systematics["reflection_angle"]


def test_a_holder_is_told_from_the_crystal():
    sheet = vr.measure(simple_run(0, **AT_REST, height=2 * mm, holder_scattering=45 * urad), BEAM)
    np.testing.assert_allclose([sheet.x_range, sheet.y_range], [[-mm, mm]] * 2, atol=0.03 * mm)


def test_a_goniometer_in_radians():
    events = simple_run(0, goniometer_scale=1e-6, goniometer_zero=1e-9)
    with pytest.warns(vr.DataWarning, match="read as radians"):
        sheet = vr.measure(events, BEAM)
    assert sheet.goniometer_zero == pytest.approx(1000 * urad, abs=0.5 * urad)


def test_a_screen_needs_no_incoming_track():
    events = simple_run(0, divergence=2, has_incoming_track=False, goniometer_step=3 * urad)
    sheet = vr.measure(events, BEAM.replace(divergence=2 * urad))
    assert sheet.efficiency == pytest.approx(CHANNELED, abs=0.03) and sheet.corrected_efficiency
    assert sheet.reflection_angle == pytest.approx(PEAK * urad, abs=0.2 * urad)


def test_the_dechanneling_length_of_an_exponential():
    random = np.random.default_rng(0)
    incidence, fate = random.normal(0, 15, 300_000), random.exponential(100, 300_000)
    kick = np.where(abs(incidence) < 9, np.minimum(fate, 150 - incidence), 0) + random.normal(0, 5, fate.size)
    sheet = vr.measure({"incidence [urad]": incidence, "deflection [urad]": kick}, BEAM)
    assert (
        sheet.dechanneling_angle == pytest.approx(100 * urad, rel=0.04)
        and "--length" in sheet.missing["dechanneling_length"]
    )


def test_a_peak_on_a_high_plateau():
    """A bend of four θ_c, at whose end a quarter of the trapped particles are left."""
    random = np.random.default_rng(0)
    incidence, fate = random.uniform(-60, 100, 200_000), random.exponential(30, 200_000)
    kick = np.where(abs(incidence) < 9, np.minimum(fate, 42 - incidence), 0) + random.normal(0, 6, fate.size)
    sheet = vr.measure({"incidence [urad]": incidence, "deflection [urad]": kick}, BEAM)
    assert sheet.bend == pytest.approx(42 * urad, abs=0.6 * urad) and not sheet.flags
    assert sheet.efficiency == pytest.approx(np.mean(kick[abs(incidence) < 5.1] > 30), abs=0.025)


def test_a_channel_that_is_lost_in_the_last_fit_is_flagged(monkeypatch):
    monkeypatch.setattr(correcting, "keep_needed_terms", lambda found, _: setattr(found, "bell", None))
    assert "too faintly" in vr.measure(simple_run(0, **AT_REST), BEAM).flags["not_aligned"]


def test_tables_to_publish():
    np.savez("run.npz", **simple_run(0, resolution=5 * urad))
    sheet = run_json("measure run.npz --momentum 400GeV --tables csv,LaTeX,hepdata --format svg")
    folder = Path("vrjax-measure/tables")
    rows = {
        row["quantity"]: row for row in csv.DictReader((folder / "data_sheet.csv").read_text("utf-8").splitlines()[1:])
    }
    assert float(rows["bend [µrad]"]["value"]) == pytest.approx(sheet["bend"] / urad)
    assert float(rows["bend [µrad]"]["syst"]) == pytest.approx(sheet["systematics"]["bend"] / urad)
    assert r"bend [$\mu$rad] & $1" in (folder / "data_sheet.tex").read_text()
    for entry in list(yaml.safe_load_all((folder / "hepdata/submission.yaml").read_text("utf-8")))[1:]:
        table = yaml.safe_load((folder / "hepdata" / entry["data_file"]).read_text("utf-8"))
        assert len({len(each["values"]) for each in table["independent_variables"] + table["dependent_variables"]}) == 1
    assert Path("vrjax-measure/measure.svg").exists() and run("measure run.npz --tables word")[0] == 2
    files = fit_exactly().save_tables("fit", ["csv"])
    assert [each.name for each in files] == ["parameters.csv", "angles.csv", "potential.csv"]
    assert "depth [eV],19.68" in files[0].read_text("utf-8")


def test_a_sheet_of_format_2_opens():
    sheet = vr.DataSheet.load(ROOT / "tests/stored/2/measure.json")
    assert sheet.systematics["bend"] > 0 and "captured share" in str(sheet) and sheet.plot().axes


def test_the_lhc_crystal_of_ua9():
    sheet = vr.measure(shared("ua9/STF51.root"), BEAM)
    assert sheet.bend == pytest.approx(33 * urad, abs=1.5 * urad) and 0.4 < sheet.efficiency < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["strip", "pions", "electrons"])
def test_closure(kind):
    """A sample of what fits/closure.py runs."""
    runs = [closure(seed) for seed in range(216 + list(KINDS).index(kind), 240, len(KINDS))]
    pulls = np.array([pull for each in runs for pull in each.pulls.values()])
    assert not any(each.sheet.flags or each.warnings for each in runs)
    assert all(each.sheet.efficiency or each.style == "reflection" for each in runs)
    assert pulls.size > 20 and np.abs(pulls).max() < 4 and 0.5 < np.sqrt(np.mean(pulls**2)) < 1.5


@pytest.mark.slow
def test_a_ridge_of_captured_tracks_is_not_taken_for_the_channel():
    found = closure(304)
    assert found.style == "reflection" and found.sheet.efficiency is None and not found.sheet.flags
    assert abs(found.pulls["reflection_angle"]) < 3


@pytest.mark.slow
def test_the_error_of_a_term_allows_for_its_feedback_on_a_merged_peak():
    """Without that, this run of slow electrons shows an anticlastic bend of 4.5 errors, and it has none."""
    assert abs(closure(419).pulls["anticlastic"]) < 4
