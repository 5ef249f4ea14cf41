"""The variables of a search with scattering: the bend, the size at that bend, the tilts, and the shape's weights.

The efficiency is a narrow ridge along a fixed bend, which is straight in these variables and curved in R and L.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.minimise import Coordinates
from vrjax.core.numerics import bisect, follow_root
from vrjax.core.programs import kept
from vrjax.core.pytree import Node, Real
from vrjax.designing.demand import Design

Limits = dict[str, tuple[float, float]]
_SMOOTHNESS = 0.12  # of the length: no feature of a shape is finer
_SIZE_STEP = 0.5  # in the logarithm
_ON_BOUND = 2e-3  # in the logarithm. The search nears a bound only slowly, so this close counts as on it


def _smoothing(count: int) -> np.ndarray:
    depths = np.linspace(0, 1, count)
    kernel = np.exp(-(((depths[:, None] - depths[None]) / _SMOOTHNESS) ** 2) / 2)
    return 3 * kernel / np.linalg.norm(kernel, axis=1, keepdims=True)


def shape_from(weights: Real, limits: Real) -> Array:
    """A smooth `curvature_shape` of mean 1 within the limits, from as many free weights."""
    depths = np.linspace(0, 1, weights.shape[0])
    levels = _smoothing(depths.size) @ weights

    def shape(offset: Array) -> Array:
        return limits[0] + (limits[1] - limits[0]) * jax.nn.sigmoid(levels + offset)

    def excess(offset: Array) -> Array:
        return jnp.trapezoid(shape(offset), depths) - 1

    return shape(follow_root(excess, bisect(excess, jnp.array(60.0), jnp.array(-60.0))))


class Variables(Node):
    """A point is zero at the design that they were made about, and a step of 1 costs about a point of efficiency."""

    coordinates: Coordinates  # of the bend, the size as a share of its range, and the tilts
    origin: Real
    steps: Real
    logarithms: Real  # (2, 2): of the limits on the radius and the length
    follows: Real  # the share of the bend that the tilts are counted from
    shape_limits: Real

    @classmethod
    def about(
        cls, start: Design, limits: Limits, bend_step: float, tilt_step: float, follows: float, shape_values: int
    ) -> "Variables":
        """`bend_step` is in the logarithm."""
        logarithms = np.log([limits["radius"], limits["length"]])
        bend = start.length / start.radius
        count = start.tilts.size
        bends = limits["length"][0] / limits["radius"][1], limits["length"][1] / limits["radius"][0]
        coordinates = Coordinates.of(
            [True, False] + [False] * count,
            [1.0, 1.0] + [tilt_step] * count,
            [bends, (0, 1), *[limits["incidence"]] * count],
        )
        low, high = _radius_range(logarithms, math.log(bend), np)
        span = max(high - low, 1e-9)
        values = np.array([bend, (math.log(start.radius) - low) / span, *(start.tilts - follows * bend)])
        origin = np.nan_to_num(coordinates.locate(values, margin=1e-4))
        # Steps are as long as they would be halfway between the bounds.
        halves = np.where(
            np.isfinite(coordinates.high - coordinates.low), (coordinates.high - coordinates.low) / 2, 1.0
        )
        steps = np.minimum(np.array([bend_step, _SIZE_STEP / span] + [1.0] * count) / np.maximum(halves, 1e-9), 1.0)
        steps[:2] = np.minimum(steps[:2] / np.maximum(np.abs(np.cos(origin[:2])), 0.3), 0.5)
        origin = np.append(origin, np.zeros(shape_values))
        steps = np.append(steps, np.ones(shape_values))
        return cls(coordinates, origin, steps, logarithms, follows, np.array(limits.get("curvature_shape", (0.0, 2.0))))

    def with_shape(self, shape: np.ndarray | None) -> "Variables":
        """With the weights at zero giving about this shape."""
        if shape is None or np.ptp(shape) == 0:
            return self
        low, high = self.shape_limits
        share = np.clip((shape - low) / (high - low), 1e-12, 1 - 1e-12)
        weights = np.linalg.lstsq(_smoothing(shape.size), np.log(share / (1 - share)), rcond=1e-6)[0]
        return self.replace(origin=np.append(self.origin[: -shape.size], weights))

    def design(self, point: Array) -> Design:
        moved = self.origin + self.steps * point
        count = self.coordinates.size.shape[0]
        values = self.coordinates.values(moved[:count])
        low, high = _radius_range(self.logarithms, jnp.log(values[0]), jnp)
        radius = jnp.exp(low + (high - low) * values[1])
        shape = shape_from(moved[count:], self.shape_limits) if moved.size > count else None
        return Design(radius, radius * values[0], values[2:] + self.follows * values[0], shape)


def _radius_range(logarithms: Real, log_bend: Real, xp: Any) -> tuple[Real, Real]:
    """Of ln R at this bend."""
    from_length = logarithms[1] - log_bend
    return xp.maximum(logarithms[0, 0], from_length[0]), xp.minimum(logarithms[0, 1], from_length[1])


@kept("least")
def design_and_slopes(variables: Variables, point: Array) -> tuple[Design, Design]:
    """The second has a last axis over the point."""
    return variables.design(point), jax.jacfwd(variables.design)(point)


def on_near_bounds(design: Design, limits: Limits) -> Design:
    """With the radius or the length put on a bound that it has all but reached, at the same bend if that is allowed."""
    factor = 1.0
    for name in ("radius", "length"):
        for end in limits[name]:
            if abs(math.log(end / getattr(design, name))) < _ON_BOUND:
                factor = end / getattr(design, name)
    sizes = {name: float(np.clip(getattr(design, name) * factor, *limits[name])) for name in ("radius", "length")}
    return design._replace(**sizes, tilts=np.clip(design.tilts, *limits["incidence"]))
