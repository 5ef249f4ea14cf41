import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import vrjax as vr
from tests import oracles
from tests.support import (
    BEAMS,
    DEPTH,
    FORCE,
    PARABOLA,
    R_C,
    THETA_C,
    all_finite,
    bent,
    both_charges,
    count_compilations,
    reference,
    slow_for_negative,
)

RATIOS = np.array([1e-3, 0.01, 0.3, 0.99, 1.0, 1.01, 3.0, 25.0, 1e3, 1e4])


@both_charges
def test_moments_match_the_reference(sign):
    ratio, mean, spread = reference("moments", sign)
    assert_allclose(vr.mean_angle(bent(ratio), BEAMS[sign]) / THETA_C, mean, atol=1e-12, rtol=0)
    assert_allclose(vr.angle_spread(bent(ratio), BEAMS[sign]) / THETA_C, spread, rtol=1e-6)


@both_charges
def test_thick_angle_matches_the_reference(sign):
    ratio, nu, angle = reference("thick", sign)
    assert_allclose(vr.thick_angle(bent(ratio), BEAMS[sign], nu) / THETA_C, angle, atol=1e-9, rtol=0)


@both_charges
@settings(max_examples=25, derandomize=True, deadline=None)
@given(log_ratio=st.floats(0.01, 4), nu=st.floats(1e-6, 1 - 1e-6))
def test_thick_angle_matches_the_papers_sums(sign, log_ratio, nu):
    expected = oracles.thick_angle(sign, 10**-log_ratio, nu, terms=400)
    assert_allclose(vr.thick_angle(bent(10**log_ratio), BEAMS[sign], nu) / THETA_C, expected, atol=1e-8)


@both_charges
def test_thick_angle_averages_to_the_mean_at_every_radius(sign):
    nu = (np.arange(400_000) + 0.5) / 400_000
    angles = vr.thick_angle(bent(RATIOS[:, None]), BEAMS[sign], nu)
    assert_allclose(angles.mean(1) / THETA_C, vr.mean_angle(bent(RATIOS), BEAMS[sign]) / THETA_C, atol=2e-5)
    assert_allclose(angles.std(1), vr.angle_spread(bent(RATIOS), BEAMS[sign]), rtol=2e-4)


@both_charges
@pytest.mark.parametrize("name", ["mean_angle", "angle_spread", "thick_angle"])
def test_gradients_match_differences_of_an_independent_calculation(sign, name):
    reduced = {
        "mean_angle": lambda k: oracles.average_over_nu(lambda nu: oracles.thick_angle(sign, k, nu)),
        "angle_spread": lambda k: oracles.spread(sign, k),
        "thick_angle": lambda k: oracles.thick_angle(sign, k, 0.3),
    }[name]
    point = np.array([DEPTH, FORCE, 4.0, 2e9])

    def independent(depth, force, radius, momentum):
        pv = momentum**2 / np.hypot(momentum, 938.27208943e6)
        return np.sqrt(2 * depth / pv) * reduced(pv / (force * radius))

    point[2] = 0.02
    beam = vr.Beam(point[3], "proton" if sign > 0 else "antiproton")
    extra = (0.3,) if name == "thick_angle" else ()
    crystal, beam = jax.grad(getattr(vr, name), (0, 1))(vr.Crystal(PARABOLA, point[2]), beam, *extra)
    for i, slope in enumerate([crystal.potential.depth, crystal.potential.max_force, crystal.radius, beam.momentum]):
        expected = oracles.central_difference(lambda x, i=i: independent(*point[:i], x, *point[i + 1 :]), point[i])
        assert_allclose(slope, expected, rtol=2e-6)


@slow_for_negative
def test_derivatives_are_finite_at_the_singular_points(sign):
    beam = vr.Beam(6e11, BEAMS[sign].particle)
    radii = vr.critical_radius(bent(1.0), beam) * RATIOS

    def everything(radius):
        crystal = vr.Crystal(PARABOLA, radius)
        ends = vr.thick_angle(crystal, beam, jnp.array([0.0, 1e-12, 0.5, 1.0]))
        return vr.mean_angle(crystal, beam), vr.angle_spread(crystal, beam), ends

    slopes = jax.jit(jax.vmap(jax.jacrev(everything)))(radii)
    assert all_finite(slopes)
    assert np.all(slopes[0][RATIOS <= 1] == 0)
    assert np.all(vr.mean_angle(vr.Crystal(PARABOLA, radii[RATIOS <= 1]), beam) == 0)


def test_hessian_of_the_mean():
    curvature = jax.hessian(vr.mean_angle)(bent(5.0), BEAMS[1]).radius.radius
    assert_allclose(curvature, np.pi * THETA_C * (2 * 0.2 - 3 * 0.2**2) / (5 * R_C) ** 2, rtol=1e-10)


def test_a_negative_particle_on_a_top_orbits_for_ever():
    assert np.all(vr.thick_angle(bent(10.0), BEAMS[-1], [0.0, 1.0]) == np.inf)


@slow_for_negative
def test_float32(sign):
    nu = np.array([0.02, 0.3, 0.6, 0.98])
    crystal = bent(RATIOS[:, None] * 1.003)

    def angles(crystal, beam):
        return vr.thick_angle(crystal, beam, nu), vr.mean_angle(crystal, beam)

    exact = angles(crystal, BEAMS[sign])
    with jax.enable_x64(False):
        single = angles(crystal, BEAMS[sign])
        assert all_finite(jax.grad(lambda *both: sum(a.sum() for a in angles(*both)), (0, 1))(crystal, BEAMS[sign]))
        assert all_finite(jax.hessian(vr.mean_angle)(bent(10.0), BEAMS[sign]))
    for low, high in zip(single, exact, strict=True):
        assert low.dtype == np.float32
        assert_allclose(np.asarray(low) / THETA_C, high / THETA_C, atol=1e-4)


def test_new_values_do_not_recompile():
    vr.thick_angle(vr.Crystal(PARABOLA, 10.0), BEAMS[1], 0.5)
    others = [3, np.float64(4.0), np.float32(5.0), jnp.array(6.0, float)]
    with count_compilations() as compiled:
        for radius in others:
            vr.thick_angle(vr.Crystal(vr.Parabolic(20, 5e11), radius), vr.Beam(1e11, "e+"), 0.25)
    assert not compiled
    with count_compilations() as compiled:
        vr.thick_angle(vr.Crystal(PARABOLA, np.ones(13)), BEAMS[1], 0.5)
    assert compiled
