"""Maximising an objective over radius, length and tilts, from several starts and under constraints."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.minimise import Coordinates, minimise
from vrjax.core.programs import kept_jit
from vrjax.core.pytree import Node, Real, static
from vrjax.crystal import Crystal
from vrjax.potentials.base import Potential
from vrjax.scattering.efficiency import Deflections, Losses, deflections

# It takes the crystal, the beam and the incidence: one angle for one crystal, an array of tilts for a row.
Goal = Callable[[Crystal, Beam, Array], Array]
_GRADIENT_TOLERANCE = 2e-6
_CONVERGED_GRADIENT = 1e-4
_VIOLATION_TOLERANCE = 1e-6
_RECORDED = 100
_START_RADII = (5, 80)  # in R_c
_START_BEND = 4  # θ_c: one for each edge of the acceptance, and two between them
_TYPICAL_REFLECTION = {True: 1.3, False: 0.7}  # in θ_c, by whether the charge is positive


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


def starting_designs(
    theta_c: float, r_c: float, width: float, beam: Beam, crystals: int, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For reflection: radii, the bends that hold a beam of this rms width, and each crystal's tilt from L/2R."""
    radii = r_c * np.geomspace(*_START_RADII, 2 * count + 1)[1::2]
    # Starts take turns to hold two and three rms of the beam on either side.
    bends = _START_BEND * theta_c * crystals**0.25 + 2 * width * (2 + np.arange(count) % 2)
    return radii, bends, np.arange(crystals) * theta_c * _TYPICAL_REFLECTION[beam.charge > 0]


def lagrangian(goals: Any, multipliers: Any, stiffness: Any, xp: Any) -> tuple[Any, Any]:
    """|(λ − ρc)₊|²/2ρ − objective, for `goals` that are the objective and the constraints c. Also its slopes."""
    forces = xp.maximum(multipliers - stiffness * goals[1:], 0.0)
    return (forces**2).sum() / (2 * stiffness) - goals[0], -xp.append(1.0, forces)


@kept_jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0, None, None))
def _climb(task: Task, start: Array, multipliers: Array, stiffness: Array, sizes: Array) -> Any:
    def augmented_lagrangian(point: Array) -> tuple[Array, None]:
        goals = task.goals(task.values(point)) / sizes
        return lagrangian(goals, multipliers, stiffness, jnp)[0], None

    return minimise(augmented_lagrangian, start, tolerance=_GRADIENT_TOLERANCE, most_evaluations=200, record=_RECORDED)


class Optimum(NamedTuple):
    values: Any
    goals: np.ndarray
    slack: np.ndarray  # of each constraint, over its typical size
    converged: bool
    evaluations: int
    path: Any

    @property
    def satisfied(self) -> bool:
        return bool(np.all(self.slack > -10 * _VIOLATION_TOLERANCE))


def search(task: Task, points: np.ndarray) -> Optimum:
    """The best of the quick model's optima from `points`, which are searched under one `vmap`."""

    def goals_of(points: np.ndarray) -> np.ndarray:
        return np.array([goals_at(task, values) for values in np.asarray(_evaluate_values(task, points))])

    sizes = np.nan_to_num(np.nanmedian(np.abs(goals_of(points)), 0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    sizes[0] = sizes[0] if task.objective else 1.0
    found = constrained_maximum(
        lambda *given: _climb(task, *given, sizes), goals_of, points, sizes, _CONVERGED_GRADIENT
    )
    padded = found.path[np.minimum(np.arange(-(-len(found.path) // _RECORDED) * _RECORDED), len(found.path) - 1)]
    path = np.asarray(_evaluate_values(task, padded))[: len(found.path)]
    return found._replace(values=path[-1], path=path)


def constrained_maximum(
    climb: Callable[[np.ndarray, np.ndarray, float], Any],
    goals_of: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    sizes: np.ndarray,
    tolerance: float,
) -> Optimum:
    """By an augmented Lagrangian. `climb` minimises that from each point, given the multipliers and the stiffness."""
    multipliers = np.zeros((len(points), sizes.size - 1))
    stiffness = 10.0
    evaluations = len(points)
    paths = []
    for _ in range(12):
        found = jax.tree.map(np.asarray, climb(points, multipliers, stiffness))
        points, evaluations = found.point, evaluations + len(points) + int(found.evaluations.sum())
        goals = goals_of(points)
        paths.append(found.path)
        slack = goals[:, 1:] / sizes[1:]
        updated = np.maximum(multipliers - stiffness * slack, 0.0)
        if not np.any(np.abs(updated - multipliers) > stiffness * _VIOLATION_TOLERANCE):
            break
        multipliers = updated
        stiffness = min(4 * stiffness, 1e4)

    violation = np.maximum(-slack - 10 * _VIOLATION_TOLERANCE, 0).sum(1)
    converged = np.linalg.norm(found.gradient, axis=1) < tolerance * np.maximum(np.abs(found.value), 1)
    best = np.argmax(np.nan_to_num(goals[:, 0] / sizes[0] - 1e6 * violation + 1e-8 * converged, nan=-np.inf))
    path = np.concatenate([*(each[best] for each in paths), points[best, None]])
    path = path[np.append(True, np.any(np.diff(path, axis=0) != 0, 1))]
    return Optimum(path[-1], goals[best], slack[best], bool(converged[best]), evaluations, path)
