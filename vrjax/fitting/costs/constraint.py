"""`GaussianConstraint`."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.numerics import at_least
from vrjax.core.pytree import FINITE, POSITIVE, Real, static
from vrjax.errors import InputError
from vrjax.fitting.costs.base import Context, Cost, Declared
from vrjax.fitting.likelihood import Block, Label, Part
from vrjax.fitting.parameters import Family


@dataclass(frozen=True)
class GaussianConstraint(Cost):
    """Outside knowledge of a parameter, or of a quantity that follows from the parameters, in base units.

    Args:
        name: the parameter or the quantity.
        value: its known value, in base units.
        error: one standard deviation, in the same unit.

    >>> import vrjax as vr
    >>> vr.fit("ua9-si110", GaussianConstraint("max_force", 6e11, 1e11), model="parabolic").ndof
    4
    """

    name: str
    value: float
    error: float

    def __post_init__(self) -> None:
        FINITE.check(f"the constraint on {self.name}", self.value)
        POSITIVE.check(f"the error of the constraint on {self.name}", self.error)

    def _declared(self) -> Declared:
        return Declared(constrains=self.name)

    def _parts(self, context: Context) -> list[Part]:
        return [constraints_part([self], context)]


_WALL_WIDTH = 0.01  # in the ratio's logarithm, for a rise of 1 in the cost. A search can stall on a steeper one


class ConstraintBlock(Block):
    at: Real  # the derived quantities follow the parameters
    on_derived: bool = static()

    def expected(self, values: Array, family: Family) -> Array:
        return (jnp.concatenate([values, family.derived_values(values)]) if self.on_derived else values)[self.at]

    def linearised(self, values: np.ndarray, family: Family, free_at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.on_derived:
            return super().linearised(values, family, free_at)
        return values[self.at], (self.at[:, None] == free_at[None]).astype(float)


def constraints_part(constraints: list[GaussianConstraint], context: Context) -> Part:
    for each in constraints:
        if each.name not in context.names:
            raise InputError(f"there is no {each.name!r} to constrain. This fit has: {', '.join(context.names)}")
    at = np.array([context.at(each.name) for each in constraints])
    first_derived = len(context.names) - len(context.family.derived())
    return Part(
        ConstraintBlock(at, bool(at.max() >= first_derived)),
        [Label("constraint", each.name, None) for each in constraints],
        np.array([each.value for each in constraints], float),
        np.array([each.error for each in constraints], float),
    )


class ShapeLimitBlock(Block):
    """A smooth wall at either end of the F_max/V₀ that an atomic shape can have. Between them it is zero."""

    is_penalty = True

    def expected(self, values: Array, family: Family) -> Array:
        return (at_least(family.beyond_the_walls(values), 0.0).sum(keepdims=True) / _WALL_WIDTH) ** 3


def shape_limit_part() -> Part:
    return Part(ShapeLimitBlock(), [Label("limit", "shape", None)], np.zeros(1), np.full(1, np.inf))
