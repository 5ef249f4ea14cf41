import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests import oracles
from tests.support import (
    BEAMS,
    DEPTH,
    SPACING,
    THETA_C,
    all_finite,
    bent,
    both_charges,
    differences,
    silicon_reference,
    slow_for_negative,
)
from vrjax.units import angstrom, urad

MODELS = {"moliere": vr.Moliere, "doyle-turner": vr.DoyleTurner}


class PlainParabola(vr.Potential):
    depth: float
    spacing: float

    def energy(self, x):
        return self.depth * (2 * x - 1) ** 2


@both_charges
@pytest.mark.parametrize("plane", ["110", "111"])
@pytest.mark.parametrize("model", [pytest.param("moliere", marks=pytest.mark.slow), "doyle-turner"])
def test_silicon_matches_the_reference(model, plane, sign):
    radius, mean, spread = silicon_reference(model, plane, sign)[-3:]
    crystal, known = vr.Crystal(MODELS[model]("Si", plane), radius), np.isfinite(spread)
    assert_allclose(vr.mean_angle(crystal, BEAMS[sign]) / urad, mean, atol=1e-5, rtol=0)
    assert_allclose(np.asarray(vr.angle_spread(crystal, BEAMS[sign]))[known] / urad, spread[known], rtol=1e-3)


@slow_for_negative
def test_the_general_engine_gives_the_parabolas_closed_forms(sign):
    ratios, beam = np.array([1.2, 3.0, 25.0, 1e3]), BEAMS[sign]
    general, closed = bent(ratios, PlainParabola(DEPTH, SPACING)), bent(ratios)
    assert_allclose(vr.mean_angle(general, beam), vr.mean_angle(closed, beam), atol=1e-11 * THETA_C)
    assert_allclose(vr.thick_angle(general, beam, 0.3), vr.thick_angle(closed, beam, 0.3), atol=1e-8 * THETA_C)


@slow_for_negative
def test_thick_angle_of_111_averages_to_the_mean(sign):
    crystal = vr.Crystal(vr.DoyleTurner("Si", "111"), np.array([[1.0], [1.5], [10.0]]))
    angles = np.asarray(vr.thick_angle(crystal, BEAMS[sign], (np.arange(6000) + 0.5) / 6000))
    assert_allclose(angles.mean(1, keepdims=True), vr.mean_angle(crystal, BEAMS[sign]), atol=1e-3 * THETA_C)


@pytest.mark.parametrize(("plane", "sign"), [("110", 1), pytest.param("111", -1, marks=pytest.mark.slow)])
def test_gradient_of_the_mean_matches_differences_of_a_real_space_quadrature(plane, sign):
    def independent(scale, thermal, radius):
        energy, period = oracles.silicon(plane, thermal / angstrom, scale)
        return oracles.mean_by_quadrature(lambda r: sign * energy(r), period, radius)

    point = [1.1, 0.08 * angstrom, 3.0]
    slopes = jax.grad(vr.mean_angle)(vr.Crystal(vr.DoyleTurner("Si", plane, point[1], point[0]), point[2]), BEAMS[sign])
    for i, slope in enumerate([slopes.potential.scale, slopes.potential.thermal_amplitude, slopes.radius]):
        expected = oracles.central_difference(
            lambda x, i=i: independent(*point[:i], x, *point[i + 1 :]), point[i], 1e-4
        )
        assert_allclose(slope, expected, rtol=1e-5)


def in_logarithms(function, plane, sign):
    def wrapped(p):
        scale, thermal, radius = jnp.exp(p)
        return function(vr.Crystal(vr.DoyleTurner("Si", plane, thermal * angstrom, scale), radius), BEAMS[sign])

    return wrapped


OBSERVABLES = {
    "spread": lambda *both: vr.angle_spread(*both) / urad,
    "thick": lambda *both: vr.thick_angle(*both, 0.37) / urad,
    "profile": lambda *both: vr.profile(*both, np.linspace(-16, 2, 7) * urad, 1 * urad),
    "force": lambda crystal, _: crystal.potential.max_force / 1e11 + crystal.potential.depth,
}


