"""The forms that compile quickly, against the plain ones that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.special import ndtr

from vrjax.core import lean
from vrjax.core.special import hurwitz_zeta
from vrjax.potentials.cubics import cubic, cubic_factors
from vrjax.reflection.reduced import Indicatrix
from vrjax.reflection.smearing import smeared_shares_below
from vrjax.transport.distribution import bin_shares


def test_the_lean_operations_keep_their_values_and_two_derivatives():
    def ours(x):
        (spread,) = lean.spread_together([x[0]], 3)
        return lean.recomputed(lean.reciprocal)(lean.apart(x)) + lean.inverse_root(lean.stored(lean.fenced(x))) * spread

    def plain(x):
        return 1 / x + x[0] / jnp.sqrt(x)

    x = np.array([1e-3, 0.7, 40.0])
    for transform in (lambda function: function, jax.jacrev, jax.hessian):
        assert_allclose(jax.jit(transform(ours))(x), jax.jit(transform(plain))(x), rtol=1e-14)


@pytest.mark.parametrize("count", [1, 2, 16, 17])
def test_the_running_argmax_is_the_latest_of_the_largest_so_far(count):
    rows = np.random.default_rng(count).integers(0, 6, (3, count)).astype(float)
    plain = [[end - np.argmax(row[end::-1]) for end in range(count)] for row in rows]
    assert_array_equal(jax.jit(lean.running_argmax)(rows), plain)


def test_bin_shares_are_those_of_the_mean_of_two_envelopes():
    random = np.random.default_rng(0)
    below = np.outer([1, 1, 0.1, 0, -1], np.linspace(0, 1, 12)) + random.normal(0, 0.1, (5, 12))
    mean = (np.maximum.accumulate(below, 1) + np.minimum.accumulate(below[:, ::-1], 1)[:, ::-1]) / 2
    first, end = below[:, :1], np.maximum(below[:, -1:], below[:, :1])
    assert_allclose(jax.jit(bin_shares)(below), np.diff(np.hstack([first, mean[:, 1:-1].clip(first, end), end])))
    check_grads(jax.jit(bin_shares), (below,), 1, ["rev"], eps=1e-7)


def test_the_smeared_shares_and_two_derivatives_in_long_cells_and_short_ones():
    angles, shares = np.array([[-3.0, -2.99, -1.0, 0.5, 0.5], [2.0, 1.0, 1.02, -9.0, -9.5]]), np.array([0.7, 0.3])
    edges, sides, nodes = np.array([-2.5, 0.4, 3.0]), np.array([1, 1, -1.0]), Indicatrix(angles, shares, 1).positions()

    def by_quadrature(edge, side, row):
        return quad(lambda nu: ndtr(side * (edge - np.interp(nu, nodes, row)) / 0.6), 0, 1, points=nodes[1:-1])[0]

    @jax.jit
    def found(angles, shares, edges, width):
        return smeared_shares_below(Indicatrix(angles, shares, 1.0), edges, width, sides)

    expected = [shares @ [by_quadrature(*each, row) for row in angles] for each in zip(edges, sides, strict=True)]
    assert_allclose(found(angles, shares, edges, 0.6), expected, rtol=1e-6)
    check_grads(found, (angles, shares, edges, 0.6), 2, ["rev"], eps=1e-6)


@pytest.mark.parametrize("s", [0.5, -0.5])
def test_the_zeta_function_has_two_derivatives(s):
    check_grads(jax.jit(lambda a: hurwitz_zeta(s, a)), (np.array([0.05, 1.0, 30.0]),), 2, ["rev"], eps=1e-6)


def test_cubics_from_a_spectrum_follow_its_function_and_two_derivatives():
    count, x = 256, np.linspace(-1.1, 1.3, 50)
    rows = np.fft.irfft(cubic_factors(count) * np.fft.rfft(np.sin(4 * np.pi * np.arange(count) / count)))
    for by_x, tolerance in enumerate([2e-8, 2e-6, 3e-4]):
        found = cubic(count, lambda power, cells: rows[power][np.asarray(cells)], by_x, x)
        assert_allclose(found / (4 * np.pi) ** by_x, np.sin(4 * np.pi * x + by_x * np.pi / 2), atol=tolerance)
