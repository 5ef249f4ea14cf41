import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.support import PROTONS, differences
from vrjax.units import GeV, mm, urad

SILICON = vr.DoyleTurner("Si", "110")
pytestmark = pytest.mark.slow


def tracked(crystal, beam, tilts, alignment_error, count=60_000):
    random, turned = np.random.default_rng(0), 0.0
    start, pencil = random.normal(0, beam.divergence, count), beam.replace(divergence=0.0)
    for seed, tilt in enumerate(tilts):
        incidences = tilt + start + turned + random.normal(0, alignment_error, count)
        turned += vr.track(crystal, pencil, seed, count, incidences).deflection
    return turned


def test_a_gentle_bend_has_the_trackers_efficiency_and_capture():
    """Against the tracker's figures. Of its 0.044 beyond the cut, a third is channeled from the entrance face."""
    crystal, beam = vr.Crystal(SILICON, 35.0, 2 * mm), PROTONS.replace(divergence=10 * urad)
    assert_allclose(vr.efficiency(crystal, beam, 5 * urad), 0.904, atol=0.01)
    assert_allclose(vr.capture_probability(crystal, beam), 0.031, rtol=0.1)


@pytest.mark.parametrize(
    ("particle", "plane", "tilts", "cuts"),
    [
        ("proton", "110", [35], [0, 5, 12, 18]),
        ("proton", "111", [40, 55, 70], [10, 20, 30, 40]),
        ("pi-", "110", [50], [0, 3, 8, 12]),
    ],
)
def test_efficiency_matches_the_tracker(particle, plane, tilts, cuts):
    crystal, beam = vr.Crystal(vr.DoyleTurner("Si", plane), 10.0, 1 * mm), vr.Beam(400 * GeV, particle, 15 * urad)
    tilts, cuts = np.array(tilts) * urad, np.array(cuts) * urad
    expected = np.mean(tracked(crystal, beam, tilts, 5 * urad)[:, None] < -cuts, 0)
    absorbed = tilts.size * crystal.length / 0.457  # which the tracker leaves in the beam
    assert_allclose(vr.row_efficiency(crystal, beam, cuts, tilts, 5 * urad), expected * (1 - absorbed), atol=0.01)


@pytest.mark.parametrize(
    ("particle", "momentum", "ratio"), [("proton", 50, 15), ("proton", 400, 5), ("proton", 400, 50), ("pi-", 50, 50)]
)
def test_capture_is_within_30_percent_of_the_tracker(particle, momentum, ratio):
    beam, straight = vr.Beam(momentum * GeV, particle), vr.Crystal(SILICON, 1.0)
    theta_c, radius = float(vr.critical_angle(straight, beam)), ratio * float(vr.critical_radius(straight, beam))
    crystal, count = vr.Crystal(SILICON, radius, 10 * radius * theta_c), 100_000 if ratio == 5 else 8192
    angles = vr.track(crystal, beam, 0, count, np.linspace(3, 4, count) * theta_c).deflection
    expected = np.mean(angles > float(vr.mean_angle(crystal, beam)) + 3 * theta_c)
    assert_allclose(vr.capture_probability(crystal, beam), expected, rtol=0.3)


def efficiency(logarithms):
    scale, radius, length, divergence, beyond, incidence = jnp.exp(logarithms) * np.array([1, 9, 8e-4, 15, 16, 40])
    crystal = vr.Crystal(SILICON.replace(scale=scale), radius, length)
    tilts = (incidence + jnp.arange(2) * 14) * urad
    return vr.row_efficiency(crystal, PROTONS.replace(divergence=divergence * urad), beyond * urad, tilts)


def capture(logarithms):
    scale, radius, momentum, carried = jnp.exp(logarithms) * np.array([1, 10, 400 * GeV, 30 * urad])
    return vr.capture_probability(vr.Crystal(SILICON.replace(scale=scale), radius), vr.Beam(momentum), carried)


@pytest.mark.parametrize(("function", "count"), [(efficiency, 6), (capture, 4)])
def test_gradients_need_no_grid_and_match_differences_in_both_precisions(function, count):
    both, point = jax.jit(jax.value_and_grad(function)), np.zeros(count)
    expected = differences(lambda at: both(at)[0], point, 1e-3)
    assert_allclose(both(point)[1], expected, rtol=0.01, atol=2e-3 * np.abs(expected).max())
    with jax.enable_x64(False):
        assert_allclose(both(point.astype(np.float32))[1], expected, rtol=0.02, atol=5e-3 * np.abs(expected).max())
