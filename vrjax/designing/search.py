"""The one search: from several starts, within bounds, and under constraints by an augmented Lagrangian."""

import time
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vrjax.core.devices import on_every_core
from vrjax.core.trust_region import Box, Quadratic, descend
from vrjax.designing.job import LOGARITHMS, PERCENT, Job, bend_at, design_at
from vrjax.errors import InputError
from vrjax.text.progress import BETWEEN_REPORTS, Report
from vrjax.transport.averaged.grid import OrbitGrid

WithSlopes = Callable[[np.ndarray], tuple[np.ndarray | float, np.ndarray]]  # of a point
_MOST_EVALUATIONS = 300
_MOST_ROUNDS = 12  # of the multipliers
_FIRST_EVALUATIONS = 3  # of the averaged model from each start, before only the best goes on
_VIOLATION = 1e-5  # of a constraint's typical size
_ALL_BUT_REACHED = 1e-3  # likewise
_SIZE_STEP = 0.5  # in ln R at one bend, that costs about a point
_START_RADII = {True: (3, 40), False: (5, 80)}  # in R_c, by whether the aim is channeling
_START_BEND = 4  # θ_c: one for each edge of the acceptance, and two between them
TYPICAL_REFLECTION = {True: 1.3, False: 0.7}  # in θ_c, by whether the charge is positive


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
        reflecting = length / radius / 2 + order * job.theta_c * TYPICAL_REFLECTION[demand.beam.charge > 0]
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


class _Goals:
    """The objective and the constraints in the search's variables z, with their slopes. Each z is computed once.

    z is the point, but for tilts without bounds. Those count from L/2R, which keeps the efficiency's ridge straight.
    """

    def __init__(self, job: Job, grid: OrbitGrid, correction: WithSlopes | None, report: Report) -> None:
        self.job, self.grid, self.correction, self.report = job, grid, correction, report
        self.user_goals = _user_goals(job) if job.objective or job.constraints else None
        self.centring = np.zeros(job.point((0.0, 0.0), 0.0).size)
        if not job.demand.is_channeling and np.isinf(job.limits["incidence"]).all():
            self.centring[job.tilts] = 0.5
        self.known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        self.last_told = time.monotonic()

    def point_at(self, z: np.ndarray) -> np.ndarray:
        return z + self.centring * bend_at(z)

    def variables_at(self, point: np.ndarray) -> np.ndarray:
        return point - self.centring * bend_at(point)

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Shapes (goals,) and (goals, z)."""
        if z.tobytes() not in self.known:
            self.known[z.tobytes()] = self._computed(z)
            if not self.job.objective and time.monotonic() - self.last_told > BETWEEN_REPORTS:
                self.last_told = time.monotonic()
                best = np.nanmax([0.0, *(values[0] for values, _ in list(self.known.values()))])
                self.report(f"after crystal {len(self.known)}, the best deflects {best:.1%}")
        return self.known[z.tobytes()]

    def _computed(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = self.point_at(z)
        parts: list = [] if self.job.objective else [self.job.evaluate(point, self.grid)]
        parts = [tuple(map(np.add, parts[0], self.correction(point)))] if self.correction else parts
        values, slopes = zip(*parts, *([self.user_goals(point)] if self.user_goals else []), strict=True)
        by_point = np.vstack(slopes)
        by_point[:, LOGARITHMS] += np.outer(by_point @ self.centring, [-1, 1]) * bend_at(z)
        return np.hstack(values), by_point

    def typical_sizes(self, origins: list[np.ndarray]) -> np.ndarray:
        self(origins[0])  # compiles once, and not in every thread
        first = np.array(list(on_every_core(lambda z: self(z)[0], origins)))
        if not (first := first[np.isfinite(first).all(1)]).size:
            raise InputError("the efficiency, the objective or a constraint is not finite at any start")
        typical = np.median(np.abs(first), 0)
        # A constraint that is just met at the start is as large as its change over a step.
        changes = np.nan_to_num(np.abs(self(origins[0])[1]) @ _geometry(self.job, origins[0])[0].step)
        typical[1:] = np.maximum(typical, changes / 10)[1:]
        sizes = np.where(typical > 0, typical, 1.0)
        sizes[0] = sizes[0] if self.job.objective else np.clip(10 * typical[0], 1e-3, 1)
        return sizes


class _Lagrangian(NamedTuple):
    """|(λ − ρc)₊|²/2ρ − objective, in points of efficiency, for the constraints c ≥ 0: Eq. (D1) of docs/design.md."""

    goals: _Goals
    sizes: np.ndarray
    tolerance: float
    multipliers: np.ndarray  # λ
    stiffness: float = 10.0  # ρ

    def at(self, z: np.ndarray) -> Quadratic:
        goals, slopes = self.goals(z)
        sizes, stiffness = self.sizes, self.stiffness
        forces = np.maximum(self.multipliers - stiffness * goals[1:] / sizes[1:], 0.0)
        # A constraint that is all but reached counts in the curvature, or every step would overshoot it.
        active = (slopes / sizes[:, None])[1:][(forces > 0) | (goals[1:] / sizes[1:] < _ALL_BUT_REACHED)]
        value = forces @ forces / (2 * stiffness) - goals[0] / sizes[0]
        gradient, curvature = -np.append(1.0, forces) / sizes @ slopes, stiffness * active.T @ active
        return Quadratic(value / PERCENT, gradient / PERCENT, curvature / PERCENT, self.tolerance, forces)


def _ascent(lagrangian: _Lagrangian, z: np.ndarray) -> Iterator[Optimum]:
    """It minimises the Lagrangian, and then moves the multipliers and raises the stiffness, until those stand still."""
    goals = lagrangian.goals
    path = [goals.point_at(z)]
    for _ in range(_MOST_ROUNDS):
        for found in descend(lagrangian.at, z, *_geometry(goals.job, z)):
            z = found.point
            path = path + [goals.point_at(z)] * (not np.array_equal(goals.point_at(z), path[-1]))
            values = goals(z)[0]
            violation = np.maximum(-values[1:] / lagrangian.sizes[1:] - _VIOLATION, 0).sum()
            yield Optimum(path, values, float(violation), found.converged)
        forces = found.model.details
        if not np.any(np.abs(forces - lagrangian.multipliers) > lagrangian.stiffness * _VIOLATION / 10):
            return
        lagrangian = lagrangian._replace(multipliers=forces, stiffness=min(4 * lagrangian.stiffness, 1e4))


def maximise(
    job: Job,
    starts: list[np.ndarray],
    grid: OrbitGrid,
    correction: WithSlopes | None = None,
    report: Report = lambda _: None,
) -> Optimum:
    """The objective, or else the efficiency plus its `correction`."""
    goals = _Goals(job, grid, correction, report)
    origins = [goals.variables_at(each) for each in starts]
    sizes = goals.typical_sizes(origins)
    is_cheap = job.objective is not None
    lagrangian = _Lagrangian(goals, sizes, 1e-9 if is_cheap else 1e-3, np.zeros(sizes.size - 1))
    ascents = [islice(_ascent(lagrangian, z), _MOST_EVALUATIONS) for z in origins]
    tried = list(on_every_core(lambda each: list(islice(each, None if is_cheap else _FIRST_EVALUATIONS))[-1], ascents))
    merits = [
        each.goals[0] / sizes[0] - (1e6 if is_cheap else 10) * each.violation + 1e-8 * each.converged for each in tried
    ]
    best = int(np.nanargmax(merits))
    return [tried[best], *ascents[best]][-1]._replace(evaluations=len(goals.known))
