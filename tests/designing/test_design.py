import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.designing.test_with_scattering import tracked
from tests.support import fit_exactly, run, run_json
from vrjax.units import GeV, mm, urad

SILICON, BEAM = vr.DoyleTurner("Si", "110"), vr.Beam(400 * GeV, divergence=10 * urad)
pytestmark = pytest.mark.slow


def design(potential=SILICON, beyond=5 * urad, **options):
    """On the model of `efficiency`."""
    return vr.design(potential, BEAM, beyond, method="averaged", **options)


def efficiency(radius, length, incidence, potential=SILICON):
    crystal = vr.Crystal(potential, radius, length)
    return np.asarray(vr.efficiency(crystal, BEAM, 5 * urad, incidence, grid=vr.OrbitGrid.standard(crystal, BEAM)))


@pytest.fixture(scope="module")
def result():
    return design()


@pytest.mark.parametrize("words", ["--beyond 10urad --plane 111", "--beyond 5urad --particle pi- --momentum 150GeV"])
def test_a_default_design_is_within_a_point_of_the_tracker(words, tmp_path):
    run_json("design --divergence 10urad", words)
    found = vr.DesignResult.load("vrjax-design/design.json")
    expected = tracked(found.crystal, vr.Beam(**found.beam), found.incidences, found.window)
    assert found.converged and abs(found.efficiency + found.losses["nuclear"] - expected) < 0.01
    assert (tmp_path / "vrjax-design/design.png").stat().st_size > 10_000


def test_the_optimum_beats_a_scan_around_it(result):
    factors = np.geomspace(0.6, 1.6, 6)
    lengths, radii = result.length * factors[None, :, None], result.radius * factors[:, None, None]
    scanned = efficiency(radii, lengths, lengths / radii * np.array([[[0.4, 0.5, 0.6]]]))
    assert result.converged
    assert scanned.max() <= efficiency(result.radius, result.length, result.incidence) < scanned.max() + 0.01


def test_the_report_adds_up_and_loads_back(result):
    optimum = np.array([result.radius, result.length, result.incidence])
    ends = [result.tolerances[name] for name in ("radius", "length", "incidence")]
    moves = np.array([np.eye(3)[i] * end for i, pair in enumerate(ends) for end in pair])
    found = efficiency(*np.vstack([optimum, optimum + moves]).T)
    assert_allclose(found, result.efficiency - np.array([0] + [0.01] * 6), atol=0.003)
    assert_allclose(sum(result.losses.values()) + result.efficiency, 1)
    result.save("design.json")
    assert vr.DesignResult.load("design.json") == result


def test_bounds_hold_and_are_reported(result):
    found = design(bounds={"radius": (20.0, None), "length": (2 * mm, 2 * mm)})
    assert_allclose([found.radius, found.length], [20.0, 2 * mm], rtol=1e-4)
    assert found.active_bounds == {"radius": "lower", "length": "fixed"}
    assert found.converged and found.efficiency < result.efficiency


def test_an_optimum_in_a_corner_of_the_bounds_has_converged():
    found = design(bounds={"radius": (20, None), "length": (None, 1 * mm)})
    assert found.converged and found.active_bounds == {"radius": "lower", "length": "upper"}
    nearby = np.array([found.radius, found.length, found.incidence]) * (1 + np.eye(4, 3) * [0.02, -0.02, 0.1])
    assert efficiency(*nearby.T).argmax() == 3


def test_an_impossible_demand_is_reported_with_what_can_be_reached():
    status, out, err = run("design --beyond 100urad --divergence 10urad --no-save --json")
    found = json.loads(out)
    assert status == 1 and "cannot be met" in err and not found["feasible"]
    assert 12 * urad < found["reachable"]["beyond"] < np.pi / 2 * 10.32 * urad
    assert found["reachable"]["efficiency"] >= 0.5


def test_any_objective_and_constraint():
    """The largest |mean angle| with an acceptance of 200 µrad and at most 1 mm of crystal is at R = 5 m."""
    found = design(
        objective=lambda crystal, beam, _: -vr.mean_angle(crystal, beam),
        constraints=[
            lambda crystal, *_: crystal.length / crystal.radius - 200 * urad,
            lambda crystal, *_: 1 * mm - crystal.length,
        ],
    )
    assert found.converged
    assert_allclose([found.radius, found.length], [5.0, 1 * mm], rtol=1e-3)


def test_a_row_sets_each_tilt():
    found = design(beyond=40 * urad, crystals=5, alignment_error=5 * urad)
    assert found.converged and np.all(np.diff(found.incidences) > 5 * urad)
    others = np.array(found.incidences) + np.random.default_rng(0).normal(0, 3 * urad, (20, 5))
    assert np.max(vr.row_efficiency(found.crystal, BEAM, 40 * urad, others, 5 * urad)) < found.efficiency


def test_a_saved_fits_errors_carry_through():
    fit = fit_exactly()
    fit.save("fit.json")
    found = design("fit.json")
    # A small sample of the covariance keeps the efficiency linear in the parameters.
    best = [fit.values["depth"], fit.values["max_force"]]
    drawn = best + 0.01 * np.random.default_rng(0).normal(size=(300, 2)) @ np.linalg.cholesky(fit.covariance).T
    spread = efficiency(found.radius, found.length, found.incidence, potential=vr.Parabolic(*drawn.T)).std()
    assert_allclose(found.efficiency_error, 100 * spread, rtol=0.1)
