"""The observables of a scan that uses the transport solver."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.pointwise import nan_unless, pointwise
from vrjax.core.pytree import ANGLE, ANGULAR_WIDTH, Real
from vrjax.crystal import Crystal
from vrjax.errors import InputError
from vrjax.scanning.grid import Axis
from vrjax.scanning.observables import Observable, set_up_at
from vrjax.transport.deflections import share_beyond
from vrjax.transport.grid import PhaseGrid
from vrjax.transport.outcomes import Shares, outcomes
from vrjax.transport.profile import exit_distribution
from vrjax.transport.scales import Scales
from vrjax.transport.solver import Effects

NAMES = ("peak_angle", "peak_width", "mean_deflection", "efficiency", "capture_probability", *Shares._fields)
HEAVIEST = 1 << 30  # a weight that makes every point a block of its own
_TRIED_VALUES = 64  # along an axis, to find the ends of what is valid


@pointwise
def _observe(crystal: Crystal, beam: Beam, incidence: Array, beyond: Array, *, name: str, grid: PhaseGrid) -> Array:
    if name in (*Shares._fields, "capture_probability"):
        return getattr(outcomes(crystal, beam, incidence, grid)[0], name.replace("capture_probability", "captured"))
    if name == "diverging_efficiency":
        return nan_unless(
            ANGLE.holds(incidence) & ANGULAR_WIDTH.holds(beyond), share_beyond(crystal, beam, incidence, beyond, grid)
        )
    found = exit_distribution(crystal, beam, incidence, grid, Effects(1.0, float(name == "efficiency")))
    if name == "efficiency":
        value = found.below(-beyond[None])[0]
    else:
        value = found.mean() if name == "mean_deflection" else found.peak()[name == "peak_width"]
    return nan_unless(ANGLE.holds(incidence) & ANGULAR_WIDTH.holds(beyond), value)


@dataclasses.dataclass(frozen=True)
class _Solved:
    """Equal ones share a compiled program."""

    name: str
    grid: PhaseGrid | None

    def __call__(self, crystal: Crystal, beam: Beam, incidence: Real = None, beyond: Real = 0.0) -> Array:
        incidence = crystal.length / (2 * crystal.radius) if incidence is None else incidence
        return _observe(crystal, beam, incidence, beyond, name=self.name, grid=self.grid)  # type: ignore[arg-type]


def observable(name: str, grid: PhaseGrid | None = None, diverges: bool = False) -> Observable:
    """The efficiency counts each particle's own deflection, which in a diverging beam takes a whole map."""
    if grid and diverges and name == "efficiency":
        return Observable(
            _Solved("diverging_efficiency", grid.replace(incidences=(-np.inf, np.inf))),
            HEAVIEST,
            ("beyond",),
            ("incidence",),
        )
    return Observable(_Solved(name, grid), HEAVIEST, ("beyond",) * (name == "efficiency"), ("incidence",))


def grid_for(
    crystal: Crystal, beam: Beam, axes: dict[str, Axis], constants: dict[str, float], refinement: float
) -> PhaseGrid:
    """One grid for the whole scan, from its corners."""

    @jax.jit
    def scales_at(values: dict[str, Any]) -> Scales:
        bent, incoming = set_up_at(crystal, beam, constants | values)
        if bent.length is None:
            raise InputError("the transport solver needs the crystal's length, as an axis or as a value")
        return nan_unless(bent.is_valid() & incoming.is_valid(), Scales.of(bent, incoming))

    ends = []
    for name, axis in axes.items():
        values = (
            np.array([axis.take(int(at), 1)[0] for at in np.linspace(0, axis.count - 1, _TRIED_VALUES)])
            if axis.listed is None
            else axis.listed
        )
        values = values[
            np.isfinite(values)
            & ((values > 0) | (name == "incidence") | ((values == 0) & (name in ("divergence", "beyond"))))
        ]
        ends.append({values.min(), values.max()} if values.size else {np.nan})
    corners = np.array([scales_at(dict(zip(axes, each, strict=True))) for each in itertools.product(*ends)])
    corners = corners[np.isfinite(corners).all(1)]
    if not corners.size:
        raise InputError("no corner of the scan is within the model's range. Does an axis lack its unit?")
    # The efficiency's map is made of pencil beams.
    pencils = corners * [name != "divergence" for name in Scales._fields]
    scales = Scales(*np.concatenate([corners, pencils] if "beyond" in axes | constants else [corners]).T)
    # Without a word on it the incidence is L/2R, which no channel takes.
    incidences = ends[list(axes).index("incidence")] if "incidence" in axes else {constants.get("incidence", np.inf)}
    nearest = 0.0 if min(incidences) < 0 < max(incidences) else min(map(abs, incidences))
    grid = PhaseGrid.for_scales(scales, min(nearest, 0.1), refinement, beam.charge > 0)
    return grid.for_spread(Scales(*corners.T).divergence.min())
