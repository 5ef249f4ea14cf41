"""Three faults of XLA on the CPU, which docs/validation.md describes."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.support import PROTONS
from vrjax.core.devices import on_every_core
from vrjax.core.numerics import matmul
from vrjax.core.pointwise import pointwise
from vrjax.transport import maps
from vrjax.transport.kernels import Effects
from vrjax.transport.response import Response

CRYSTAL = vr.Crystal(vr.DoyleTurner("Si", "110"), 5.0, 0.6e-3)
DETECTOR, INCIDENCES = vr.Detector(2e-6, 2e-6), np.linspace(-30e-6, 30e-6, 30)


def test_a_product_from_real_parts_is_the_complex_one():
    real, imaginary = np.random.default_rng(0).normal(size=(2, 5, 5))
    for a, b in itertools.product([real, real + 1j * imaginary, real[0] - 1j * imaginary[1]], repeat=2):
        assert_allclose(matmul(a, b), a @ b)
    assert_allclose(jax.grad(lambda x: matmul(1j * x, 1j * real).real.sum())(real[0]), -real.sum(1))


def largest_change_beside_another_solve():
    """Two resolved maps of unequal length run side by side. Their few steps make them quick, and not right."""
    usual = vr.PhaseGrid.covering(CRYSTAL, PROTONS.replace(divergence=1e-5), 0.0).replace(far_cells=1152, single=True)
    grids = [usual.replace(steps_per_block=2, blocks=blocks) for blocks in (10, 30)]

    @jax.jit
    def seen(crystal, grid, incidences):
        response = Response.of(crystal, PROTONS, grid, 1e-6, Effects())
        return maps.observe(response, DETECTOR, incidences, 0 * incidences).spectrum

    def solved(grid):
        return np.asarray(seen(CRYSTAL, grid, INCIDENCES))

    alone = np.array([solved(grid) for grid in grids])
    return max(np.abs(np.array(list(on_every_core(solved, grids, 2))) - alone).max() for _ in range(3))


@pytest.mark.slow
def test_a_map_is_the_same_beside_another_solve(monkeypatch):
    monkeypatch.setattr(vr.PhaseGrid, "covers", lambda *_: jnp.array(True))
    assert largest_change_beside_another_solve() < 1e-9
    monkeypatch.setattr(maps, "matmul", jnp.matmul)
    if largest_change_beside_another_solve() < 1e-9:
        pytest.skip("XLA's own complex product is right here too, so this run does not show the need for `matmul`")


def has_product_and_sum_in_one_kernel(compiled):
    """The pattern of jax-ml/jax#39103."""
    text = compiled.as_text()
    names = re.findall(r"calls=(%[\w.]+).*__ynn_fusion", text)
    bodies = [text.partition(f"\n{name} ")[2].partition("\n}")[0] for name in names]
    return any(" dot(" in body and " reduce" in body for body in bodies)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [vr.OrbitGrid, vr.PhaseGrid])
def test_a_map_and_its_slopes_hold_neither_pattern(kind):
    grid, edges = kind.covering(CRYSTAL, PROTONS, INCIDENCES), np.linspace(-40e-6, 160e-6, 101)

    def whole_map(radius):
        return vr.deflection_map(CRYSTAL.replace(radius=radius), PROTONS, INCIDENCES, edges, DETECTOR, grid)

    compiled = jax.jit(jax.jacfwd(whole_map)).lower(5.0).compile()
    assert not has_product_and_sum_in_one_kernel(compiled)
    assert " dot(" in compiled.as_text() and not re.search(r"= c\d+\[\S* dot\(", compiled.as_text())


def test_the_search_for_that_pattern_finds_it_where_the_result_is_wrong():
    points = np.random.default_rng(0).random((20_000, 3))
    compiled = jax.jit(jax.vmap(lambda point: jnp.sum((jnp.eye(3) @ point) ** 2))).lower(points).compile()
    assert np.allclose(compiled(points), (points**2).sum(1)) or has_product_and_sum_in_one_kernel(compiled)


@pytest.mark.slow
def test_a_gradient_over_four_axes_runs_in_float32():
    """A sum over seven axes would end the process: jax-ml/jax#40412."""
    scales, edges = np.array([[1.0], [1.05]]), np.linspace(-40e-6, 160e-6, 21)
    lengths = np.array([1e-3, 1.1e-3])[:, None, None, None]
    crystal = vr.Crystal(vr.DoyleTurner("Si", "110", scale=scales), np.array([10.0, 11.0, 12.0]), lengths)
    beam = vr.Beam(np.array([400e9, 410e9])[:, None, None], divergence=5e-6)
    grid = vr.OrbitGrid.covering(crystal, beam, 0.0)

    def squares(crystal):
        profiles = vr.exit_profile(crystal, beam, 0.0, edges, grid), vr.profile(crystal, beam, edges / 4, 1e-6)
        return sum((each**2).sum() for each in profiles)

    with jax.enable_x64(False):
        single = np.asarray(jax.jit(jax.grad(squares))(crystal).radius)
    assert_allclose(single, jax.jit(jax.grad(squares))(crystal).radius, rtol=0.01, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_float32_broadcasts_over_many_axes_as_numpy_does(seed):
    random = np.random.default_rng(seed)
    shape = np.array([2, 1, 3, 4, 1, 2, 3])
    a, b = (random.random(np.where(random.random(7) < 0.6, shape, 1)[first:]) for first in (0, 2))
    vector = random.random((2, 1, 1, 4, 1, 2, 3, 5))
    with jax.enable_x64(False):
        found = pointwise(lambda a, b, c, vector: (a + 2 * b) * vector + c, vectors=(3,))(a, b, 0.5, vector)
    assert_allclose(found, (a + 2 * b)[..., None] * vector + 0.5, rtol=1e-6)
