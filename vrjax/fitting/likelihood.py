"""The cost as a pytree: one vector of observations, and the blocks that predict it from the parameters."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.compiling import solver_jit
from vrjax.core.minimise import Coordinates
from vrjax.core.numerics import at_least, with_jacobian
from vrjax.core.pytree import Node, Real, static
from vrjax.crystal import Crystal
from vrjax.fitting.parameters import Family, Parameter
from vrjax.text.progress import Report

# Fields named `…_at` index the vector of parameter values. −1 stands for a parameter that the fit does not have.


def pick(values: Real, at: Real, otherwise: Real) -> Array:
    return jnp.where(at >= 0, values[at], otherwise) if values.size else jnp.asarray(otherwise)


class Block(Node):
    """The model of some observations."""

    holds_counts: ClassVar[bool] = False
    is_penalty: ClassVar[bool] = False  # its expectation is its term of −2 ln L itself
    uses_solver: ClassVar[bool] = False

    def expected(self, values: Array, family: Family) -> Array:
        raise NotImplementedError

    def linearised(self, values: np.ndarray, family: Family, free_at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expectations, and their Jacobian of shape (points, free parameters)."""
        expected, jacobian = _jacobian(self, values, family, free_at)
        return np.asarray(expected), np.asarray(jacobian)

    def corrected(
        self, values: np.ndarray, family: Family, free_at: np.ndarray, expected: np.ndarray, report: Report
    ) -> "Block":
        """A copy that agrees with the resolved solver at these values, or itself if there is none to be had."""
        return self

    def with_room(self, values: np.ndarray) -> "Block":
        """On a larger grid, if these values are near the limit of its own, beyond which the model is NaN."""
        return self

    def sharpened(self, values: np.ndarray | None, family: Family) -> "Block":
        """Without any short cut that fails at these values, or with None at any."""
        return self


@solver_jit
def _jacobian(block: Block, values: Array, family: Family, free_at: Array) -> tuple[Array, Array]:
    return with_jacobian(lambda free: block.expected(values.at[free_at].set(free), family), values[free_at], jax.jacfwd)


class Target(Node):
    """Crystals of one material and plane, under beams of one particle."""

    setup: int = static()
    beam: Beam
    radius: Real
    radius_at: Real

    def crystal(self, values: Array, family: Family) -> Crystal:
        return Crystal(family.potential(values, self.setup), pick(values, self.radius_at, self.radius))


class Label(NamedTuple):
    """What one observation is."""

    kind: str  # "angle", "width", "profile", "amorphous", "map", "constraint", "penalty" or "limit"
    name: str
    position: float | None  # the radius, or the bin's centre


class Follower(Protocol):
    """It keeps a block that holds the solver's tangent up to date."""

    @property
    def solver(self) -> Any: ...

    def block_at(self, values: np.ndarray, parameters: Sequence[Parameter]) -> Block: ...


class Part(NamedTuple):
    """A block with its observations. A weighted count n is taken as weight · Poisson − offset."""

    block: Block
    labels: list[Label]
    observed: np.ndarray
    errors: np.ndarray  # zero for a count, and infinite for a penalty
    places: np.ndarray | None = None  # among its cost's observations, if they are in another order
    weights: Real = 1.0
    offsets: Real = 0.0
    follower: Follower | None = None


class Likelihood(Node):
    family: Family
    blocks: tuple[Block, ...]
    order: Real  # from the blocks' order to the user's
    observed: Real
    errors: Real
    weights: Real
    offsets: Real
    all_values: Real
    free_at: Real
    coordinates: Coordinates

    @property
    def uses_solver(self) -> bool:
        return any(block.uses_solver for block in self.blocks)

    def with_free(self, free_values: Real) -> Array:
        return jnp.asarray(self.all_values).at[self.free_at].set(free_values)

    def values_at(self, point: Array) -> Array:
        return self.with_free(self.coordinates.values(point))

    def quantities_at(self, point: Real) -> tuple[np.ndarray, np.ndarray]:
        """The parameters followed by the derived quantities, and their Jacobian."""
        point = np.asarray(point)
        values = np.array(self.all_values)
        values[self.free_at] = self.coordinates.values(point, np)
        jacobian = np.eye(values.size)[:, self.free_at] * self.coordinates.derivatives(point)[0]
        count = len(self.family.names)
        moving = self.free_at[self.free_at < count]
        derived, slopes = map(np.asarray, _derived(self.family, values[:count], _Places(tuple(moving.tolist()))))
        return np.append(values, derived), np.vstack([jacobian, slopes @ jacobian[moving]])

    def expected(self, values: Array) -> Array:
        return jnp.concatenate([block.expected(values, self.family) for block in self.blocks])[self.order]

    def deviances(self, expected: Real, xp: Any = jnp) -> Array:
        """Each point's share of −2 ln L, counted from a perfect fit, so that their sum is a χ²."""
        is_count = self.errors == 0
        found = ((self.observed - expected) / xp.where(is_count, 1.0, self.errors)) ** 2
        if any(block.is_penalty for block in self.blocks):
            found = xp.where(xp.isinf(self.errors), expected, found)
        if not any(block.holds_counts for block in self.blocks):
            return found
        count = (self.observed + self.offsets) / self.weights
        mean = xp.where(is_count, self.mean_counts(expected, xp), 1.0)
        seen = is_count & (count > 0)
        ratio = xp.where(seen, (mean - count) / xp.where(seen, count, 1.0), 0.0)
        return xp.where(is_count, 2 * xp.where(seen, count * (ratio - xp.log1p(ratio)), mean), found)

    def mean_counts(self, expected: Real, xp: Any = np) -> Array:
        """The Poisson mean behind each expectation."""
        return ((at_least if xp is jnp else np.maximum)(expected, 0.0) + self.offsets) / self.weights + 1e-9

    def variances(self, expected: np.ndarray) -> np.ndarray:
        return np.where(self.errors == 0, self.mean_counts(expected) * self.weights**2, self.errors**2)

    def cost(self, values: Array) -> Array:
        return self.deviances(self.expected(values)).sum()

    def draw(self, key: Any, expected: Real) -> Array:
        """One synthetic set of observations."""
        gaussian_key, poisson_key = jax.random.split(key)
        errors = jnp.where(jnp.isinf(self.errors), 0.0, self.errors)
        gaussian = expected + errors * jax.random.normal(gaussian_key, expected.shape)
        if not any(block.holds_counts for block in self.blocks):
            return gaussian
        is_count = self.errors == 0
        counts = jax.random.poisson(poisson_key, jnp.where(is_count, self.mean_counts(expected, jnp), 0.0))
        return jnp.where(is_count, counts * self.weights - self.offsets, gaussian)


class _Places(Node):
    at: tuple[int, ...] = static()


@solver_jit
def _derived(family: Family, values: Array, moving: _Places) -> tuple[Array, Array]:
    """With slopes by the `moving` values alone. One by a held shape would cost more to compile than all the rest."""

    def derived(free: Array) -> Array:
        moved = dict(zip(moving.at, free, strict=True))
        return family.derived_values([moved.get(i, each) for i, each in enumerate(values)])

    if not moving.at:
        return (found := derived(jnp.zeros(0))), jnp.zeros((found.size, 0))
    return with_jacobian(derived, values[np.array(moving.at)], jax.jacfwd)
