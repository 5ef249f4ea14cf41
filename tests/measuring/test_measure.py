import json
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vrjax as vr
from tests.support import ROOT
from tests.synthetic import BEND, CHANNELED, PEAK, simple_run
from vrjax.cli import main
from vrjax.units import GeV, mm, urad

BEAM = vr.Beam(400 * GeV)
TORSION = 10 * urad / mm


def with_noise(events):
    """Tracks that miss are as wide as the others, so only their deflection's mean tells them."""
    missed = abs(events["d0_x [mm]"]) > 1
    return events | {
        "thetaOut_x [urad]": events["thetaOut_x [urad]"] + missed * np.random.default_rng(999).normal(0, 7, missed.size)
    }


@pytest.mark.slow
def test_the_truth_comes_back_and_the_errors_cover():
    truth = {"efficiency": CHANNELED, "bend": BEND * urad, "reflection_angle": PEAK * urad, "torsion": TORSION}
    truth["goniometer_zero"] = 1000 * urad
    sheets = [vr.measure(with_noise(simple_run(2 * seed, 40_000, high=90)), BEAM) for seed in range(24)]
    for name, value in truth.items():
        pulls = np.array([(getattr(each, name) - value) / getattr(each, f"{name}_error") for each in sheets])
        assert 0.5 < np.sqrt(np.mean(pulls**2)) < 1.6, (name, pulls)
    assert_allclose([each.x_range for each in sheets], [[-mm, mm]] * 24, atol=0.04 * mm)
    assert all(each.y_range is None and "y_range" in each.missing and each.goniometer_sign == 1 for each in sheets)


@pytest.mark.slow
def test_other_signs_and_the_other_plane_give_the_same_sheet():
    events = with_noise(simple_run(0))
    usual = vr.measure(events, BEAM)
    reversed_ = vr.measure(events | {"GonioPos_x [urad]": 2000 - events["GonioPos_x [urad]"]}, BEAM)
    assert reversed_.goniometer_sign == -1 and reversed_.goniometer_zero == pytest.approx(
        2000 * urad - usual.goniometer_zero, abs=1e-8
    )
    with pytest.warns(vr.DataWarning, match="--flip both"):
        mirrored = vr.measure({name: each if "d0" in name else -each for name, each in events.items()}, BEAM)
    turned = {name.replace("_x", "_?").replace("_y", "_x").replace("_?", "_y"): each for name, each in events.items()}
    vertical = vr.measure(turned, BEAM, bend_plane="y")
    assert vertical.y_range == usual.x_range and mirrored.torsion == pytest.approx(-usual.torsion, rel=1e-3)
    for other in (reversed_, mirrored, vertical):
        assert_allclose(
            [other.efficiency, other.bend, other.reflection_angle],
            [usual.efficiency, usual.bend, usual.reflection_angle],
            5e-3,
        )


def test_what_is_given_is_used_and_what_cannot_be_seen_is_missing():
    events = with_noise(simple_run(0))
    given = {"torsion": 0.0, "goniometer_zero": 1000 * urad, "bend": 151 * urad}
    sheet = vr.measure(events, BEAM, x_range=(-0.5 * mm, 0.5 * mm), acceptance=3 * urad, **given)
    assert {name: getattr(sheet, name) for name in given} == given and sheet.torsion_error is None
    assert sheet.efficiency < CHANNELED - 0.1 and str(sheet).count("[given]") == 4  # the torsion is left in
    reflected = vr.measure(with_noise(simple_run(0, low=40, high=120)), BEAM)
    assert reflected.reflection_angle == pytest.approx(PEAK * urad, abs=0.2 * urad)
    assert {"efficiency", "bend", "torsion", "alignment"} <= reflected.missing.keys() and reflected.efficiency is None
    reflected.plot().savefig("page.png")


def test_the_command_saves_a_page_a_sheet_and_a_map_that_is_read_as_it_is(capsys):
    np.savez("run.npz", **with_noise(simple_run(0)))
    with pytest.raises(SystemExit, match="0"):
        main(["measure", "run.npz", "--momentum", "400GeV", "--length", "2mm", "--json"])
    record = json.loads(capsys.readouterr().out)
    assert vr.DataSheet.load("vrjax-measure/measure.json").to_dict() == record
    data = vr.read_map("vrjax-measure/map.npz")
    assert_array_equal(data.counts, vr.measure("run.npz", BEAM).map.counts)
    assert data.setting["radius"] == pytest.approx(2 * mm / (BEND * urad), rel=0.01)
    again = vr.measure("vrjax-measure/map.npz", BEAM)
    assert again.efficiency == pytest.approx(record["efficiency"], abs=0.005) and abs(again.alignment) < 0.2 * urad
    assert again.torsion is None and "positions" in again.missing["torsion"]


def test_stored_sheets_and_maps_open():
    sheet, data = vr.DataSheet.load(ROOT / "tests/stored/1/measure.json"), vr.read_map(ROOT / "tests/stored/1/map.npz")
    assert data.counts.sum() == sheet.entries and sheet.torsion == pytest.approx(TORSION, rel=0.1)
    sheet.plot().savefig("page.png")


@pytest.mark.slow
def test_a_tracked_run_at_one_alignment_beside_the_perfect_crystal():
    crystal = vr.Crystal(vr.DoyleTurner("Si", "110"), 5.0, 0.6 * mm)
    line = vr.BeamLine(5 * urad / mm, 5 * urad, reading_share=1.0)
    run = vr.simulate_run(crystal, BEAM.replace(divergence=12 * urad), 120_000, 0.0, beam_line=line)
    assert np.ptp(run.columns()["GonioPos_x [urad]"]) == 0
    sheet, (incidence, deflection) = vr.measure(run.columns(), BEAM, length=0.6 * mm), run.tracks[1::-1]
    channeled = (incidence + deflection > 120 * urad - 1.25 * sheet.critical_angle)[abs(incidence) < sheet.acceptance]
    assert sheet.corrected_efficiency == pytest.approx(channeled.mean(), abs=0.025) and not sheet.flags
    assert sheet.torsion == pytest.approx(line.torsion, rel=0.03) and sheet.bend == pytest.approx(
        120 * urad, abs=0.4 * urad
    )
    for name, tolerance in {"efficiency": 0.03, "reflection_angle": 0.5 * urad, "capture_share": 0.01}.items():
        assert getattr(sheet, name) == pytest.approx(sheet.perfect[name], abs=tolerance), name


@pytest.mark.slow
def test_memory_does_not_grow_with_the_events():
    peaks = []
    for copies in (20, 50):
        np.savez(
            "run.npz", **{name: np.tile(each.astype("f4"), copies) for name, each in with_noise(simple_run(0)).items()}
        )
        tracemalloc.start()
        assert vr.measure("run.npz", BEAM).entries > 55_000 * copies
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0] < 5e8
