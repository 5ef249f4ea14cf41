"""The cost as a pytree: one vector of observations, and the blocks that predict it from the parameters."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.beam import Beam
from vrjax.core.minimise import Coordinates
from vrjax.core.numerics import at_least, normal_cdf
from vrjax.core.pytree import Node, Real, static
from vrjax.crystal import Crystal
from vrjax.fitting.parameters import Family
from vrjax.reflection.angles import angle_spread, mean_angle
from vrjax.reflection.profile import broad_profile, profile

# Fields named `…_at` index the vector of parameter values. −1 stands for a parameter that the fit does not have.


def pick(values: Array, at: Real, otherwise: Real) -> Array:
    return jnp.where(at >= 0, values[at], otherwise) if values.size else jnp.asarray(otherwise)


class Block(Node):
    holds_counts: ClassVar[bool] = False

    def expected(self, values: Array, family: Family) -> Array:
        raise NotImplementedError


class Target(Node):
    """Crystals of one material and plane, under beams of one particle."""

    setup: int = static()
    beam: Beam
    radius: Real
    radius_at: Real

    def crystal(self, values: Array, family: Family) -> Crystal:
        return Crystal(family.potential(values, self.setup), pick(values, self.radius_at, self.radius))


class AngleBlock(Block):
    target: Target
    offset_at: Real
    scale_at: Real

    def expected(self, values: Array, family: Family) -> Array:
        angles = mean_angle(self.target.crystal(values, family), self.target.beam)
        return angles * (1 + pick(values, self.scale_at, 0.0)) + pick(values, self.offset_at, 0.0)


class WidthBlock(Block):
    target: Target
    amorphous_sigma: Real

    def expected(self, values: Array, family: Family) -> Array:
        return jnp.hypot(angle_spread(self.target.crystal(values, family), self.target.beam), self.amorphous_sigma)


class HistogramBlock(Block):
    target: Target | None  # None for the amorphous peak
    edges: Real
    shape_at: Real  # the norm, the smearing and the offset
    background_at: Real
    background_basis: Real
    exact: bool = static(default=False)

    holds_counts = True

    def expected(self, values: Array, family: Family) -> Array:
        norm, smearing, offset = values[self.shape_at]
        if self.target is None:
            shares = jnp.diff(normal_cdf((self.edges - offset) / smearing))
        else:
            binned = profile if self.exact else broad_profile
            shares = binned(self.target.crystal(values, family), self.target.beam, self.edges - offset, smearing)
        return norm * shares + self.background_basis @ values[self.background_at]

    @jax.jit
    def is_resolved(self, values: Array, family: Family) -> Array:
        """Whether the smearing is wide enough for `broad_profile`."""
        if self.target is None:
            return jnp.array(True)
        return ~(values[self.shape_at[1]] < angle_spread(self.target.crystal(values, family), self.target.beam) / 2)


class ConstraintBlock(Block):
    at: Real  # the derived quantities follow the parameters
    on_derived: bool = static()

    def expected(self, values: Array, family: Family) -> Array:
        return (jnp.concatenate([values, family.derived_values(values)]) if self.on_derived else values)[self.at]


class Likelihood(Node):
    family: Family
    blocks: tuple[Block, ...]
    order: Real  # from the blocks' order to the user's
    observed: Real
    errors: Real  # zero for a Poisson count
    all_values: Real
    free_at: Real
    owners: Real  # of the free parameters: the number of the map that alone depends on each, or −1
    coordinates: Coordinates

    def with_free(self, free_values: Array) -> Array:
        return jnp.asarray(self.all_values).at[self.free_at].set(free_values)

    def values_at(self, point: Array) -> Array:
        return self.with_free(self.coordinates.values(point))

    @jax.jit
    def quantities_at(self, point: Array) -> tuple[Array, Array]:
        """The parameters followed by the derived quantities, and their Jacobian."""

        def quantities(at: Array) -> tuple[Array, Array]:
            values = self.values_at(at)
            return 2 * (jnp.concatenate([values, self.family.derived_values(values)]),)

        return jax.jacfwd(quantities, has_aux=True)(point)[::-1]

    def expected(self, values: Array) -> Array:
        return jnp.concatenate([block.expected(values, self.family) for block in self.blocks])[self.order]

    def deviances(self, expected: Array) -> Array:
        """Each point's share of −2 ln L, counted from a perfect fit, so that their sum is a χ²."""
        is_count, observed = self.errors == 0, self.observed
        squares = ((observed - expected) / jnp.where(is_count, 1.0, self.errors)) ** 2
        if not any(block.holds_counts for block in self.blocks):
            return squares
        mean, seen = jnp.where(is_count, at_least(expected, 0.0) + 1e-9, 1.0), is_count & (observed > 0)
        ratio = jnp.where(seen, (mean - observed) / jnp.where(seen, observed, 1.0), 0.0)
        return jnp.where(is_count, 2 * jnp.where(seen, observed * (ratio - jnp.log1p(ratio)), mean), squares)

    def cost(self, values: Array) -> Array:
        return self.deviances(self.expected(values)).sum()

    def draw(self, key: Any, expected: Array) -> Array:
        """One synthetic set of observations."""
        gaussian_key, poisson_key = jax.random.split(key)
        gaussian = expected + self.errors * jax.random.normal(gaussian_key, expected.shape)
        if not any(block.holds_counts for block in self.blocks):
            return gaussian
        is_count = self.errors == 0
        return jnp.where(is_count, jax.random.poisson(poisson_key, jnp.where(is_count, expected, 0.0)), gaussian)
