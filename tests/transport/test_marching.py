"""The resolved model's table from the host, against the same in one differentiable program."""

import jax
import numpy as np
import pytest

import vrjax as vr
from tests.support import PROTONS
from vrjax.transport.kernels import Effects
from vrjax.transport.marching import march
from vrjax.transport.methods import equation_of
from vrjax.transport.response import Response

CRYSTAL = vr.Crystal(vr.DoyleTurner("Si", "110"), 13.0, 0.36e-3)
EDGES, WIDTH = np.linspace(-40e-6, 60e-6, 21), 2e-6
pytestmark = pytest.mark.slow


def grid_for(crystal):
    return vr.PhaseGrid.covering(crystal, PROTONS.replace(divergence=5e-6), 0.0).replace(single=True)


def below(response):
    return np.asarray(response.table.below(EDGES))


def in_one_program(crystal, grid):
    return below(jax.jit(lambda each: Response.of(each, PROTONS, grid, WIDTH, Effects()))(crystal))


def equation(crystal, grid):
    return jax.jit(lambda each: equation_of(each, PROTONS, grid, Effects()))(crystal)


def test_an_uneven_crystal_has_the_same_table():
    crystal = CRYSTAL.replace(curvature_shape=[0.8, 1.2])
    grid = grid_for(crystal)
    (found,) = march(equation(crystal, grid), WIDTH, False)
    assert np.abs(below(found) - in_one_program(crystal, grid)).max() < 1e-4


def test_an_even_crystals_table_holds_each_row_that_is_solved_alone():
    """0.01 is the accuracy that the resolved grid is made for."""
    grid = grid_for(CRYSTAL).replace(incidences=(-9.0, 9.0))
    solved = equation(CRYSTAL, grid)
    gaps = np.abs(np.subtract(*(below(march(solved, WIDTH, is_even)[0]) for is_even in (True, False))))
    assert grid._blocks_at_once(solved.scales) > 1
    assert gaps[slice(*grid.rows(False).solved)].max() < 0.01 and gaps[slice(*grid.rows(True).solved)].max() < 1e-4


def test_an_ending_gives_another_phase_or_a_shorter_crystal():
    grid = grid_for(CRYSTAL)
    last = grid.blocks // 2

    def stretched(factor):
        return CRYSTAL.replace(radius=CRYSTAL.radius * factor, length=CRYSTAL.length * factor)

    def marched(crystal, grid):
        return below(march(equation(crystal, grid), WIDTH, True)[0])

    longer = equation(stretched(1 + 0.04 * grid.blocks / last), grid)
    found, cut = map(below, march(equation(CRYSTAL, grid), WIDTH, True, [longer, None], last))
    expected = marched(stretched(1.04), grid)
    assert np.abs(found - expected).max() < np.abs(marched(CRYSTAL, grid) - expected).max() / 10
    shorter = CRYSTAL.replace(length=CRYSTAL.length * (1 - last / grid.blocks))
    assert np.abs(cut - marched(shorter, grid.replace(blocks=grid.blocks - last))).max() < 1e-3
