"""Gauss–Newton steps, for a likelihood that runs the transport solver.

There a whole Jacobian costs only a few gradients, and it gives the curvature 2 Jᵀ V⁻¹ J, with V the observations'
variances. Each step is the least of that quadratic form within the bounds, with Levenberg's damping.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from vrjax.core.devices import on_every_core
from vrjax.fitting.likelihood import Likelihood
from vrjax.fitting.parameters import Parameter

Report = Callable[[str], None]
PREDICTED_DECREASE = 0.02  # below this, times the cost for each point, the search has converged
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

    @property
    def tolerance(self) -> float:
        return PREDICTED_DECREASE * max(self.cost / self.expected.size, 1.0)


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
    """Those in which the model is nearly linear: a positive parameter's logarithm, and the square of a width."""

    def __init__(self, parameters: list[Parameter]) -> None:
        self.is_logarithm = np.array([each.size is None for each in parameters], bool)
        self.is_square = np.array([each.in_quadrature for each in parameters], bool)
        self.sizes = np.array([each.size or each.value for each in parameters], float)
        self.low = self.of(np.array([each.low for each in parameters]))
        self.high = self.of(np.array([each.high for each in parameters]))
        # A map's term with a prior stops just short of its bounds, where it keeps its part in the errors.
        inset = np.array([_INSET * bool(each.owner and each.prior) for each in parameters])
        self.low, self.high = self.low + inset, self.high - inset

    def of(self, values: np.ndarray) -> np.ndarray:
        scaled = values / self.sizes
        with np.errstate(divide="ignore"):
            logarithms = np.log(np.maximum(scaled, 0))
        return np.select(
            [self.is_logarithm, self.is_square], [logarithms, np.maximum(scaled, _LEAST_WIDTH) ** 2], scaled
        )

    def values(self, z: np.ndarray) -> np.ndarray:
        choices = [np.exp(z * self.is_logarithm), np.sqrt(np.abs(z))]
        return self.sizes * np.select([self.is_logarithm, self.is_square], choices, z)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """d value/dz."""
        of_square = self.sizes**2 / (2 * np.where(self.is_square, values, 1.0))
        return np.select([self.is_logarithm, self.is_square], [values, of_square], self.sizes)


def _step(gradient: np.ndarray, curvature: np.ndarray, damping: float, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The least of g·s + sᵀ(H + damping · diag H)s/2 within a box."""
    from scipy.optimize import lsq_linear

    scale = np.sqrt(np.abs(np.diag(curvature)) + 1e-6)
    eigenvalues, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    roots = np.sqrt(np.abs(eigenvalues) + damping + 1e-12)
    wanted = -(vectors.T @ (gradient / scale)) / roots
    box = low * scale, np.maximum(high, low + 1e-12) * scale
    return lsq_linear(roots[:, None] * vectors.T, wanted, box, "bvls", max_iter=10 * scale.size).x / scale


def gauss_newton(
    likelihood: Likelihood,
    parameters: list[Parameter],
    start: np.ndarray,
    pinned: tuple[int, ...] = (),
    report: Report = lambda _: None,
) -> tuple[Linearised, bool]:
    """The minimum over the free `parameters` but for the `pinned` ones, and whether it converged."""
    variables = _Variables(parameters)
    moving = np.setdiff1d(np.arange(start.size), pinned)
    z = np.clip(variables.of(start), variables.low, variables.high)
    here = linearise(likelihood, variables.values(z))
    longest = np.where(variables.is_logarithm, _LONGEST_STEP, 4 * _LONGEST_STEP)[moving]
    damping = 1e-3
    solves = max(sum(block.uses_solver for block in likelihood.blocks), 1)  # each map may be as far off as it is alone
    for count in range(_MOST_STEPS if moving.size else 0):
        if not (np.isfinite(here.cost) and np.isfinite(here.curvature).all()):
            return here, False
        slopes = variables.slopes(here.free_values)
        gradient = (here.gradient * slopes)[moving]
        curvature = (here.curvature * np.outer(slopes, slopes))[np.ix_(moving, moving)]
        box = np.maximum((variables.low - z)[moving], -longest), np.minimum((variables.high - z)[moving], longest)
        whole, step = (_step(gradient, curvature, each, *box) for each in (0.0, damping))
        decrease, predicted = (-(gradient @ each + each @ curvature @ each / 2) for each in (whole, step))
        report(
            f"step {count}: cost {here.cost:.1f} over {here.expected.size} points, predicted decrease {decrease:.2g}"
        )
        # Where the curvature is too low, damped steps have found the true decrease to be small.
        tolerance = solves * here.tolerance
        if decrease < tolerance or (predicted < tolerance / 10 and decrease < 50 * tolerance):
            return here, True
        moved = z.copy()
        moved[moving] += step
        there = linearise(likelihood, variables.values(moved))
        gain = (here.cost - there.cost) / predicted if np.isfinite(there.curvature).all() else -1.0
        if gain > 0:
            z = moved
            here = there
        damping = damping / 5 if gain > 0.6 else damping if gain > 0.25 else max(6 * damping, 1e-4)
    return here, not moving.size
