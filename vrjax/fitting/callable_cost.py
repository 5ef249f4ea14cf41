"""The cost as a plain function, for another minimiser or a sampler."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.numerics import fresh, in_float32
from vrjax.core.pytree import Real, is_concrete
from vrjax.errors import InputError
from vrjax.fitting.likelihood import Likelihood
from vrjax.fitting.problem import Problem
from vrjax.text.quantities import field_unit


@jax.jit
def _cost(likelihood: Likelihood, free_values: Array) -> Array:
    return likelihood.cost(likelihood.with_free(free_values))


class CostFunction:
    """−2 ln L of the free parameters in base units, as one array or as separate arguments.

    It works under `jit`, `grad` and `vmap` in the precision in use. Plain numbers are evaluated in float64.
    It does not enforce `bounds`, and is NaN where a parameter has no meaning.
    `units` holds each parameter's usual unit, for a minimiser that needs numbers near 1, as Minuit does.

    >>> import vrjax as vr
    >>> vr.cost_function("ua9-si110", model="parabolic").names
    ['depth', 'max_force']
    """

    errordef = 1.0  # iminuit reads this

    def __init__(self, problem: Problem, start: np.ndarray) -> None:
        self._likelihood = problem.likelihood
        self.names = [each.name for each in problem.free]
        self.start = np.array(start)
        self.units = np.array([field_unit(name)[1] for name in self.names])
        self.bounds = [(max(each.low, 0.0) if each.size is None else each.low, each.high) for each in problem.free]

    def __call__(self, *values: Real) -> Array:
        with jax.enable_x64(is_concrete(values) or not in_float32()):
            point = jnp.asarray(values, float).ravel()
            if point.size != len(self.names):
                raise InputError(f"the cost takes {len(self.names)} values: {', '.join(self.names)}")
            return _cost(fresh(self._likelihood), point)
