"""`exit_profile`: the beam that leaves a crystal, with scattering and with gradients."""

import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.arguments import checks_objects
from vrjax.core.pointwise import nan_unless, pointwise
from vrjax.core.pytree import ANGLE, Real, check_edges, is_concrete
from vrjax.crystal import Crystal
from vrjax.transport.distribution import Distribution
from vrjax.transport.grid import Grid
from vrjax.transport.kernels import Effects
from vrjax.transport.methods import Equation, check_grid, equation_of, grid_kind, usual_grid


@checks_objects
def exit_profile(
    crystal: Crystal,
    beam: Beam,
    incidence: Real,
    edges: Real,
    grid: Grid | None = None,
    *,
    scattering: bool = True,
    absorption: bool = False,
    method: str | None = None,
) -> Array:
    """The probability in each bin of the exit angle, from the kinetic equation.

    Reflection, channeling, dechanneling and capture are all in it. A beam that would leave narrower than about a
    cell is widened to that: θ_c/32 at best if resolved, and θ_c/8 if averaged.

    Args:
        crystal: with a length, and any `curvature_shape`.
        beam: a Gaussian of rms `beam.divergence` about the incidence.
        incidence: θ₀ of the beam's axis, in radians.
        edges: increasing angles from the beam's axis in radians, along the last axis. The outer ones may be infinite.
        grid: from `PhaseGrid.covering` or `OrbitGrid.covering`, whose kind chooses the model. Under
            `jit` and `vmap` the resolved model needs one, and the averaged one uses `OrbitGrid.standard`.
        scattering: whether particles collide with nuclei and electrons.
        absorption: whether inelastic nuclear collisions remove particles, so that the bins sum to less than 1.
        method: "resolved", the default, or "averaged" over orbits, which is far faster.

    Returns:
        One probability for each bin, along the last axis. NaN where the grid does not cover traced values.

    >>> import vrjax as vr
    >>> crystal = vr.Crystal(vr.DoyleTurner("Si", "110"), radius=5.0, length=0.5e-3)
    >>> beam = vr.Beam(400e9, divergence=5e-6)
    >>> round(float(exit_profile(crystal, beam, 0.0, [80e-6, 120e-6])[0]), 1)  # channeled
    0.6
    """
    incidence = ANGLE.check("incidence", incidence)
    edges = check_edges("edges", edges)
    nearest = np.abs(np.asarray(incidence)).min() if is_concrete(incidence) else 0.0
    kind = grid_kind(method, grid)
    grid = grid or usual_grid(kind, crystal, beam, nearest)
    check_grid(grid, crystal, beam, incidence)
    effects = Effects(float(scattering), float(absorption))
    return _exit_profile(crystal, beam, incidence, edges, effects, grid=grid)


def exit_distribution(crystal: Crystal, beam: Beam, incidence: Real, grid: Grid, effects: Effects) -> Distribution:
    """For one crystal and one beam."""
    equation = equation_of(crystal, beam, grid, effects)
    scales = equation.scales
    return finished(equation, equation.solve(incidence / scales.unit, equation.beam_spectrum(scales.divergence)))


def finished(equation: Equation, spectrum: Array) -> Distribution:
    """NaN unless the grid covers the problem."""
    return Distribution(equation.grid, nan_unless(equation.covered, spectrum), equation.scales.unit)


def _bins(crystal: Crystal, beam: Beam, incidence: Array, edges: Array, effects: Effects, *, grid: Grid) -> Array:
    valid = ANGLE.holds(incidence) & (edges[1:] > edges[:-1])
    return nan_unless(valid, exit_distribution(crystal, beam, incidence, grid, effects).shares(edges))


_exit_profile = pointwise(_bins, vectors=(3,), is_solver=True, tile=lambda grid: grid.tile())
