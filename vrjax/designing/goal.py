"""A design's efficiency by the transport solver, and the grids that it is found on."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.numerics import bisect, follow_root
from vrjax.core.programs import kept_jit
from vrjax.core.pytree import Node, Real, static
from vrjax.crystal import Crystal
from vrjax.potentials.base import Potential
from vrjax.transport.deflections import through_row
from vrjax.transport.grid import PhaseGrid, scales_of
from vrjax.transport.response import Response, Rows
from vrjax.transport.solver import Effects

_LARGEST_REFLECTION = 1.6  # θ_c
_SECANT = 0.08  # in the size's logarithm
_SMOOTHNESS = 0.12  # of the length: no feature of a shape is finer


class Demand(Node):
    """The beam, and the window that it should be deflected into."""

    beam: Beam
    window: Real  # with ends no further than ±1
    blur: Real
    momentum_spread: float = static()

    def momenta(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss–Hermite factors on the momentum, and their weights."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(
            1 if not self.momentum_spread else 2 if self.momentum_spread <= 0.1 else 3
        )
        return 1 + self.momentum_spread * nodes, weights / weights.sum()

    def shares(self, responses: Response, tilts: Real, edges: Real) -> Array:
        """Of the beam in each bin of deflection. `responses` has one for each momentum."""
        below = jax.vmap(lambda each: through_row(each, tilts, self.beam.divergence, self.blur).below(edges))(responses)
        return jnp.diff(self.momenta()[1] @ below)


class Layout(Node):
    grid: PhaseGrid = static()
    rows: Rows = static()

    @classmethod
    def of(
        cls,
        crystal: Crystal,
        demand: Demand,
        tilts: np.ndarray,
        refinement: float,
        room: float = 1.0,
        spacing: float | None = None,
    ) -> "Layout":
        """For radii and lengths within a factor `room` of this crystal's, and tilts near these."""
        beams = demand.beam.replace(momentum=demand.beam.momentum * demand.momenta()[0][:, None], divergence=0.0)
        # A grid covers a quarter more than it is made for.
        factor = max(room / 1.25, 1.0)
        scales = scales_of(
            crystal.replace(length=crystal.length * factor, radius=crystal.radius * np.array([1 / room, 1])[None]),
            beams,
        )
        if room > 1:
            # A search needs the trend alone, which the finest filaments do not change.
            scales = scales._replace(scattering=np.maximum(scales.scattering, 0.23))
        unit, bend, count = scales.unit.min(), scales.bend.max(), tilts.size
        width = math.hypot(demand.beam.divergence, demand.blur)
        reach = (count - 1) * unit * max(_LARGEST_REFLECTION, bend * (demand.window[0] > 0)) / 2 + 2.5 * width
        grid = PhaseGrid.for_scales(scales, [-0.05, 0.05], refinement, demand.beam.charge > 0, reach)
        if crystal.curvature_shape is not None:
            slack = np.inf if count > 1 else 3 * width / unit
            grid = grid.for_incidences(
                tilts.min() / scales.unit.max() - slack,
                tilts.max() / unit + slack,
                crystal.length / crystal.radius / unit * room**0.5,
            )
        grid = grid.for_spread(width / scales.unit.max()).replace(single=True)
        grid = grid.replace(row_spacing=spacing or grid.row_spacing)
        return cls(grid, Rows.of(grid, crystal.curvature_shape is None))

    def responses(self, crystal: Crystal, demand: Demand, absorption: Real) -> Response:
        def at(factor: Array) -> Response:
            beam = demand.beam.replace(momentum=demand.beam.momentum * factor)
            return Response.of(crystal, beam, self.grid, 0.0, Effects(absorption=absorption), rows=self.rows)

        return jax.lax.map(at, demand.momenta()[0])


def shape_from(weights: Real, limits: Real) -> Array:
    """A smooth `curvature_shape` of mean 1 within the limits, from as many free weights."""
    depths = np.linspace(0, 1, weights.shape[0])
    kernel = np.exp(-(((depths[:, None] - depths[None]) / _SMOOTHNESS) ** 2) / 2)
    levels = 3 * (kernel / np.linalg.norm(kernel, axis=1, keepdims=True)) @ weights

    def shape(offset: Array) -> Array:
        return limits[0] + (limits[1] - limits[0]) * jax.nn.sigmoid(levels + offset)

    def excess(offset: Array) -> Array:
        return jnp.trapezoid(shape(offset), depths) - 1

    return shape(follow_root(excess, bisect(excess, jnp.array(60.0), jnp.array(-60.0))))


def _efficiency(values: dict[str, Any], potential: Potential, demand: Demand, layout: Layout) -> Array:
    """`values` has the radius, the length, the tilts and the shape."""
    crystal = Crystal(potential, values["radius"], values["length"], values["shape"])
    return demand.shares(layout.responses(crystal, demand, 1.0), values["tilts"], demand.window)[0]


_value, _value_and_slopes = kept_jit(_efficiency), kept_jit(jax.value_and_grad(_efficiency, argnums=(0, 1)))


def efficiency_and_trends(values: dict[str, Any], *setting: Any) -> tuple[float, dict[str, Any], Potential]:
    """With its slopes by the values and by the potential. `setting` is the potential, the demand and the layout.

    The efficiency ripples with the length, by 1e-4 over a part of a channeling oscillation. That swamps the slope near
    an optimum, so along the size at a fixed bend a secant takes its place.
    """
    efficiency, (slopes, by_potential) = _value_and_slopes(values, *setting)
    smaller = values | {name: np.asarray(values[name] * math.exp(-_SECANT)) for name in ("radius", "length")}
    by_size = (efficiency - _value(smaller, *setting)) / _SECANT
    by_length = (by_size - values["radius"] * slopes["radius"]) / values["length"]
    return float(efficiency), slopes | {"length": by_length} if np.isfinite(by_length) else slopes, by_potential
