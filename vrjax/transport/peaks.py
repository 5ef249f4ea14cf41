"""`peak_angle` and `peak_width`: the reflected peak, as an experiment measures it."""

import numpy as np
from jax import Array
from jax import numpy as jnp

from vrjax.beam import Beam
from vrjax.core.arguments import checks_objects
from vrjax.core.numerics import matmul
from vrjax.core.pointwise import nan_unless, pointwise
from vrjax.core.pytree import ANGLE, ANGULAR_WIDTH, Real, is_concrete
from vrjax.crystal import Crystal, require_length
from vrjax.errors import InputError
from vrjax.transport.distribution import Distribution, Gaussian
from vrjax.transport.grid import Grid
from vrjax.transport.kernels import Effects
from vrjax.transport.methods import Equation, check_grid, equation_of, grid_kind, usual_grid
from vrjax.transport.plan import model_for
from vrjax.transport.profile import finished
from vrjax.transport.scales import per_angle, scales_of, values_if_known

_BEAM_NODES = 4
_LEAST_VARIANCE = 1e-10  # in θ_c², which keeps a root's slope finite


def seen_deflections(equation: Equation, incidences: Array, weights: Real, variance: Real) -> Distribution:
    """Each particle's own deflection, over these measured incidences in radians.

    `variance` is the detector's, in the equation's unit. Each track has half, and the incoming one's acts as a
    divergence.
    """
    unit, track = equation.scales.unit, jnp.sqrt(variance / 2 + _LEAST_VARIANCE)
    spectra = equation.solve_each(incidences * per_angle(unit), equation.beam_spectrum(track))
    return finished(equation, matmul(weights, spectra)).blurred(track * unit)


def reflected_peak(seen: Distribution) -> Gaussian:
    """A channeled peak may be higher, but it lies beyond θ_c."""
    return seen.peak(seen.unit)


def _peak(crystal: Crystal, beam: Beam, incidence: Array, resolution: Array, *, grid: Grid) -> Gaussian:
    nodes, weights = np.polynomial.hermite_e.hermegauss(_BEAM_NODES)
    equation = equation_of(crystal, beam.replace(divergence=0.0), grid, Effects())
    variance = (resolution * per_angle(equation.scales.unit)) ** 2
    found = reflected_peak(
        seen_deflections(equation, incidence + beam.divergence * nodes, weights / weights.sum(), variance)
    )
    return nan_unless(ANGLE.holds(incidence) & ANGULAR_WIDTH.holds(resolution), found)


_peaks = pointwise(_peak, is_solver=True, tile=lambda grid: grid.tile())


def _measured(
    crystal: Crystal, beam: Beam, incidence: Real, resolution: Real, grid: Grid | None, method: str | None
) -> Gaussian:
    require_length(crystal, "a peak with scattering")
    incidence = crystal.length / (2 * crystal.radius) if incidence is None else ANGLE.check("incidence", incidence)
    resolution = ANGULAR_WIDTH.check("resolution", resolution)
    known = values_if_known((crystal, beam, incidence))
    kind = grid_kind("averaged" if method is None and grid is None else method, grid)
    if known and grid is None and method is None:
        kind = model_for(scales_of(*known[:2]), beam, known[2], for_peaks=True)
    # The grid must also hold what the detector adds.
    widened = beam.replace(divergence=np.max(resolution) if is_concrete(resolution) else 0.0)
    grid = grid or usual_grid(kind, crystal, widened, np.min(np.abs(known[2])) if known else 0.0)
    check_grid(grid, crystal, widened, incidence, beam.divergence)
    found = _peaks(crystal, beam, incidence, resolution, grid=grid)
    if is_concrete(found) and np.isnan(found.centre).any():
        raise InputError(f"the {grid.method} model finds no peak for this crystal and beam")
    return found


@checks_objects
def peak_angle(
    crystal: Crystal,
    beam: Beam,
    incidence: Real = None,
    resolution: Real = 0.0,
    *,
    grid: Grid | None = None,
    method: str | None = None,
) -> Array:
    """The centre of the reflected peak with scattering, in radians, as `vrjax peak` would measure it.

    That is a Gaussian's fit within two sigma, to each particle's own deflection.

    Args:
        crystal: with a length.
        beam: its divergence spreads the incidences, and does not widen the peak.
        incidence: in radians. The default is L/2R.
        resolution: the rms error of a deflection in radians, shared equally by the two tracks.
        grid: as for `exit_profile`.
        method: "averaged" or "resolved". The default is averaged where that holds, and under `jit` and `vmap`.

    >>> import vrjax as vr
    >>> crystal = vr.Crystal(vr.DoyleTurner("Si", "110"), radius=2.4, length=2e-3)
    >>> round(float(peak_angle(crystal, vr.Beam(400e9), resolution=3e-6)) * 1e6, 1)  # µrad
    -7.0
    """
    return _measured(crystal, beam, incidence, resolution, grid, method).centre


@checks_objects
def peak_width(
    crystal: Crystal,
    beam: Beam,
    incidence: Real = None,
    resolution: Real = 0.0,
    *,
    grid: Grid | None = None,
    method: str | None = None,
) -> Array:
    """The sigma of that peak, in radians. The arguments are those of `peak_angle`.

    >>> import vrjax as vr
    >>> crystal = vr.Crystal(vr.DoyleTurner("Si", "110"), radius=2.4, length=2e-3)
    >>> round(float(peak_width(crystal, vr.Beam(400e9), resolution=3e-6)) * 1e6)  # µrad
    8
    """
    return _measured(crystal, beam, incidence, resolution, grid, method).sigma
