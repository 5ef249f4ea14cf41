import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import vrjax as vr
from tests import oracles
from tests.support import BEAMS, PARABOLA, R_C, THETA_C, all_finite, differences
from vrjax.units import mm, urad


def sample(crystal, beam, tilts, alignment_error, count=200_000):
    """Deflections drawn one particle at a time from the model that docs/methods.md states. NaN if absorbed."""
    random, bend = np.random.default_rng(0), crystal.length / crystal.radius
    carried = np.geomspace(0.01, 1000, 80) * urad
    further = np.asarray(vr.capture_probability(crystal, beam, carried))
    direction, total = random.normal(0, beam.divergence, count), np.zeros(count)
    for tilt in tilts:
        incidence = (tilt + direction + total + random.normal(0, alignment_error, count)) / THETA_C
        reflects = random.uniform(size=count) < ndtr(3 * (incidence - 1)) - ndtr(3 * (incidence + 1 - bend / THETA_C))
        angles = oracles.thick_angle(beam.charge, R_C / crystal.radius, random.uniform(size=count), 12) * THETA_C
        angles += np.interp(
            -random.uniform(size=count), np.append(-further[0], -further), np.append(0, carried), left=0
        )
        total += reflects * angles + random.normal(0, float(vr.scattering_angle(crystal, beam)), count)
    free_path = 1 / (8 / 5.431e-10**3 * 0.43e-28) if beam.particle == "proton" else np.inf
    return np.where(random.exponential(free_path, count) > len(tilts) * crystal.length, total, np.nan)


@pytest.mark.parametrize(
    ("particle", "tilts", "cuts"),
    [
        ("proton", [35], [0, 5, 12, 18]),
        ("proton", [40, 55, 70, 80, 110], [20, 40, 55, 70]),
        pytest.param("e-", [50], [0, 3, 8, 12], marks=pytest.mark.slow),
    ],
)
def test_efficiency_matches_direct_sampling(particle, tilts, cuts):
    crystal, beam = vr.Crystal(PARABOLA, 10.0, 1 * mm), vr.Beam(400e9, particle, 15 * urad)
    tilts, cuts = np.array(tilts) * urad, np.array(cuts) * urad
    sampled = np.mean(sample(crystal, beam, tilts, 5 * urad)[:, None] < -cuts, 0)
    assert_allclose(vr.row_efficiency(crystal, beam, cuts, tilts, 5 * urad), sampled, atol=0.004)


@pytest.mark.parametrize("count", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_gradients_match_differences_and_stay_finite_at_the_singular_points(count):
    def efficiency(p):
        depth, radius, length, divergence, beyond, incidence = p * np.array([22.7, R_C, mm, urad, urad, urad])
        crystal, beam = vr.Crystal(vr.Parabolic(depth, 6e11), radius, length), BEAMS[1].replace(divergence=divergence)
        return vr.row_efficiency(crystal, beam, count * beyond, incidence + jnp.arange(count) * 14 * urad)

    both, point = jax.jit(jax.value_and_grad(efficiency)), np.array([1.0, 12, 0.8, 15, 8, 40])
    assert_allclose(both(point)[1], differences(lambda p: both(p)[0], point, 1e-5), rtol=1e-3, atol=1e-7)
    assert all_finite([both(np.array([1.0, ratio, 0.8, 0, 0, 0])) for ratio in (0.5, 1, 1e4)])


@pytest.mark.slow
def test_float32_and_the_default_incidence():
    crystal, beam = vr.Crystal(PARABOLA, 10.0, 1 * mm), vr.Beam(400e9, divergence=10 * urad)
    both = jax.value_and_grad(vr.efficiency)
    exact = vr.efficiency(crystal, beam, 5 * urad, 50 * urad)
    with jax.enable_x64(False):
        single, slopes = both(crystal, beam, 5 * urad)
    assert_allclose(single, exact, atol=1e-4)
    assert_allclose(slopes.radius, both(crystal, beam, 5 * urad)[1].radius, rtol=0.01)
