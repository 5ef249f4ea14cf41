"""Differentiable special functions that JAX lacks."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.lean import apart
from vrjax.core.numerics import in_float32
from vrjax.core.pytree import Real
from vrjax.errors import InputError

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
    return jnp.where(a < 0, jnp.nan, _zeta(s, a))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zeta(s: float, a: Array) -> Array:
    """By Euler and Maclaurin's sum, for s = −1/2, 1/2, 3/2 and so on."""

    def power(x: Array) -> Array:
        return jax.lax.rsqrt(x) ** round(2 * s) if s > 0 else jnp.sqrt(x)

    x = a + _DIRECT_TERMS
    series = [
        bernoulli / math.factorial(2 * j) * math.prod(s + i for i in range(2 * j - 1))
        for j, bernoulli in enumerate(_BERNOULLI, 1)
    ]
    inverse = 1 / x
    tail = power(x) * (x / (s - 1) + 0.5 + horner(series, inverse * inverse) * inverse)
    return sum((power(a + n) for n in range(_DIRECT_TERMS)), tail)


@_zeta.defjvp
def _zeta_jvp(s: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """∂ζ(s, a)/∂a = −s ζ(s + 1, a). At a = 0 the root of a itself counts as flat, as in `safe_sqrt`."""
    (a,) = primals
    return _zeta(s, a), -s * _zeta(s + 1, apart(jnp.where(a == 0, 1.0, a) if s < 0 else a)) * tangents[0]


def horner(coefficients: list[float], x: Array) -> Array:
    """Σ cⱼ xʲ, unrolled so that it fuses with its neighbours."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _economised(taylor: list[float], end: float, terms: int) -> list[float]:
    """A shorter series that holds from 0 to `end`, through Chebyshev polynomials."""
    shorter = np.polynomial.Polynomial(taylor).convert([0, end], np.polynomial.Chebyshev).truncate(terms)
    return [float(np.real(term)) for term in shorter.convert(kind=np.polynomial.Polynomial).coef]


@functools.cache
def _sine_series(terms: int) -> list[float]:
    """sin(2πt)/t in t², up to t = 1/4."""
    taylor = [(-1) ** j * (2 * math.pi) ** (2 * j + 1) / math.factorial(2 * j + 1) for j in range(14)]
    return _economised(taylor, 1 / 16, terms)


@jax.custom_jvp
def cosine_and_sine(angle: Array) -> tuple[Array, Array]:
    """By a series, as for `arctan2`. Their error is the angle's own rounding."""

    def sine(turns: Array) -> Array:
        return turns * horner(_sine_series(5 if in_float32() else 9), turns * turns)

    turns = angle * (0.5 / math.pi)
    turns -= jnp.floor(turns + 0.5)
    size = jnp.abs(turns)
    return sine(0.25 - size), sine(jnp.where(size < 0.25, turns, jnp.where(turns < 0, -0.5, 0.5) - turns))


@cosine_and_sine.defjvp
def _cosine_and_sine_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    cosine, sine = cosine_and_sine(*primals)
    return (cosine, sine), (-sine * tangents[0], cosine * tangents[0])


@functools.cache
def _arctan_series(terms: int) -> list[float]:
    """arctan(t)/t in t², up to t = tan(π/8)."""
    return _economised([(-1) ** j / (2 * j + 1) for j in range(24)], math.tan(math.pi / 8) ** 2, terms)


@jax.custom_jvp
def arctan2(y: Array, x: Array) -> Array:
    """From 0 to 2π, by a series. XLA calls a scalar library for its own, which stops a loop from vectorising."""
    a = jnp.abs(y)
    b = jnp.abs(x)
    limit = math.tan(math.pi / 8)
    flat = a <= limit * b
    steep = b < limit * a
    t = jnp.where(flat, a, jnp.where(steep, -b, a - b)) / jnp.where(flat, b, jnp.where(steep, a, a + b))
    series = horner(_arctan_series(6 if in_float32() else 12), t * t)
    angle = t * series + jnp.where(flat, 0.0, jnp.where(steep, math.pi / 2, math.pi / 4))
    angle = jnp.where(x < 0, math.pi - angle, angle)
    return jnp.where(y < 0, 2 * math.pi - angle, angle)


@arctan2.defjvp
def _arctan2_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    y, x = primals
    return arctan2(y, x), (x * tangents[0] - y * tangents[1]) / (x * x + y * y)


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
