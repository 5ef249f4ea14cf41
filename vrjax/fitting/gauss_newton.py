"""Gauss–Newton steps, for a likelihood that runs the transport solver.

There a whole Jacobian costs only a few gradients, and it gives the curvature 2 Jᵀ V⁻¹ J, with V the observations'
variances. The benchmark's group `minimisers` times that against L-BFGS.
"""

from itertools import islice
from typing import NamedTuple

import jax
import numpy as np

from vrjax.core.devices import on_every_core
from vrjax.core.scaling import Scaling
from vrjax.core.trust_region import Box, Quadratic, descend
from vrjax.fitting.likelihood import Likelihood
from vrjax.fitting.parameters import Parameter
from vrjax.text.progress import Report

_PREDICTED_DECREASE = 0.02  # below this, times the cost for each point, the search has converged
_MOST_STEPS = 80
_LONGEST_STEP = 0.5  # in a logarithm. Other parameters may move by four times as many of their sizes
_INSET = 1e-3
_LEAST_WIDTH = 1e-3  # of its size, for a parameter that acts in quadrature


class Linearised(NamedTuple):
    """Derivatives are by the free parameters' values."""

    free_values: np.ndarray
    cost: float
    gradient: np.ndarray
    curvature: np.ndarray
    expected: np.ndarray
    deviances: np.ndarray
    jacobian: np.ndarray  # (points, free parameters)


def linearise(likelihood: Likelihood, free_values: np.ndarray) -> Linearised:
    values = np.array(likelihood.all_values)
    family = likelihood.family
    free_at = likelihood.free_at
    values[free_at] = free_values
    found = list(on_every_core(lambda block: block.linearised(values, family, free_at), likelihood.blocks))
    expected, jacobian = (np.concatenate(each)[likelihood.order] for each in zip(*found, strict=True))
    with np.errstate(invalid="ignore", divide="ignore"):
        deviances = np.asarray(likelihood.deviances(expected, np))
    variances = likelihood.variances(expected)
    slopes = np.where(np.isinf(variances), 1.0, 2 * (expected - likelihood.observed) / variances)
    curvature = 2 * jacobian.T @ (jacobian / variances[:, None])
    for block in likelihood.blocks:
        if block.is_penalty:
            curvature += np.asarray(_penalty_hessian(block, values, family))[np.ix_(free_at, free_at)]
    return Linearised(free_values, float(deviances.sum()), slopes @ jacobian, curvature, expected, deviances, jacobian)


_penalty_hessian = jax.jit(jax.hessian(lambda block, values, family: block.expected(values, family)[0], 1))


class _Variables:
    """Those in which the model is nearly linear: each parameter's scaled value, or for a width the square of that."""

    def __init__(self, parameters: list[Parameter], scaling: Scaling) -> None:
        self.scaling = scaling
        self.is_square = np.array([each.in_quadrature for each in parameters], bool)
        # A map's term with a prior stops just short of its bounds, where it keeps its part in the errors.
        inset = np.array([_INSET * bool(each.owner and each.prior) for each in parameters])
        self.low = self.of(np.array([each.low for each in parameters])) + inset
        self.high = self.of(np.array([each.high for each in parameters])) - inset

    def of(self, values: np.ndarray) -> np.ndarray:
        scaled = self.scaling.scaled(values)
        return np.where(self.is_square, np.maximum(scaled, _LEAST_WIDTH) ** 2, scaled)

    def values(self, z: np.ndarray) -> np.ndarray:
        return self.scaling.values(np.where(self.is_square, np.sqrt(np.abs(z)), z), np)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """d value/dz."""
        return self.scaling.slopes(values) / np.where(self.is_square, 2 * self.scaling.scaled(values), 1.0)


def gauss_newton(
    likelihood: Likelihood,
    parameters: list[Parameter],
    start: np.ndarray,
    pinned: tuple[int, ...] = (),
    report: Report = lambda _: None,
) -> tuple[Linearised, bool]:
    """The minimum over the free `parameters` but for the `pinned` ones, and whether it converged."""
    variables = _Variables(parameters, likelihood.coordinates.scaling)
    origin = variables.of(start)
    low, high = np.where(np.isin(np.arange(start.size), pinned), origin, [variables.low, variables.high])
    box = Box(low, high, np.where(variables.scaling.positive, _LONGEST_STEP, 4 * _LONGEST_STEP))
    solves = max(sum(block.uses_solver for block in likelihood.blocks), 1)  # each map may be as far off as it is alone

    def evaluate(z: np.ndarray) -> Quadratic:
        here = linearise(likelihood, variables.values(z))
        slopes = variables.slopes(here.free_values)
        tolerance = solves * _PREDICTED_DECREASE * max(here.cost / here.expected.size, 1.0)
        return Quadratic(here.cost, here.gradient * slopes, here.curvature * np.outer(slopes, slopes), tolerance, here)

    for count, found in enumerate(islice(descend(evaluate, origin, box), _MOST_STEPS)):
        report(f"step {count}: cost {found.model.value:.1f}, predicted decrease {found.predicted_decrease:.2g}")
    return found.model.details, found.converged
