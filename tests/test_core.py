import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import vrjax as vr
from vrjax.core import numerics, programs
from vrjax.core.numerics import bisect, smooth_root
from vrjax.core.pointwise import pointwise
from vrjax.core.programs import program_key
from vrjax.text.setting import Default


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
