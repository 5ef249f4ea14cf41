import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from vrjax.core.numerics import bisect, smooth_root
from vrjax.core.pointwise import pointwise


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
