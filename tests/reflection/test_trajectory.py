import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests import oracles
from tests.support import (
    BEAMS,
    PARABOLA,
    R_C,
    SPACING,
    TAU,
    THETA_C,
    all_finite,
    bent,
    both_charges,
    reference,
    slow_for_negative,
)

# R/R_c, b/d, θ₀/θ_c, and how long to follow the path, in τ.
PATHS = {
    "reflected": (10.0, -0.37, 3.0, 70.0),
    "far beyond the direct terms": (25.0, 0.11, 4.0, 220.0),
    "just above critical": (1.2, 0.3, 4.0, 12.0),
    "critical": (1.0, 0.2, 3.3, 8.0),
    "cosh arcs beyond the inflection": (0.05, 0.11, 21.0, 2.5),
    "strongest bending": (1e-3, -0.2, 200.0, 0.45),
    "weakest bending": (1e4, 0.45, 1.1, 25.0),
    "negative angle": (10.0, 0.2, -2.0, 20.0),
    "channeled or grazing": (10.0, 0.3, 0.2, 30.0),
    "channeled on the other side": (10.0, -0.4, -0.1, 30.0),
    "parallel entry": (4.0, 0.05, 0.0, 15.0),
    "entry on a plane": (10.0, 0.5, 0.7, 20.0),
}


@both_charges
@pytest.mark.parametrize("case", PATHS)
def test_path_solves_the_equation_of_motion(sign, case):
    ratio, impact, incidence, duration = PATHS[case]
    times = np.linspace(0, duration, 41)
    path = vr.trajectory(bent(ratio), BEAMS[sign], impact * SPACING, incidence * THETA_C, times * TAU)
    x, angle = oracles.solve_path(sign, 1 / ratio, 2 * impact - 1e-14, incidence, times)
    assert_allclose(path.x / SPACING, x / 2, atol=1e-6, rtol=0)
    assert_allclose(path.angle / THETA_C, angle, atol=1e-6, rtol=0)


@both_charges
def test_turning_point_matches_the_reference(sign):
    ratio, impact, incidence, planes, time, angle = reference("finite", sign)
    arguments = bent(ratio), BEAMS[sign], impact * SPACING, incidence * THETA_C
    point = vr.turning_point(*arguments)
    assert_allclose(vr.reflection_angle(*arguments) / THETA_C, angle, atol=1e-8, rtol=0)
    assert_allclose(point.depth / TAU, time, rtol=1e-9)
    assert np.array_equal(point.planes, planes)
    k = 1 / ratio
    level = (incidence**2 + sign * (2 * impact + sign * k) ** 2 - (sign > 0) * (1 - k) ** 2) / (4 * k)
    assert_allclose(point.nu, level % 1, atol=1e-8)


@slow_for_negative
def test_a_million_planes_under_jit(sign):
    angle = jax.jit(vr.reflection_angle)(bent(1e4), BEAMS[sign], 0.1234 * SPACING, 20.1 * THETA_C)
    assert_allclose(angle / THETA_C, oracles.paper_angle(sign, 1e-4, 0.2468, 20.1), atol=1e-8)


@slow_for_negative
def test_gradients(sign):
    def outputs(p, duration):
        crystal = vr.Crystal(vr.Parabolic(p[0] * 22.7, p[1] * 6e11), p[2] * R_C)
        arguments = crystal, BEAMS[sign], p[3] * SPACING, p[4] * THETA_C
        path = vr.trajectory(*arguments, jnp.array([0.0, 0.37, 1.0]) * duration * TAU)
        turn = vr.reflection_angle(*arguments[:3], jnp.maximum(arguments[3], 2 * THETA_C))
        return jnp.concatenate([path.x / SPACING, path.angle / THETA_C, turn[None] / THETA_C])

    @jax.jit
    def with_slopes(point, duration):
        return jax.jacrev(lambda p: (outputs(p, duration),) * 2, has_aux=True)(point)

    for case, (ratio, impact, incidence, duration) in PATHS.items():
        point = np.array([1.0, 1.0, ratio, impact, incidence])
        slopes = with_slopes(point, duration)[0]
        assert all_finite(slopes), case
        if case != "entry on a plane":
            steps = 1e-7 * np.diag(np.where(point == 0, 0.1, abs(point)))
            differences = [with_slopes(point + h, duration)[1] - with_slopes(point - h, duration)[1] for h in steps]
            assert_allclose(
                slopes * steps.sum(0)[None] * 1e7, np.transpose(differences) / 2e-7, 1e-3, 1e-3, err_msg=case
            )


def test_no_reflection_is_not_a_number():
    with pytest.warns(vr.ModelWarning, match="channeled"):
        assert np.isnan(vr.reflection_angle(bent(10.0), BEAMS[1], 0.0, 0.1 * THETA_C))
    with pytest.raises(vr.InputError, match="incidence"):
        vr.reflection_angle(bent(10.0), BEAMS[1], 0.0, -THETA_C)


def test_warns_of_a_turning_point_outside_the_crystal():
    with pytest.warns(vr.ModelWarning, match="beyond the crystal's length"):
        vr.reflection_angle(vr.Crystal(PARABOLA, 10.0, 1e-3), BEAMS[1], 0.0, 200e-6)


def test_other_potentials_are_refused():
    with pytest.raises(vr.InputError, match="Parabolic"):
        vr.trajectory(vr.Crystal(vr.Moliere("Si", "110"), 10.0), BEAMS[1], 0.0, 1e-5, 1e-4)


def test_float32_refuses_more_planes_than_it_can_count():
    crystal, beam = vr.Crystal(vr.Parabolic(22.7, 6e11), 14.0, 0.07), vr.Beam(6.8e12)
    with jax.enable_x64(False):
        with pytest.raises(vr.InputError, match="float64"):
            vr.reflection_angle(crystal, beam, 0.0, 2.5e-3)
        near, far = jax.jit(vr.reflection_angle)(crystal, beam, 0.0, np.array([5e-5, 2.5e-3]))
    assert np.isnan(far) and abs(near - vr.reflection_angle(crystal, beam, 0.0, 5e-5)) < 1e-8
