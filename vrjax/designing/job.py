"""The efficiency as a function of one vector, the *point*.

That holds ln R, ln L, the tilts, the divergence, the blur, and the weights of a free shape. The search keeps the
divergence and the blur fixed, and the report's tolerances move them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.compiling import solver_jit
from vrjax.core.pytree import Real
from vrjax.core.roots import bisect, follow_root
from vrjax.crystal import Crystal
from vrjax.designing.demand import Demand, Design
from vrjax.potentials.base import Potential
from vrjax.transport.averaged.grid import OrbitGrid

# It takes the crystal, the beam and the incidence: one angle for one crystal, an array of tilts for a row.
Goal = Callable[[Crystal, Beam, Array], Array]
PERCENT = 0.01  # one point of efficiency
LOGARITHMS = slice(0, 2)  # of R and L, in a point
_SMOOTHNESS = 0.12  # of the length: no feature of a shape is finer


@solver_jit
def shape_from(weights: Real, limits: Real) -> Array:
    """A smooth `curvature_shape` of mean 1 within the limits, from as many free weights."""
    depths = np.linspace(0, 1, weights.shape[0])
    kernel = np.exp(-(((depths[:, None] - depths[None]) / _SMOOTHNESS) ** 2) / 2)
    levels = 3 * kernel / np.linalg.norm(kernel, axis=1, keepdims=True) @ weights

    def shape(offset: Array) -> Array:
        return limits[0] + (limits[1] - limits[0]) * jax.nn.sigmoid(levels + offset)

    def excess(offset: Array) -> Array:
        return jnp.trapezoid(shape(offset), depths) - 1

    return shape(follow_root(excess, bisect(excess, jnp.array(60.0), jnp.array(-60.0))))


def bend_at(point: np.ndarray) -> float:
    """L/R."""
    log_radius, log_length = point[LOGARITHMS]
    return np.exp(log_length - log_radius)


def design_at(point: Real, demand: Demand) -> Design:
    weights = point[demand.crystals + 4 :]
    shape = shape_from(weights, demand.shape_limits) if weights.size else None
    return Design(np.e ** point[0], np.e ** point[1], point[2 : demand.crystals + 2], shape)


def efficiency(point: Real, potential: Potential, demand: Demand, grid: OrbitGrid) -> Array:
    """By the averaged model."""
    design = design_at(point, demand)
    crystal = design.crystal(potential)
    divergence, blur = point[demand.crystals + 2 : demand.crystals + 4]
    demand = demand.replace(beam=demand.beam.replace(divergence=divergence), blur=blur)
    forgotten = (1 - grid.kept_share) * design.length / design.radius
    return jnp.diff(demand.below(demand.responses(crystal, grid, 1.0), design.tilts, demand.window - forgotten))[0]


@solver_jit
def _with_gradient(point: Array, potential: Potential, demand: Demand, grid: OrbitGrid) -> tuple[Array, Array]:
    return jax.value_and_grad(efficiency)(point, potential, demand, grid)


class Job(NamedTuple):
    """The arguments of `design`, once they are checked."""

    potential: Potential
    demand: Demand
    shape_values: int
    limits: dict[str, tuple[float, float]]
    starts: int
    objective: Goal | None
    constraints: tuple[Goal, ...]
    theta_c: float
    r_c: float

    @property
    def tilts(self) -> slice:
        """Their places in a point."""
        return slice(2, 2 + self.demand.crystals)

    def point(self, logarithms: Real, tilts: Real, weights: float = 0.0) -> np.ndarray:
        demand = self.demand
        tilts = np.broadcast_to(tilts, demand.crystals)
        return np.array([*logarithms, *tilts, demand.beam.divergence, demand.blur, *[weights] * self.shape_values])

    def steps(self, point: np.ndarray) -> tuple[float, float]:
        """Of the bend's logarithm and of a tilt, that cost about a point of efficiency."""
        if not self.demand.is_channeling:
            return 0.25, 0.8 * self.theta_c
        return min(0.2, 0.5 * self.theta_c * np.exp(point[0] - point[1])), 0.2 * (self.theta_c + self.demand.width)

    def evaluate(self, point: np.ndarray, grid: OrbitGrid) -> tuple[float, np.ndarray]:
        """The efficiency and its gradient."""
        value, gradient = _with_gradient(point, self.potential, self.demand, grid)
        return float(value), np.asarray(gradient)
