import numpy as np
import pytest
from iminuit import Minuit
from numpy.testing import assert_allclose

import vrjax as vr
from tests import oracles
from tests.support import BEAMS, R_C, THETA_C, fit_exactly, gaussian_histogram, shared
from vrjax.units import urad

EDGES = np.arange(-60, 61) * urad


def synthetic_cost(smearing, count=40_000, **options):
    """Particles drawn from the paper's sums at R = 4 R_c, with an offset of 0.5 µrad and a flat background."""
    random = np.random.default_rng(3)
    angles = (
        oracles.thick_angle(1, 1 / 4, random.uniform(size=count)) * THETA_C + random.normal(0.5, smearing, count) * urad
    )
    counts = np.histogram(angles, EDGES)[0] + random.poisson(20, EDGES.size - 1)
    amorphous = vr.Histogram(EDGES, gaussian_histogram(0.5, smearing, count)[1])
    span = (-30 * urad, 10 * urad)
    return vr.ProfileCost(
        vr.Histogram(EDGES, counts), radius=4 * R_C, beam=BEAMS[1], span=span, amorphous=amorphous, **options
    )


@pytest.fixture(scope="module")
def result():
    return fit_exactly(synthetic_cost(4.0, background=0))


def assert_recovers_the_truth(result, smearing):
    truth = {"depth": 22.7, "max_force": 6e11, "profile.smearing": smearing * urad, "profile.offset": 0.5 * urad}
    for name, value in (truth | {"profile.background_0": 20, "profile.norm": 40_000}).items():
        assert abs(result.values[name] - value) < 3 * result.errors[name], name
    assert result.valid and result.errors["depth"] < 0.5


def test_a_synthetic_profile_gives_back_its_parameters(result):
    assert_recovers_the_truth(result, 4.0)
    values, points = result.values, [point for point in result.points if point["kind"] == "profile"]
    theta_c, k = np.sqrt(2 * values["depth"] / 400e9), 6e11 / values["max_force"] / 4
    shares = oracles.smeared_profile(
        1, k, (EDGES[30:71] - values["profile.offset"]) / theta_c, values["profile.smearing"] / theta_c
    )
    expected, seen = (
        values["profile.norm"] * shares + values["profile.background_0"],
        np.array([point["observed"] for point in points]),
    )
    assert_allclose([point["expected"] for point in points], expected, rtol=1e-6)
    assert_allclose(
        [point["pull"] ** 2 for point in points], 2 * (expected - seen + seen * np.log(seen / expected)), atol=1e-4
    )


def test_the_interval_agrees_with_minos(result):
    cost = result.cost
    other = Minuit(cost, *cost.start, name=cost.names)
    other.errors = [result.errors[name] for name in cost.names]
    found = other.migrad().minos("max_force").merrors["max_force"]
    assert_allclose(
        np.array(result.interval("max_force")) - result.values["max_force"], [found.lower, found.upper], 0.01
    )


@pytest.mark.parametrize(
    ("count", "low", "high"), [(150, 0.57, 0.79), pytest.param(2000, 0.65, 0.71, marks=pytest.mark.slow)]
)
def test_toy_intervals_cover(result, count, low, high):
    toys = result.toys(count, intervals=["depth", "max_force"])
    assert toys.converged.mean() > 0.99
    assert low <= toys.coverage("depth") <= high and low <= toys.coverage("max_force") <= high


@pytest.mark.slow
def test_a_narrow_smearing_is_resolved():
    assert_recovers_the_truth(fit_exactly(synthetic_cost(1.0, background=0)), 1.0)


@pytest.mark.slow
def test_stf49():
    reflected, amorphous = (
        vr.read_histogram(shared("ua9/STF49.root"), "hH8", window=(low * urad, (low + 16) * urad)) for low in (16, -32)
    )
    options = {"radius": 3.24, "beam": vr.Beam(400e9), "span": (-30 * urad, 10 * urad), "amorphous": amorphous}
    result = fit_exactly(vr.ProfileCost(reflected, **options))
    assert result.p_value > 0.01
    fitted = [point["expected"] for point in result.points if point["kind"] == "profile"]
    sigma = vr.measure_peak(vr.Histogram(EDGES[30:71], fitted)).sigma
    assert_allclose(sigma / urad, 7.53, atol=2 * 0.08)


def test_an_empty_range_is_refused():
    with pytest.raises(vr.InputError, match="too little to fit"):
        fit_exactly(vr.ProfileCost(vr.Histogram(EDGES, np.ones(120)), radius=3.0, beam=BEAMS[1], span=(0.01, 0.02)))
