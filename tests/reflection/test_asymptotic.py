import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import vrjax as vr
from tests import oracles
from tests.support import BEAMS, R_C, SPACING, THETA_C, bent, both_charges
from vrjax import asymptotic
from vrjax.core.special import arctan2

PLUS, MINUS = BEAMS[1], BEAMS[-1]
RATIOS = np.array([[25.0], [400.0], [1e4]])
NU = np.linspace(0.05, 0.95, 10)


def exact(sign):
    return np.array([oracles.thick_angle(sign, 1 / ratio, NU, terms=20_000) for ratio in RATIOS.ravel()])


def exact_density(sign, k, nu):
    """On one branch, per θ_c, with its angles."""
    slope = (oracles.thick_angle(sign, k, nu * 1.001) - oracles.thick_angle(sign, k, nu * 0.999)) / (0.002 * nu)
    return oracles.thick_angle(sign, k, nu) * THETA_C, 1 / np.abs(slope)


@pytest.mark.parametrize("s", [0.5, -0.5])
def test_hurwitz_zeta_matches_mpmath(s):
    a = np.array([1e-6, 0.3, 1.0, 7.5, 1e4])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: asymptotic.hurwitz_zeta(s, x))))(a)
    assert_allclose(values, [float(mpmath.zeta(s, x)) for x in a], rtol=1e-9)
    assert_allclose(slopes, [float(-s * mpmath.zeta(s + 1, x)) for x in a], rtol=1e-8)


def test_lambert_w_matches_scipy():
    x = np.array([0, 1e-7, 1e-3, 1.0, 50.0, 1e30])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(asymptotic.lambert_w)))(x)
    w = special.lambertw(x).real
    assert_allclose([values, slopes], [w, np.exp(-w) / (1 + w)], rtol=1e-12)


def test_arctan2_matches_numpy_all_the_way_round():
    turn = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda t: arctan2(3 * jnp.sin(t), 3 * jnp.cos(t)))))(turn)
    assert_allclose(found, [turn, np.ones(1000)], atol=2e-15, rtol=0)


def test_positive_forms_approach_the_exact_ones():
    crystal, k = bent(RATIOS), 1 / RATIOS
    assert np.all(np.abs(asymptotic.positive_angle(crystal, PLUS, NU) / THETA_C - exact(1)) < 1.6 * k**1.5)
    assert_allclose(asymptotic.linear_mean_angle(crystal, PLUS) / THETA_C, -np.pi / 2 * ((1 - k) ** 2 - k**2))
    assert_allclose(asymptotic.positive_width(bent(1e3), PLUS) / THETA_C, 12**0.5 * oracles.spread(1, 1e-3), rtol=0.02)
    angles, density = exact_density(1, 1e-3, NU[2:-2])
    assert_allclose(asymptotic.rectangular_density(bent(1e3), PLUS, angles) * THETA_C, density, rtol=0.03)


def test_negative_forms_stay_below_the_exact_angle_by_a_share_of_k():
    for function, least, most in (
        (asymptotic.negative_angle, 0.07, 0.17),
        (asymptotic.negative_typical_angle, 0.09, 1.7),
    ):
        gap = (exact(-1) - function(bent(RATIOS), MINUS, NU) / THETA_C) * RATIOS
        assert least < gap.min() < gap.max() < most
    ratios = [asymptotic.negative_width(bent(x), MINUS) / THETA_C / oracles.spread(-1, 1 / x) for x in (25, 1e3)]
    assert ratios[0] < ratios[1] < 12**0.5


def test_negative_densities_match_where_each_applies():
    crystal = bent(400.0)
    for function, nu, low, high in (
        (asymptotic.lambert_density, np.array([0.3, 0.4, 0.5, 0.6]), 0.9, 1.05),
        (asymptotic.orbiting_density, np.array([1e-4, 1e-3]), 0.9, 1.0),
    ):
        angles, density = exact_density(-1, 1 / 400, nu)
        ratio = function(crystal, MINUS, angles) * THETA_C / density
        assert low < ratio.min() < ratio.max() < high
    angles = oracles.thick_angle(-1, 1 / 400, (np.arange(20_000) + 0.5) / 20_000)
    edges = angles.min() + np.linspace(-0.3, 0.3, 20_001) / 400
    share = np.trapezoid(asymptotic.rainbow_density(crystal, MINUS, edges * THETA_C), edges * THETA_C)
    assert_allclose(share, np.mean(angles < edges[-1]), rtol=0.25)


def test_fixed_incidence_profile_matches_a_sampling_of_impacts():
    impacts, incidence = (np.arange(20_000) + 0.5) / 10_000 - 1, 5.0
    k, crystal = 1 / 2000, bent(2000.0)
    # The thick-crystal ν of each impact, and from it the paper's first-order angle.
    nu = ((incidence**2 + (impacts + k) ** 2 - (1 - k) ** 2) / (4 * k)) % 1
    counts, edges = np.histogram(-np.pi / 2 * (1 - 4 * k * (1 - nu)), 5)
    fine = np.linspace(edges[0], edges[-1], 50_001)
    density = asymptotic.fixed_incidence_density(
        crystal, PLUS, (fine[1:] + fine[:-1]) / 2 * THETA_C, incidence * THETA_C
    )
    shares = np.asarray(density).reshape(5, -1).mean(1) * THETA_C * np.diff(edges)
    assert np.ptp(shares) > 0.008
    assert_allclose(shares, counts / counts.sum(), atol=0.003)


@both_charges
def test_born_angle_is_the_limit_of_strong_bending(sign):
    impacts, errors = np.linspace(-0.45, 0.45, 7), []
    for ratio in (1e-2, 1e-3):
        incidence = np.sqrt(2 * SPACING * 200.3 / (ratio * R_C))
        found = asymptotic.born_angle(bent(ratio), BEAMS[sign], impacts * SPACING, incidence)
        true = vr.reflection_angle(bent(ratio), BEAMS[sign], impacts * SPACING, incidence)
        errors.append(np.abs(found - true).max() / np.abs(true).max())
    assert errors[1] < min(0.06, errors[0])


@pytest.mark.parametrize(
    ("name", "beam", "arguments"),
    [
        ("positive_angle", PLUS, [0.3]),
        ("linear_mean_angle", PLUS, []),
        ("positive_width", PLUS, []),
        ("rectangular_density", PLUS, [-1.45 * THETA_C]),
        ("fixed_incidence_density", PLUS, [-1.45 * THETA_C, 3.1 * THETA_C]),
        ("negative_angle", MINUS, [0.3]),
        ("negative_typical_angle", MINUS, [0.3]),
        ("negative_width", MINUS, []),
        ("rainbow_density", MINUS, [-0.85 * THETA_C]),
        ("lambert_density", MINUS, [-0.8 * THETA_C]),
        ("orbiting_density", MINUS, [-0.5 * THETA_C]),
        ("born_angle", MINUS, [0.1 * SPACING, 3.1 * THETA_C]),
    ],
)
def test_gradients_match_differences(name, beam, arguments):
    both = jax.jit(
        jax.value_and_grad(lambda r: getattr(asymptotic, name)(bent(1.0).replace(radius=r), beam, *arguments))
    )
    expected = oracles.central_difference(lambda radius: both(radius)[0], 25 * R_C, 1e-7)
    assert expected != 0
    assert_allclose(both(25 * R_C)[1], expected, rtol=1e-5)


def test_the_wrong_charge_is_refused():
    with pytest.raises(vr.InputError, match="charge"):
        asymptotic.positive_width(bent(25.0), MINUS)
