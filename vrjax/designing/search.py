"""The one search: from several starts, within bounds, and under constraints by an augmented Lagrangian."""

import functools
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vrjax._moved import retired
from vrjax.core.devices import on_every_core
from vrjax.core.trust_region import Box, Quadratic, descend
from vrjax.designing.job import PERCENT, Job, design_at
from vrjax.errors import InputError
from vrjax.transport.averaged.grid import OrbitGrid

WithSlopes = Callable[[np.ndarray], tuple[np.ndarray | float, np.ndarray]]  # of a point
_MOST_EVALUATIONS = 300
_FIRST_EVALUATIONS = 3  # of the averaged model from each start, before only the best goes on
_VIOLATION = 1e-5  # of a constraint's typical size
_SIZE_STEP = 0.5  # in ln R at one bend, that costs about a point
_START_RADII = {True: (3, 40), False: (5, 80)}  # in R_c, by whether the aim is channeling
_START_BEND = 4  # θ_c: one for each edge of the acceptance, and two between them
_TYPICAL_REFLECTION = {True: 1.3, False: 0.7}  # in θ_c, by whether the charge is positive


class Optimum(NamedTuple):
    path: list[np.ndarray]  # of points
    goals: np.ndarray  # the objective, and then each constraint
    violation: float
    converged: bool
    evaluations: int = 0

    @property
    def point(self) -> np.ndarray:
        return self.path[-1]

    def after(self, earlier: "Optimum") -> "Optimum":
        return self._replace(path=earlier.path + self.path[1:], evaluations=earlier.evaluations + self.evaluations)


def starting_points(job: Job) -> list[np.ndarray]:
    """Radii, each with the bend that meets the demand and the tilts that follow the beam."""
    demand = job.demand
    limits = job.limits
    order = np.arange(demand.crystals)
    radii = job.r_c * np.geomspace(*_START_RADII[demand.is_channeling], 2 * job.starts + 1)[1::2]
    if demand.is_channeling:
        bends = min(demand.window.mean(), demand.window[0] + 2 * job.theta_c + demand.width) / order.size
    else:  # starts take turns to hold two and three rms of the beam on either side
        bends = _START_BEND * job.theta_c * order.size**0.25 + 2 * demand.width * (2 + np.arange(job.starts) % 2)
    lengths = np.clip(np.clip(radii, *limits["radius"]) * bends, *limits["length"])
    radii = np.clip(lengths / bends, *limits["radius"])
    points = []
    for radius, length in dict.fromkeys(zip(radii, lengths, strict=True)):
        reflecting = length / radius / 2 + order * job.theta_c * _TYPICAL_REFLECTION[demand.beam.charge > 0]
        tilts = -order * length / radius if demand.is_channeling else reflecting
        points.append(job.point(np.log([radius, length]), np.clip(tilts, *limits["incidence"])))
    return points


def _user_goals(job: Job) -> WithSlopes:
    """The objective, if there is one, and then each constraint."""

    def goals(point: jax.Array) -> jax.Array:
        design = design_at(point, job.demand)
        arguments = design.crystal(job.potential), job.demand.beam, jnp.squeeze(design.tilts)
        return jnp.concatenate(
            [jnp.ravel(goal(*arguments)) for goal in filter(None, (job.objective, *job.constraints))]
        )

    return jax.jit(lambda point: (goals(point), jax.jacrev(goals)(point)))


def _geometry(job: Job, start: np.ndarray) -> tuple[Box, np.ndarray]:
    """The bounds, and a guess at the curvature: the efficiency is a narrow ridge along a fixed bend."""
    logarithms = np.log([job.limits["radius"], job.limits["length"]]).T
    low, high = map(job.point, logarithms, job.limits["incidence"], (-np.inf, np.inf))
    bend_step, tilt_step = job.steps(start)
    steps = np.array([_SIZE_STEP] * 2 + [tilt_step] * (job.demand.crystals + 2) + [1.0] * job.shape_values)
    axes = np.diag(1 / steps)
    axes[:2, :2] = np.array([[0.5, 0.5], [-1, 1]]) / [[_SIZE_STEP], [bend_step]]
    return Box(low, high, steps), 2 * axes.T @ axes