@pytest.mark.parametrize(
    ("name", "plane", "sign"),
    [
        ("spread", "110", 1),
        pytest.param("force", "111", 1, marks=pytest.mark.slow),
        pytest.param("spread", "111", -1, marks=pytest.mark.slow),
        pytest.param("thick", "111", 1, marks=pytest.mark.slow),
        pytest.param("profile", "110", -1, marks=pytest.mark.slow),
    ],
)
def test_gradients_match_differences_and_stay_finite_through_the_critical_radius(name, plane, sign):
    function = jax.jit(in_logarithms(OBSERVABLES[name], plane, sign))
    slopes_of = jax.jit(jax.jacrev(function))
    for radius in (0.3, 1.5, 9.0):
        point = np.log([1.0, 0.075, radius])
        assert_allclose(slopes_of(point), differences(function, point, 1e-3), atol=1e-3, rtol=1e-3)
    critical = float(vr.critical_radius(vr.Crystal(vr.DoyleTurner("Si", plane), 1.0), BEAMS[sign]))
    assert all_finite([slopes_of(np.log([1, 0.075, critical * f])) for f in (0.999, 1 - 1e-9, 1, 1 + 1e-9, 1.001)])


TWICE_DIFFERENTIABLE = {
    "mean": lambda *both: vr.mean_angle(*both) / urad,
    "squared mean": lambda *both: (vr.mean_angle(*both) / urad) ** 2 / 10,  # its gradient holds the value too
    "depth": lambda crystal, _: crystal.potential.depth,
    "max_force": lambda crystal, _: crystal.potential.max_force / 1e11,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TWICE_DIFFERENTIABLE)
def test_hessians_match_differences(name):
    gradient = jax.jit(jax.grad(in_logarithms(TWICE_DIFFERENTIABLE[name], "110", 1)))
    hessian = jax.jit(jax.jacfwd(gradient))
    point = np.log([1.0, 0.075, 3.0])
    assert_allclose(hessian(point), differences(gradient, point, 1e-4), atol=1e-4)


@pytest.mark.slow
def test_the_means_gradient_near_the_critical_radius():
    gradient = jax.jit(jax.grad(in_logarithms(TWICE_DIFFERENTIABLE["mean"], "110", 1)))
    critical = float(vr.critical_radius(vr.Crystal(vr.DoyleTurner("Si", "110"), 1.0), BEAMS[1]))
    below, near, nearer = (gradient(np.log([1, 0.075, critical * f]))[2] for f in (0.999, 1 + 16e-4, 1 + 1e-4))
    # A new pocket's area grows as (R − R_c)^(5/4).
    assert below == 0
    assert_allclose(near / nearer, 2, rtol=0.03)


@pytest.mark.slow
def test_gradient_by_table_values_matches_differences():
    energy, period = oracles.silicon("111")
    values = energy(period * (np.arange(128) / 128 + 0.1))

    def mean(values):
        return vr.mean_angle(vr.Crystal(vr.Tabulated(values, period * angstrom, pockets=2), 4.0), BEAMS[1]) / urad

    assert_allclose(mean(values), oracles.mean_by_quadrature(energy, period, 4.0) / urad, atol=2e-3)
    slopes = jax.grad(mean)(values)
    for direction in (np.cos(np.arange(128) * np.pi / 16), np.eye(128)[40], values):
        expected = (mean(values + 1e-6 * direction) - mean(values - 1e-6 * direction)) / 2e-6
        assert_allclose(slopes @ direction, expected, rtol=1e-4, atol=1e-6)


def test_an_ion_sees_what_a_proton_of_its_rigidity_sees():
    crystal, lead = vr.Crystal(vr.Parabolic(DEPTH, 6e11), 10.0), vr.Beam(82 * 400e9, "Pb208")
    assert_allclose(vr.mean_angle(crystal, lead), vr.mean_angle(crystal, vr.Beam(lead.pv / 82, "e+")), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("plane", "sign"), [("110", 1), ("111", -1)])
def test_float32(plane, sign):
    crystal = vr.Crystal(vr.DoyleTurner("Si", plane), np.array([0.3, 1.0, 4.0, 30.0, 500.0]))

    def angles(crystal):
        return vr.mean_angle(crystal, BEAMS[sign]), vr.thick_angle(crystal, BEAMS[sign], 0.37)

    exact, gradient = angles(crystal), jax.grad(lambda c: vr.mean_angle(c, BEAMS[sign]).sum())
    with jax.enable_x64(False):
        single = angles(crystal)
        slopes = gradient(crystal)
    assert all_finite(slopes)
    assert_allclose(slopes.radius, gradient(crystal).radius, rtol=1e-3, atol=1e-15)
    assert_allclose(np.array(single), np.array(exact), atol=1e-4 * THETA_C)
