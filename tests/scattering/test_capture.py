import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.support import BEAMS, PARABOLA, R_C, all_finite, differences
from vrjax.units import GeV

SILICON = vr.DoyleTurner("Si", "110")


@pytest.mark.parametrize(
    ("particle", "momentum", "ratio"),
    [
        ("proton", 50, 15),
        *(pytest.param("proton", p, ratio, marks=pytest.mark.slow) for p, ratio in [(400, 5), (400, 50), (50, 5)]),
        pytest.param("pi-", 50, 50, marks=pytest.mark.slow),
    ],
)
def test_capture_is_within_30_percent_of_the_tracker(particle, momentum, ratio):
    beam, straight = vr.Beam(momentum * GeV, particle), vr.Crystal(SILICON, 1.0)
    theta_c, radius = float(vr.critical_angle(straight, beam)), ratio * float(vr.critical_radius(straight, beam))
    crystal, count = vr.Crystal(SILICON, radius, 10 * radius * theta_c), 100_000 if ratio == 5 else 8192
    angles = vr.track(crystal, beam, 0, count, np.linspace(3, 4, count) * theta_c).deflection
    tracked = np.mean(angles > float(vr.mean_angle(crystal, beam)) + 3 * theta_c)
    assert_allclose(vr.capture_probability(crystal, beam), tracked, rtol=0.3)


@pytest.mark.parametrize(
    ("potential", "sign"),
    [
        (PARABOLA, 1),
        pytest.param(PARABOLA, -1, marks=pytest.mark.slow),
        pytest.param(SILICON, 1, marks=pytest.mark.slow),
    ],
)
def test_gradients_match_differences_and_stay_finite_at_the_critical_radius(potential, sign):
    def capture(p):
        radius, momentum, carried = jnp.exp(p) * np.array([R_C, 400e9, 3e-5])
        return vr.capture_probability(vr.Crystal(potential, radius), BEAMS[sign].replace(momentum=momentum), carried)

    both, point = jax.jit(jax.value_and_grad(capture)), np.log([15.0, 1.0, 1.0])
    assert_allclose(both(point)[1], differences(lambda p: both(p)[0], point, 1e-4), rtol=2e-3)
    assert all_finite([both(np.log([ratio, 1.0, 1.0])) for ratio in (0.5, 1.0, 1.001)])
    assert both(np.log([0.5, 1.0, 1.0]))[0] < 1e-9
