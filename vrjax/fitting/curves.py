"""The fitted mean angle against curvature, with its error band."""

import functools
from typing import Any, NamedTuple

import numpy as np

from vrjax.beam import Beam
from vrjax.fitting.likelihood import AngleBlock, HistogramBlock, Likelihood
from vrjax.fitting.result import FitResult
from vrjax.fitting.solver import STEP, evaluate
from vrjax.quantities import show

_MOST_CURVES = 8


class Curve(NamedTuple):
    setting: str
    curvature: np.ndarray
    angle: np.ndarray
    error: np.ndarray | None
    linear: np.ndarray | None  # the paper's Eq. `lin`, for a positive charge


def mean_angle_curves(result: FitResult, largest_curvature: float) -> list[Curve]:
    """One for each plane, particle and momentum in the data."""
    near = result._live()
    likelihood, point = near.likelihood, near.best.point
    curvature, family = largest_curvature * np.linspace(0.02, 1, 60) ** 2, likelihood.family
    settings = {
        (block.target.setup, block.target.beam.particle, momentum): index
        for index, block in enumerate(likelihood.blocks)
        if isinstance(block, AngleBlock)
        for momentum in block.target.beam.momentum.tolist()
    }
    curves = []
    for (setup, particle, momentum), index in list(settings.items())[:_MOST_CURVES]:
        beam, (material, plane) = Beam(momentum, particle), family.setups[setup]
        angles_at = functools.partial(_angles, likelihood, index, momentum, 1 / curvature)
        angle, error = angles_at(point), None
        if result.covariance is not None and (at := np.flatnonzero(likelihood.free_at < len(family.names))).size:
            steps = STEP * np.eye(point.size)[at]
            slopes = np.array([angles_at(point + step) - angles_at(point - step) for step in steps]) / (2 * STEP)
            covariance = np.asarray(near.best.covariance())[np.ix_(at, at)]
            error = np.sqrt(np.einsum("in,ij,jn->n", slopes, covariance, slopes))
        depth, force = (
            result.values.get(name) or result.values[f"{material}{plane}.{name}"] for name in ("depth", "max_force")
        )
        rigidity = beam.pv / abs(beam.charge)
        linear = (
            -np.pi / 2 * np.sqrt(2 * depth / rigidity) * (1 - 2 * curvature * rigidity / force)
            if beam.charge > 0
            else None
        )
        curves.append(
            Curve(f"{material} ({plane}), {show('momentum', momentum)} {particle}", curvature, angle, error, linear)
        )
    return curves


def _angles(likelihood: Likelihood, index: int, momentum: float, radii: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Mean angles from the fit's compiled program, with other radii put in place of one block's."""
    blocks: list[Any] = list(likelihood.blocks)
    target = blocks[index].target
    size, angles = target.radius.size, []
    rows = np.argsort(likelihood.order)[sum(map(_size, blocks[:index])) :][:size]
    target = target.replace(beam=target.beam.replace(momentum=np.full(size, momentum)), radius_at=np.full(size, -1))
    for start in range(0, radii.size, size):
        blocks[index] = AngleBlock(target.replace(radius=np.resize(radii[start:], size)), -1, -1)
        angles.append(evaluate(likelihood.replace(blocks=tuple(blocks)), point).details[0][rows])
    return np.concatenate(angles)[: radii.size]


def _size(block: Any) -> int:
    return block.edges.size - 1 if isinstance(block, HistogramBlock) else block.target.radius.size
