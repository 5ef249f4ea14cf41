"""The two models by name. A grid's kind says which equation is solved on it."""

from typing import Any

import numpy as np

from vrjax.beam import Beam
from vrjax.core.pytree import Real, is_concrete
from vrjax.crystal import Crystal, require_length
from vrjax.errors import InputError
from vrjax.scattering.amorphous import warn_if_radiating
from vrjax.transport.averaged import equation as averaged
from vrjax.transport.averaged.grid import OrbitGrid
from vrjax.transport.averaged.limits import warn_if_too_short, warn_of_limits
from vrjax.transport.grid import Grid
from vrjax.transport.kernels import Effects
from vrjax.transport.resolved import equation as resolved
from vrjax.transport.resolved.grid import PhaseGrid
from vrjax.transport.scales import scales_of, values_if_known

GRIDS: dict[str, type[Grid]] = {"resolved": PhaseGrid, "averaged": OrbitGrid}
Equation = resolved.Equation | averaged.Equation


def check_method(method: Any) -> str:
    if not (isinstance(method, str) and method.lower() in GRIDS):
        raise InputError(f"method must be averaged or resolved, not {method!r}")
    return method.lower()


def grid_kind(method: str | None, grid: Grid | None = None) -> type[Grid]:
    """Of the given grid, or else of the method, which is resolved by default."""
    if grid is None:
        return GRIDS[check_method("resolved" if method is None else method)]
    if not isinstance(grid, Grid):
        raise InputError(f"grid must come from PhaseGrid.covering or OrbitGrid.covering, not {grid!r}")
    if method is not None and check_method(method) != grid.method:
        raise InputError(f"the method is {method}, but the grid is the {grid.method} model's")
    return type(grid)


def usual_grid(kind: type[Grid], crystal: Crystal, beam: Beam, incidence: Real = 0.0) -> Grid:
    """For a profile. The averaged model's standard grid serves traced values, and spares one crystal a compilation."""
    require_length(crystal, "the transport solver")
    if kind is OrbitGrid:
        standard, known = OrbitGrid.standard(crystal, beam), values_if_known((crystal, beam))
        if known is None or (crystal._is_single() and beam._is_single() and standard.covers(scales_of(*known), np)):
            return standard
    return kind.covering(crystal, beam, incidence)


def equation_of(crystal: Crystal, beam: Beam, grid: Grid, effects: Effects, unit: Real = None) -> Equation:
    """Angles are counted in `unit`, which is θ_c by default."""
    kind: Any = averaged.Equation if grid.method == "averaged" else resolved.Equation
    return kind.of(crystal, beam, grid, effects, unit)


def check_grid(grid: Grid, crystal: Crystal, beam: Beam, incidences: Real = None, spread: Real = 0.0) -> None:
    """Concrete values that the grid does not cover are refused. Traced ones give NaN later.

    `spread` is any rms of the incidence beyond the beam's own.
    """
    require_length(crystal, "the transport solver")
    if grid.positive != (beam.charge > 0):
        raise InputError("the grid was made for a beam of the other charge")
    if is_concrete(crystal, beam):
        warn_if_radiating(crystal, beam)
        scales = scales_of(crystal, beam)
        if not np.all(grid.covers(scales, np)):
            raise InputError(
                f"the grid does not cover this crystal and beam, with a bend of {np.max(scales.bend):.3g} θ_c, "
                f"scattering of {np.max(scales.scattering):.2g} θ_c and a divergence of "
                f"{np.max(scales.divergence):.2g} θ_c. Make one for them with {type(grid).__name__}.covering"
            )
        if grid.method == "averaged":
            if incidences is None or not is_concrete(incidences, spread):
                warn_if_too_short(scales)
            else:
                widths = np.hypot(scales.divergence, np.asarray(spread) / scales.unit)
                warn_of_limits(scales._replace(divergence=widths), np.asarray(incidences))
