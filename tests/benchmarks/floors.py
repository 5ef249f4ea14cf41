"""The least time of a JAX function on a device, from its arithmetic and from the bytes that it must move."""

import math
from typing import NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from tests.benchmarks.timing import least_times

ARITHMETIC = {"add", "add_any", "sub", "mul", "div", "sqrt", "rsqrt", "integer_pow", "exp", "expm1", "log", "log1p"}
ARITHMETIC |= {"sin", "cos", "tanh", "erf", "erfc", "reduce_sum"}


class Cost(NamedTuple):
    flops: float
    bytes: float


def _bytes(variables):
    return sum(each.aval.size * each.aval.dtype.itemsize for each in variables)


def _of_equation(equation):
    """Any function counts as one flop. Only transforms and matrix products must go through memory."""
    name, given, made = equation.primitive.name, equation.invars, equation.outvars
    if name == "fft":
        size, lengths = max(given[0].aval.size, made[0].aval.size), equation.params["fft_lengths"]
        is_real = given[0].aval.dtype != made[0].aval.dtype
        return np.array([(2.5 if is_real else 5) * size * math.log2(math.prod(lengths)), _bytes([*given, *made])])
    if name == "dot_general":
        summed = math.prod(given[0].aval.shape[axis] for axis in equation.params["dimension_numbers"][0][0])
        return np.array([2.0 * made[0].aval.size * summed, _bytes([*given, *made]) * (summed > 16)])
    if name in ARITHMETIC and made[0].aval.dtype.kind in "fc":
        return np.array([max(each.aval.size for each in (*given, *made)), 0.0])
    inner = [_of_program(each) for each in jax.extend.core.jaxprs_in_params(equation.params)]
    # A loop whose count is not known is taken once.
    return equation.params.get("length", 1) * sum(inner, np.zeros(2))


def _of_program(program):
    return sum(map(_of_equation, program.eqns), np.zeros(2))


def cost_of(function, *arguments):
    from jax.interpreters.partial_eval import dce_jaxpr

    program = jax.make_jaxpr(function)(*arguments).jaxpr
    flops, moved = _of_program(dce_jaxpr(program, [True] * len(program.outvars))[0])
    return Cost(flops, moved + _bytes([*program.invars, *program.outvars]))


def ceilings(size=4096):
    """For each second on the default device: the flops of a float64 product, and the bytes that a copy moves."""
    matrix = jax.random.normal(jax.random.key(0), (size, size), jnp.float64)
    row = jnp.tile(matrix.ravel(), 16)
    product, copy = jax.jit(jnp.matmul), jax.jit(jnp.negative)
    multiplying, copying = least_times(lambda: product(matrix, matrix), lambda: copy(row), rounds=5)
    return Cost(2 * size**3 / multiplying, 2 * row.nbytes / copying)


def floor(cost, rates):
    return max(cost.flops / rates.flops, cost.bytes / rates.bytes)
