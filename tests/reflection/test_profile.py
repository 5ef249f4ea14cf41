import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests import oracles
from tests.support import BEAMS, DEPTH, FORCE, R_C, THETA_C, all_finite, bent, both_charges, slow_for_negative


@both_charges
@pytest.mark.parametrize("ratio", [1e-3, 0.3, 1.0, 1.5, 25.0, 1e4])
def test_profile_matches_a_dense_sampling(sign, ratio):
    crystal, beam = bent(ratio), BEAMS[sign]
    angles = np.asarray(vr.thick_angle(crystal, beam, (np.arange(200_000) + 0.5) / 200_000))
    mean, spread = float(vr.mean_angle(crystal, beam)), float(vr.angle_spread(crystal, beam))
    edges = mean + spread * np.linspace(-4, 26, 1501)
    bins = vr.profile(crystal, beam, edges)
    assert_allclose(bins.sum(), 1, atol=1e-8)
    assert_allclose(bins, np.histogram(angles, edges)[0] / angles.size, atol=3e-5)
    centres = (edges[1:] + edges[:-1]) / 2
    assert_allclose(bins @ centres, mean, atol=1e-3 * spread)
    assert_allclose(np.sqrt(bins @ (centres - mean) ** 2), spread, rtol=1e-3)


@slow_for_negative
def test_profile_and_its_gradient_match_an_independent_calculation(sign):
    edges = np.linspace(-1.65, 0.2, 14) * THETA_C

    def ours(p):
        return vr.profile(vr.Crystal(vr.Parabolic(p[0], p[1]), p[2]), BEAMS[sign], edges, p[3])

    def independent(depth, force, radius, smearing):
        theta_c, k = np.sqrt(2 * depth / 400e9), 400e9 / (force * radius)
        if smearing == 0:
            return oracles.sharp_profile(sign, k, edges / theta_c)
        return oracles.smeared_profile(sign, k, edges / theta_c, smearing / theta_c)

    slopes_of = jax.jit(jax.jacrev(ours))
    for smearing in (0.0, 0.2 * THETA_C):
        point = np.array([DEPTH, FORCE, 8 * R_C, smearing])
        assert_allclose(ours(jnp.asarray(point)), independent(*point), atol=1e-5)
        slopes = slopes_of(point)
        assert all_finite(slopes)
        for i in range(4 if smearing else 3):
            expected = oracles.central_difference(lambda x, i=i, p=point: independent(*p[:i], x, *p[i + 1 :]), point[i])
            assert_allclose(slopes[:, i] * point[i], expected * point[i], atol=2e-4)


@slow_for_negative
def test_narrow_smearing_tends_to_the_sharp_profile(sign):
    edges = np.linspace(-1.65, 0.2, 14) * THETA_C
    bins = vr.profile(bent(8.0), BEAMS[sign], edges, np.array([0.0, 1e-9, 1e-4]) * THETA_C)
    assert_allclose(bins[1:], [bins[0], bins[0]], atol=2e-5)


def test_mean_of_the_profile_has_the_right_gradient_and_the_average_over_b_does_not():
    edges = np.linspace(-1.7, -1.1, 241) * THETA_C

    def slope(mean_of):
        return jax.grad(lambda ratio: mean_of(vr.Crystal(vr.Parabolic(DEPTH, FORCE), ratio * R_C)) / THETA_C)(25.0)

    exact = -np.pi * (1 - 1 / 25) / 25**2
    centres, impacts = (edges[1:] + edges[:-1]) / 2, (np.arange(4000) + 0.5 - 2000) / 4000 * 4 * DEPTH / FORCE
    assert_allclose(slope(lambda c: vr.profile(c, BEAMS[1], edges, 0.01 * THETA_C) @ centres), exact, rtol=1e-4)
    assert slope(lambda c: vr.reflection_angle(c, BEAMS[1], impacts, 20 * THETA_C).mean()) < 1000 * exact


def test_infinite_edges_and_bad_edges():
    assert_allclose(vr.profile(bent(5.0), BEAMS[-1], [-np.inf, 0.0, np.inf], 3e-6).sum(), 1, atol=1e-12)
    with pytest.raises(vr.InputError, match="increase"):
        vr.profile(bent(5.0), BEAMS[1], [0.0, -1e-5])
    with pytest.raises(vr.InputError, match="smearing"):
        vr.profile(bent(5.0), BEAMS[1], [0.0, 1e-5], -1e-6)


@pytest.mark.slow
def test_float32():
    edges = np.linspace(-1.65, 0.2, 14) * THETA_C
    smearing = np.array([0.0, 1e-3, 0.3]) * THETA_C
    exact = vr.profile(bent(8.0), BEAMS[-1], edges, smearing)
    with jax.enable_x64(False):
        assert_allclose(vr.profile(bent(8.0), BEAMS[-1], edges, smearing), np.asarray(exact), atol=1e-4)
        assert all_finite(jax.grad(lambda c: vr.profile(c, BEAMS[-1], edges, smearing)[:, 6].sum())(bent(8.0)))
