"""Maximising an objective over radius, length and tilts, from several starts under one `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.minimise import Coordinates, minimise
from vrjax.core.numerics import at_least
from vrjax.core.programs import kept_jit
from vrjax.core.pytree import Node, Real, static
from vrjax.crystal import Crystal
from vrjax.potentials.base import Potential
from vrjax.scattering.efficiency import Deflections, Losses, deflections

# It takes the crystal, the beam and the incidence: one angle for one crystal, an array of tilts for a row.
Goal = Callable[[Crystal, Beam, Array], Array]
_GRADIENT_TOLERANCE = 2e-6
_SETTLED_GRADIENT = 1e-4
_VIOLATION_TOLERANCE = 1e-6
_RECORDED = 100


class Task(Node):
    """`values` are the radius, the length and each incidence."""

    potential: Potential
    beam: Beam
    beyond: Real
    alignment_error: Real
    coordinates: Coordinates
    # Incidences without bounds are searched as offsets from L/2R, which keeps the valley straight.
    centred: bool = static()
    objective: Goal | None = static()
    constraints: tuple[Goal, ...] = static()

    def values(self, point: Array) -> Array:
        values = self.coordinates.values(point)
        return values.at[2:].add(values[1] / (2 * values[0])) if self.centred else values

    def deflections(self, values: Real, losses: Losses) -> Deflections:
        crystal = Crystal(self.potential, values[0], values[1])
        return deflections(crystal, self.beam, self.beyond, values[2:], self.alignment_error, losses)

    def goals(self, values: Array) -> Array:
        """The objective, then each constraint."""
        arguments = (
            Crystal(self.potential, values[0], values[1]),
            self.beam,
            values[2] if values.size == 3 else values[2:],
        )
        first = self.objective(*arguments) if self.objective else self.deflections(values, Losses()).efficiency()
        return jnp.concatenate([jnp.reshape(first, 1), *(jnp.ravel(each(*arguments)) for each in self.constraints)])


evaluate_deflections = kept_jit(Task.deflections)
_evaluate_goals = jax.jit(Task.goals)
_evaluate_values = kept_jit(jax.vmap(Task.values, (None, 0)))


def goals_at(task: Task, values: np.ndarray) -> np.ndarray:
    if task.objective or task.constraints:
        return np.asarray(_evaluate_goals(task, values))
    return np.array([efficiency_at(task, values)])


def efficiency_at(task: Task, values: np.ndarray, losses: Losses | None = None) -> float:
    shares = np.asarray(evaluate_deflections(task, values, losses or Losses()).shares)
    return float(np.clip(np.nan_to_num(shares[: shares.size // 2].sum()), 0, 1))


@kept_jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0, None, None))
def _climb(task: Task, start: Array, multipliers: Array, stiffness: Array, sizes: Array) -> Any:
    def augmented_lagrangian(point: Array) -> tuple[Array, None]:
        goals = task.goals(task.values(point)) / sizes
        return (at_least(multipliers - stiffness * goals[1:], 0.0) ** 2).sum() / (2 * stiffness) - goals[0], None

    return minimise(augmented_lagrangian, start, tolerance=_GRADIENT_TOLERANCE, most_evaluations=200, record=_RECORDED)


class Optimum(NamedTuple):
    values: np.ndarray
    goals: np.ndarray
    slack: np.ndarray  # of each constraint, over its typical size
    settled: bool
    evaluations: int
    path: np.ndarray

    @property
    def satisfied(self) -> bool:
        return bool(np.all(self.slack > -10 * _VIOLATION_TOLERANCE))


def search(task: Task, points: np.ndarray) -> Optimum:
    """The best of the optima reached from `points`. Constraints are met by an augmented Lagrangian."""

    def goals_of(points: np.ndarray) -> np.ndarray:
        return np.array([goals_at(task, values) for values in np.asarray(_evaluate_values(task, points))])

    sizes = np.nan_to_num(np.nanmedian(np.abs(goals_of(points)), 0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    sizes[0] = sizes[0] if task.objective else 1.0
    multipliers, stiffness, evaluations, paths = np.zeros((len(points), sizes.size - 1)), 10.0, len(points), []
    for _ in range(12):
        found = jax.tree.map(np.asarray, _climb(task, points, multipliers, stiffness, sizes))
        points, evaluations = found.point, evaluations + len(points) + int(found.evaluations.sum())
        goals = goals_of(points)
        paths.append(found.path)
        slack = goals[:, 1:] / sizes[1:]
        updated = np.maximum(multipliers - stiffness * slack, 0.0)
        if not np.any(np.abs(updated - multipliers) > stiffness * _VIOLATION_TOLERANCE):
            break
        multipliers, stiffness = updated, min(4 * stiffness, 1e4)

    violation = np.maximum(-slack - 10 * _VIOLATION_TOLERANCE, 0).sum(1)
    settled = np.linalg.norm(found.gradient, axis=1) < _SETTLED_GRADIENT * np.maximum(np.abs(found.value), 1)
    best = np.argmax(np.nan_to_num(goals[:, 0] / sizes[0] - 1e6 * violation + 1e-8 * settled, nan=-np.inf))
    path = np.asarray(_evaluate_values(task, np.concatenate([*(each[best] for each in paths), points[best, None]])))
    path = path[np.append(True, np.any(np.diff(path, axis=0) != 0, 1))]
    return Optimum(path[-1], goals[best], slack[best], bool(settled[best]), evaluations, path)