def maximise(
    job: Job, starts: list[np.ndarray], grid: OrbitGrid | None, correction: WithSlopes | None = None
) -> Optimum:
    """The objective, or else the efficiency plus its `correction`."""
    user_goals = _user_goals(job) if job.objective or job.constraints else None
    is_cheap = grid is None or job.objective is not None
    tolerance = 1e-9 if is_cheap else 1e-3  # in points of efficiency
    # Tilts without bounds are searched as offsets from L/2R, which keeps the ridge straight.
    centring = np.zeros(starts[0].size)
    centring[2 : 2 + job.demand.crystals] = 0.5 * (
        not job.demand.is_channeling and np.isinf(job.limits["incidence"]).all()
    )

    def point_at(z: np.ndarray, sign: int = 1) -> np.ndarray:
        return z + sign * centring * np.exp(z[1] - z[0])

    @functools.cache
    def goals_at(*z: float) -> tuple[np.ndarray, np.ndarray]:
        """Shapes (goals,) and (goals, z)."""
        point = point_at(np.array(z))
        parts: list = [] if job.objective else [job.evaluate(point, grid)]
        parts = [tuple(map(np.add, parts[0], correction(point)))] if correction else parts
        values, slopes = zip(*parts, *([user_goals(point)] if user_goals else []), strict=True)
        by_point = np.vstack(slopes)
        by_point[:, :2] += np.outer(by_point @ centring, [-1, 1]) * np.exp(z[1] - z[0])
        return np.hstack(values), by_point

    origins = [point_at(each, -1) for each in starts]
    goals_at(*origins[0])  # compiles once, and not in every thread
    first = np.array(list(on_every_core(lambda z: goals_at(*z)[0], origins)))
    if not (first := first[np.isfinite(first).all(1)]).size:
        raise InputError("the efficiency, the objective or a constraint is not finite at any start")
    typical = np.median(np.abs(first), 0)
    # A constraint that is just met at the start is as large as its change over a step.
    changes = np.nan_to_num(np.abs(goals_at(*origins[0])[1]) @ _geometry(job, origins[0])[0].step)
    typical[1:] = np.maximum(typical, changes / 10)[1:]
    sizes = np.where(typical > 0, typical, 1.0)
    sizes[0] = sizes[0] if job.objective else np.clip(10 * typical[0], 1e-3, 1)

    def ascent(z: np.ndarray) -> Iterator[Optimum]:
        """It minimises |(λ − ρc)₊|²/2ρ − objective, and then moves the multipliers λ and raises the stiffness ρ."""
        multipliers = np.zeros(sizes.size - 1)
        stiffness = 10.0
        path = [point_at(z)]

        def lagrangian(z: np.ndarray) -> Quadratic:
            goals, slopes = goals_at(*z)
            forces = np.maximum(multipliers - stiffness * goals[1:] / sizes[1:], 0.0)
            active = (slopes / sizes[:, None])[1:][forces > 0]
            value = forces @ forces / (2 * stiffness) - goals[0] / sizes[0]
            terms = value, -np.append(1.0, forces) / sizes @ slopes, stiffness * active.T @ active
            return Quadratic(*(each / PERCENT for each in terms), tolerance, forces)  # type: ignore[call-arg]

        for _ in range(12):
            for found in descend(lagrangian, z, *_geometry(job, z)):
                z = found.point
                path = path + [point_at(z)] * (not np.array_equal(point_at(z), path[-1]))
                goals = goals_at(*z)[0]
                violation = np.maximum(-goals[1:] / sizes[1:] - _VIOLATION, 0).sum()
                yield Optimum(path, goals, float(violation), found.converged)
            if not np.any(np.abs(found.model.details - multipliers) > stiffness * _VIOLATION / 10):
                return
            multipliers = found.model.details
            stiffness = min(4 * stiffness, 1e4)

    ascents = [islice(ascent(z), _MOST_EVALUATIONS) for z in origins]
    tried = list(on_every_core(lambda each: list(islice(each, None if is_cheap else _FIRST_EVALUATIONS))[-1], ascents))
    merits = [
        each.goals[0] / sizes[0] - (1e6 if is_cheap else 10) * each.violation + 1e-8 * each.converged for each in tried
    ]
    best = int(np.nanargmax(merits))
    return [tried[best], *ascents[best]][-1]._replace(evaluations=goals_at.cache_info().misses)


__getattr__ = retired(__name__, Task="designing.quick")
