"""Differentiable special functions that JAX lacks."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.errors import InputError
from vrjax.numerics import safe_sqrt
from vrjax.pytree import Real

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)
_DIRECT_TERMS = 6


def hurwitz_zeta(s: float, a: Real) -> Array:
    """ζ(s, a) = Σ (n + a)^−s, continued to s = ±1/2, for a ≥ 0. Good to 1e-11, and differentiable in a.

    >>> round(float(hurwitz_zeta(0.5, 1.0)), 4)
    -1.4604
    """
    if s not in (0.5, -0.5):
        raise InputError(f"s must be 0.5 or -0.5, not {s}")
    a = jnp.asarray(a, float)
    power = jax.lax.rsqrt if s > 0 else safe_sqrt
    x = a + _DIRECT_TERMS
    series = [
        bernoulli / math.factorial(2 * j) * math.prod(s + i for i in range(2 * j - 1))
        for j, bernoulli in enumerate(_BERNOULLI, 1)
    ]
    tail = power(x) * (x / (s - 1) + 0.5 + horner(series, 1 / (x * x)) / x)
    return jnp.where(a < 0, jnp.nan, sum((power(a + n) for n in range(_DIRECT_TERMS)), tail))


def horner(coefficients: list[float], x: Array) -> Array:
    """Σ cⱼ xʲ, unrolled so that it fuses with its neighbours."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@jax.custom_jvp
def lambert_w_of_exp(log_x: Array) -> Array:
    """W(exp(log_x)), which does not overflow for a large argument."""
    log_w = jnp.where(log_x < 1, log_x, jnp.log(jnp.maximum(log_x, 1.0)))
    for _ in range(7):
        log_w -= (log_w + jnp.exp(log_w) - log_x) / (1 + jnp.exp(log_w))
    return jnp.exp(log_w)


@lambert_w_of_exp.defjvp
def _lambert_w_of_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    w = lambert_w_of_exp(*primals)
    return w, tangents[0] * w / (1 + w)


def lambert_w(x: Real) -> Array:
    """The principal solution W of W·exp(W) = x, for x ≥ 0. NaN below.

    >>> round(float(lambert_w(1.0)), 5)
    0.56714
    """
    x = jnp.asarray(x, float)
    small = (x >= 0) & (x < 1e-5)
    near_zero = jnp.where(small, x, 0.0)
    series = near_zero * horner([1.0, -1.0, 1.5, -8 / 3], near_zero)
    return jnp.where(small, series, lambert_w_of_exp(jnp.log(jnp.where(small, 1.0, x))))
