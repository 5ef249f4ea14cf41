import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.support import PARABOLA, run, run_json
from vrjax.units import GeV, mm, urad

BEAM = vr.Beam(400 * GeV, divergence=10 * urad)
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::vrjax.errors.ModelWarning")


def efficiency(radius, length, incidence, beam=BEAM, beyond=5 * urad, potential=PARABOLA):
    return np.asarray(vr.efficiency(vr.Crystal(potential, radius, length), beam, beyond, incidence))


@pytest.fixture(scope="module")
def result():
    return vr.design(PARABOLA, BEAM, 5 * urad)


@pytest.mark.parametrize(
    ("beam", "beyond"),
    [
        (BEAM, 5 * urad),
        pytest.param(vr.Beam(6800 * GeV, divergence=2 * urad), 1.5 * urad, marks=slow),
        pytest.param(vr.Beam(150 * GeV, "pi-", 10 * urad), 5 * urad, marks=slow),
    ],
)
def test_the_optimum_beats_a_scan_around_it(beam, beyond):
    """fits/design.py compares with the full dense scan."""
    found = vr.design(PARABOLA, beam, beyond)
    factors = np.geomspace(0.3, 3, 12)
    lengths = found.length * factors[None, :, None]
    radii = found.radius * factors[:, None, None]
    scanned = efficiency(radii, lengths, lengths / radii * np.array([[[0.4, 0.5, 0.6]]]), beam, beyond)
    assert found.converged and found.evaluations < 200
    assert scanned.max() <= found.efficiency < scanned.max() + 0.01


def test_the_report_adds_up_and_loads_back(result):
    optimum = np.array([result.radius, result.length, result.incidence])
    moves = np.array([np.eye(3)[i] * end for i, ends in enumerate(result.tolerances.values()) for end in ends])
    found = efficiency(*np.vstack([optimum, optimum + moves]).T)
    assert_allclose(found, result.efficiency - np.array([0] + [0.01] * 6), atol=1e-5)
    assert_allclose(sum(result.losses.values()) + result.efficiency, 1)
    assert_allclose(result.losses["nuclear"], result.length * 8 / 5.431e-10**3 * 0.43e-28, rtol=0.05)
    result.save("design.json")
    assert vr.DesignResult.load("design.json") == result


def test_bounds_hold_and_are_reported(result):
    found = vr.design(PARABOLA, BEAM, 5 * urad, bounds={"radius": (12.0, None), "length": (2 * mm, 2 * mm)})
    assert_allclose([found.radius, found.length], [12.0, 2 * mm], rtol=1e-4)
    assert (
        found.active_bounds == {"radius": "lower", "length": "fixed"}
        and found.efficiency < result.efficiency
        and found.converged
    )


def test_an_optimum_in_a_corner_of_the_bounds_has_converged():
    found = vr.design(PARABOLA, BEAM, 5 * urad, bounds={"radius": (None, 2), "length": (None, 0.15 * mm)})
    assert found.converged and found.active_bounds == {"radius": "upper", "length": "upper"}
    nearby = np.array([found.radius, found.length, found.incidence]) * (1 - 0.02 * np.vstack([np.eye(3), [0, 0, -1]]))
    assert efficiency(*nearby.T).max() < found.efficiency


def test_an_impossible_demand_is_reported_with_what_can_be_reached():
    status, out, err = run("design --beyond 100urad --divergence 10urad --no-save --json")
    found = json.loads(out)
    assert status == 1 and "cannot be met" in err and not found["feasible"]
    assert 13 * urad < found["reachable"]["beyond"] < np.pi / 2 * 10.66 * urad
    assert found["reachable"]["efficiency"] >= 0.5


@pytest.mark.slow
def test_the_command(result, tmp_path):
    found = run_json("design --beyond 5urad --divergence 10urad")
    assert_allclose(
        [found[key] for key in ("radius", "length", "incidence", "efficiency")],
        [result.radius, result.length, result.incidence, result.efficiency],
        1e-4,
    )
    assert found["converged"] is True and (tmp_path / "vrjax-design/design.png").stat().st_size > 10_000


def test_any_objective_and_constraint():
    """The largest |mean angle| with an acceptance of 200 µrad and at most 1 mm of crystal is at R = 5 m."""
    found = vr.design(
        PARABOLA,
        BEAM,
        5 * urad,
        objective=lambda crystal, beam, _: -vr.mean_angle(crystal, beam),
        constraints=[
            lambda crystal, *_: crystal.length / crystal.radius - 200 * urad,
            lambda crystal, *_: 1 * mm - crystal.length,
        ],
    )
    assert found.converged
    assert_allclose([found.radius, found.length], [5.0, 1 * mm], rtol=1e-3)


@slow
def test_a_row_sets_each_tilt():
    found = vr.design(PARABOLA, BEAM, 40 * urad, crystals=5, alignment_error=5 * urad)
    assert found.converged and np.all(np.diff(found.incidences) > 5 * urad)
    others = np.array(found.incidences) + np.random.default_rng(0).normal(0, 3 * urad, (20, 5))
    assert np.max(vr.row_efficiency(found.crystal, BEAM, 40 * urad, others, 5 * urad)) < found.efficiency


@slow
def test_a_saved_fits_errors_carry_through():
    fit = vr.fit()
    fit.save("fit.json")
    found = vr.design("fit.json", BEAM, 5 * urad)
    # A small sample of the covariance keeps the efficiency linear in the parameters.
    best = [fit.values["depth"], fit.values["max_force"]]
    drawn = best + 0.01 * np.random.default_rng(0).normal(size=(500, 2)) @ np.linalg.cholesky(fit.covariance).T
    spread = efficiency(found.radius, found.length, found.incidence, potential=vr.Parabolic(*drawn.T)).std()
    assert_allclose(found.efficiency_error, 100 * spread, rtol=0.1)
