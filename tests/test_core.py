import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import vrjax as vr
from tests.support import count_compilations, differences
from vrjax.core import numerics, programs
from vrjax.core.minimise import Coordinates
from vrjax.core.pointwise import pointwise
from vrjax.core.programs import program_key
from vrjax.core.roots import bisect, smooth_root
from vrjax.core.trust_region import Box, Quadratic, descend
from vrjax.text.setting import Default
from vrjax.transport.scales import scales_of


def test_tiles_give_the_same_values_and_gradients():
    def function(a, b):
        return jnp.sin(a) * b

    a, b = np.random.default_rng(0).normal(size=(2, 20_011))
    for shapes in ((a, b), (a[:9000], b[:9000]), (a[:7001, None], b[:3]), (a[:3, None], b)):
        tiled = jax.value_and_grad(lambda *given: pointwise(function, tiled=True)(*given).sum(), (0, 1))(*shapes)
        plain = jax.value_and_grad(lambda *given: function(*jnp.broadcast_arrays(*given)).sum(), (0, 1))(*shapes)
        jax.tree.map(lambda found, expected: assert_allclose(found, expected, atol=1e-9), tiled, plain)


def test_the_quick_root_is_the_bisected_one():
    levels, ends = np.geomspace(1e-6, 0.999, 50), (np.zeros(50), np.full(50, np.pi / 2))
    for find in (bisect, smooth_root):
        assert_allclose(find(lambda x: jnp.cos(x) - 1 + levels, *ends), np.arccos(1 - levels), atol=1e-12)


def test_a_program_is_kept_only_under_a_key_that_no_other_can_have():
    assert program_key(numerics.normal_pdf) not in (None, program_key(numerics.normal_cdf))
    assert program_key(vr.mean_angle) != program_key(vr.mean_angle.__wrapped__)
    assert program_key(numerics.normal_pdf, "Si") != program_key(numerics.normal_pdf, Default("Si"))
    lookalikes = jax.grad(numerics.normal_pdf), jax.vmap(numerics.normal_pdf), numerics.derivative(numerics.normal_pdf)
    assert [program_key(each) for each in lookalikes] == [None] * 3
    assert program_key(numerics.normal_pdf, lookalikes[0]) is None


def test_a_function_and_its_gradient_share_no_kept_program(monkeypatch, tmp_path):
    monkeypatch.setattr(programs, "folder", tmp_path)
    for _ in range(2):
        value = programs.kept_jit(numerics.normal_cdf)(0.0)
        slope = programs.kept_jit(jax.grad(numerics.normal_cdf))(0.0)
        np.testing.assert_allclose([value, slope], [0.5, (2 * np.pi) ** -0.5])
    assert len(list(tmp_path.glob("traced-*"))) == 1


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("high", [[2, 2, 2], [0.6, 2, 2], [2, -0.5, 2]])
def test_the_trust_region_finds_scipys_minimum_within_bounds(learns, high):
    """On Rosenbrock's valley, with Gauss–Newton's curvature or with none. It is NaN a little beyond the minimum."""

    def residuals(x):
        return np.append(10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1])

    def evaluate(x):
        jacobian, value = differences(residuals, x, 1e-4), np.nan if x[0] > 1.05 else residuals(x) @ residuals(x)
        return Quadratic(value, 2 * residuals(x) @ jacobian, 2 * jacobian.T @ jacobian * (not learns), 1e-12)

    box, start = Box(np.full(3, -0.5), np.array(high, float), np.ones(3)), np.array([0.2, -0.5, 0.0])
    iterates = list(descend(evaluate, start, box, np.eye(3) if learns else None))
    expected = optimize.minimize(optimize.rosen, start, bounds=np.transpose(box[:2]), jac=optimize.rosen_der, tol=1e-14)
    assert iterates[-1].converged and len(iterates) < 80
    assert_allclose(iterates[-1].point, expected.x, atol=1e-5)


def test_a_search_that_cannot_reach_a_minimum_says_so():
    def evaluate(x):
        return Quadratic(np.nan if x[0] > 1 else -x[0], -np.ones(1), np.zeros((1, 1)), 1e-6)

    box = Box(np.zeros(1), np.full(1, np.inf), np.ones(1))
    *_, last = descend(evaluate, np.array([0.3]), box, np.eye(1))
    assert not last.converged and abs(last.point[0] - 1) < 1e-4
    assert not next(descend(evaluate, np.array([2.0]), box)).converged


@pytest.mark.parametrize("is_kept", [False, True])
def test_a_rehearsal_compiles_each_stage_once_and_changes_no_result(monkeypatch, tmp_path, is_kept):
    monkeypatch.setattr(programs, "folder", tmp_path if is_kept else None)
    first, second = (programs.kept_jit(each, "least") for each in (numerics.normal_cdf, numerics.normal_pdf))
    points = np.linspace(-1, 1, 5 + is_kept)
    with count_compilations() as compiled:
        with programs.rehearsal():
            assert not second(first(points)).any()
        found = second(first(points))
    assert len(compiled) == 2
    assert_allclose(found, stats.norm.pdf(stats.norm.cdf(points)))


def test_what_a_rehearsal_asks_of_the_scales_is_true():
    crystal = vr.Crystal(vr.Parabolic(22.7, 6e11), 7.125, 1e-3)
    with programs.rehearsal():
        scales = scales_of(crystal, vr.Beam(400e9))
    assert_allclose(scales.unit, vr.critical_angle(crystal, vr.Beam(400e9)), 1e-5)


def test_the_derivatives_of_a_fits_coordinates_for_every_kind_of_bound():
    bounds = [(0.5, 3.0), (0.5, np.inf), (-np.inf, 3.0), (-np.inf, np.inf)] * 2
    coordinates = Coordinates.of([True] * 4 + [False] * 4, [1.5] * 8, bounds)
    point = coordinates.locate(np.full(8, 2.0))
    slope = numerics.derivative(coordinates.values)
    assert_allclose(coordinates.values(point), 2.0)
    assert_allclose(coordinates.derivatives(point), [slope(point), numerics.derivative(slope)(point)], atol=1e-12)
