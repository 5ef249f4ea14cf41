"""Finishing a design on the transport solver: a search on a coarse grid, then a report from a fine one."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vrjax.core.devices import on_every_core
from vrjax.crystal import Crystal, critical_angle, critical_radius
from vrjax.designing.goal import Demand, Layout, efficiency_and_trends, shape_from
from vrjax.errors import InputError
from vrjax.potentials.base import Potential
from vrjax.transport.grid import PhaseGrid
from vrjax.transport.profile import exit_profile

Limits = dict[str, tuple[float, float]]
Report = Callable[[str], None]
POINT = 0.01  # of efficiency
_COARSE = 0.7  # the search's refinement
# The report's, by whether the crystal channels. One that reflects is thin, and leaves finer filaments in phase space.
_FINE = {True: 1.25, False: 1.6}
_ROOM = 1.6  # by which one round may change the radius and the length
_MOST_ROUNDS, _MOST_EVALUATIONS = 3, 16  # the second is for each round
_SETTLED_GAIN, _PATIENCE = 0.04, 4  # points, over that many evaluations. The grid's own error is larger
_CHANNELING_RADII = np.geomspace(4, 50, 6)  # in R_c


class Design(NamedTuple):
    radius: float
    length: float
    tilts: np.ndarray
    shape: np.ndarray | None = None

    def crystal(self, potential: Potential) -> Crystal:
        return Crystal(potential, self.radius, self.length, self.shape)


class Finished(NamedTuple):
    best: Design
    path: list[Design]
    settled: bool
    evaluations: int
    by_potential: Potential  # the efficiency's gradient
    tolerances: list[list[float]]  # of the radius and the length


def channeling_start(potential: Potential, demand: Demand, count: int, limits: Limits, report: Report) -> Design:
    """The bend that reaches the window's middle, at the best of a few radii."""
    straight, (low, high) = Crystal(potential, 1.0), demand.window
    theta_c, r_c = float(critical_angle(straight, demand.beam)), float(critical_radius(straight, demand.beam))
    bend = min((low + high) / 2, low + 2 * theta_c + 3 * demand.beam.divergence) / count
    lengths = np.clip(_CHANNELING_RADII * r_c * bend, *limits["length"])
    radii = np.clip(lengths / bend, *limits["radius"])
    crystals = Crystal(potential, radii, np.clip(radii * bend, *limits["length"]))
    report("trying radii for channeling")
    beam = demand.beam.replace(divergence=math.hypot(demand.beam.divergence, demand.blur, theta_c / 4))
    grid = PhaseGrid.covering(crystals, beam, 0.0, _COARSE)
    best = np.argmax(
        exit_profile(crystals, beam, 0.0, [max(bend - 2 * theta_c, bend / 2), np.inf], grid, absorption=True)
    )
    return Design(radii[best], crystals.length[best], np.clip(-bend * np.arange(count), *limits["incidence"]))


class _Flat(Exception):
    """Ends a search that has stopped gaining."""


class _Round:
    """A search near one design, in variables over which the efficiency changes by about a point."""

    def __init__(
        self, potential: Potential, demand: Demand, start: Design, weights: np.ndarray, limits: Limits
    ) -> None:
        self.potential, self.demand, self.start, self.limits = potential, demand, start, limits
        steepest = start._replace(
            shape=np.array([2 - min(limits["curvature_shape"][1], 2), min(limits["curvature_shape"][1], 2)])
            if weights.size
            else None
        )
        self.layout = Layout.of(
            steepest.crystal(potential), demand, start.tilts, _COARSE, _ROOM, 0.3 if demand.window[0] > 0 else 0.4
        )
        self.layout = self.layout.replace(grid=self.layout.grid.replace(refinement=_COARSE / 2))
        theta_c = float(critical_angle(Crystal(potential, 1.0), demand.beam))
        self.is_channeling = demand.window[0] > 0
        # The second variable is the bend where both the radius and the length are free, which keeps the valley
        # straight.
        self.by_bend = all(
            value is not None and limits[name][0] < value / _ROOM and value * _ROOM < limits[name][1]
            for name, value in zip(("radius", "length"), start, strict=False)
        )
        self.follows = 0.0 if self.is_channeling or np.isfinite(limits["incidence"]).any() else 0.5
        bend = start.length / start.radius
        second = min(0.2, 0.5 * theta_c / bend) if self.is_channeling else 0.2
        self.sizes = np.array(
            [
                0.3 if self.by_bend else second,
                second,
                *[(0.2 if self.is_channeling else 0.8) * theta_c] * start.tilts.size,
            ]
        )
        self.first = np.append(np.zeros(self.sizes.size), weights)

    def values(self, point: Any) -> dict[str, Any]:
        start, moves, weights = self.start, point[: self.sizes.size] * self.sizes, point[self.sizes.size :]
        radius, length = start.radius * jnp.exp(moves[0]), start.length * jnp.exp(moves[1] + self.by_bend * moves[0])
        tilts = start.tilts + moves[2:] + self.follows * (length / radius - start.length / start.radius)
        shape = shape_from(weights, np.array(self.limits["curvature_shape"])) if weights.size else None
        return {"radius": radius, "length": length, "tilts": tilts, "shape": shape}

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the variables, and which of those ends are the grid's and not the user's."""
        start, room = self.start, math.log(_ROOM)
        own = np.array(
            [
                np.log(self.limits["radius"]) - math.log(start.radius),
                np.log(self.limits["length"]) - math.log(start.length),
            ]
        )
        reach = np.array([[-1, 1], [-1, 1]]) * room * (np.array([[0.6], [0.4]]) if self.by_bend else 0.7)
        ends = np.concatenate(
            [np.clip(own, reach[:, :1], reach[:, 1:]), np.array(self.limits["incidence"])[None] - start.tilts[:, None]]
        )
        return ends / self.sizes[:, None], np.abs(own) > np.abs(reach)

    def evaluate(self, values: dict[str, Any]) -> tuple[float, dict[str, Any], Potential]:
        return efficiency_and_trends(jax.tree.map(np.asarray, values), self.potential, self.demand, self.layout)

    def run(self, report: Report) -> tuple[list[tuple[float, np.ndarray, Potential]], bool]:
        """Each evaluation's efficiency, point and gradient by the potential, and whether the search settled."""
        from scipy.optimize import minimize

        trials: list[tuple[float, np.ndarray, Potential]] = []
        values_at = jax.jit(self.values)
        pull_back = jax.jit(lambda point, slopes: jax.vjp(self.values, point)[1](slopes)[0])

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            efficiency, slopes, by_potential = self.evaluate(values_at(point))
            if not np.isfinite(efficiency):
                if not trials:
                    raise InputError(
                        "the transport solver cannot cover this design. Narrow the bounds on the radius and the length"
                    )
                return 1 / POINT, np.zeros_like(point)
            trials.append((efficiency, point.copy(), by_potential))
            report(f"evaluation {len(trials)}: {efficiency:.2%} on the coarse grid")
            if gain() < _SETTLED_GAIN:
                raise _Flat
            return -efficiency / POINT, -np.asarray(pull_back(point, slopes)) / POINT

        def gain() -> float:
            best = np.maximum.accumulate([each[0] for each in trials]) / POINT
            return best[-1] - best[-1 - _PATIENCE] if best.size > _PATIENCE else np.inf

        bounds = [*self.bounds()[0].tolist(), *[(None, None)] * (self.first.size - self.sizes.size)]
        options = {"maxfun": _MOST_EVALUATIONS, "gtol": 0.03}
        with contextlib.suppress(_Flat):
            found = minimize(loss, self.first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
            return trials, found.status != 1 or gain() < 3 * _SETTLED_GAIN
        return trials, True

    def at_the_grids_end(self, point: np.ndarray) -> bool:
        ends, is_the_grids = self.bounds()
        return bool(np.any(is_the_grids & (np.abs(point[:2, None] - ends[:2]) < 1e-6)))

    def tolerance(self, best: Design, top: float, name: str, direction: int) -> float:
        """The change that costs a point, from one probe: the loss is taken as a power of the change's logarithm."""
        move = direction * min(0.2, self.sizes[1] * (2 if self.is_channeling else 1))
        values = best._asdict() | {name: getattr(best, name) * math.exp(move)}
        efficiency, slopes, _ = self.evaluate(values)
        lost, slope = top - efficiency, -float(slopes[name]) * values[name] * move
        if not (lost > 0 and slope > 0):
            return direction * math.inf
        return getattr(best, name) * math.expm1(move * min((POINT / lost) ** (1 / np.clip(slope / lost, 1, 4)), 10))


def finish(
    potential: Potential, demand: Demand, start: Design, shape_values: int, limits: Limits, report: Report
) -> Finished:
    weights, path, evaluations = np.zeros(shape_values), [start], 0
    for number in range(1, _MOST_ROUNDS + 1):
        search = _Round(potential, demand, path[-1], weights, limits)
        report(f"round {number}: {search.layout.grid.describe(search.layout.rows.solves)}")
        trials, settled = search.run(report)
        evaluations += len(trials)
        improving = [each for i, each in enumerate(trials) if each[0] >= max(other[0] for other in trials[: i + 1])]
        path += [
            Design(**jax.tree.map(lambda each: np.asarray(each)[()], search.values(point)))
            for _, point, _ in improving[1:] or improving
        ]
        top, point, by_potential = improving[-1]
        weights, settled = point[search.sizes.size :], settled and not search.at_the_grids_end(point)
        if settled:
            break
    report("finding the tolerances")
    probes = [(name, direction) for name in ("radius", "length") for direction in (-1, 1)]
    changes = list(on_every_core(lambda probe: search.tolerance(path[-1], top, *probe), probes))
    return Finished(path[-1], path, settled, evaluations, by_potential, [changes[:2], changes[2:]])


class Assessment(NamedTuple):
    efficiency: float
    losses: dict[str, float]
    tolerances: list[list[float]]  # of the tilts
    curves: dict[str, np.ndarray]  # for the figure


def assess(potential: Potential, demand: Demand, design: Design, report: Report) -> Assessment:
    crystal, tilts = design.crystal(potential), design.tilts
    layout = Layout.of(crystal, demand, tilts, _FINE[bool(demand.window[0] > 0)])
    report(f"the report: {layout.grid.describe(layout.rows.solves)}")
    solve = jax.jit(Layout.responses).lower(layout, crystal, demand, 1.0).compile()
    absorbing, lossless = on_every_core(
        lambda absorption: jax.block_until_ready(solve(layout, crystal, demand, absorption)), (1.0, 0.0)
    )
    shares, theta_c = jax.jit(Demand.shares), float(critical_angle(Crystal(potential, 1.0), demand.beam))

    def efficiency_at(tilts: np.ndarray, responses: Any = absorbing, demand: Demand = demand) -> float:
        return float(np.clip(shares(demand, responses, tilts, demand.window)[0], 0, 1))

    efficiency, (low, high) = efficiency_at(tilts), demand.window
    # What a perfectly aligned pencil beam loses is split by where it ends up.
    pencil = demand.replace(beam=demand.beam.replace(divergence=0.0), blur=0.0)
    ideal, whole, carried = efficiency_at(tilts, lossless, pencil), efficiency_at(tilts, lossless), 2 * theta_c
    cuts = [-1.0, min(carried, low / 2), max(low - carried, low / 2)] if low > 0 else [-1.0, high + carried, 1.0]
    not_carried, in_between = np.asarray(shares(pencil, lossless, tilts, np.array(cuts)))
    missed = not_carried if low > 0 else 0.0
    losses = {
        "profile": 0.0,
        "scattering": 1 - ideal - in_between - missed,
        "acceptance": ideal - whole + missed,
        "capture": in_between,
        "nuclear": whole - efficiency,
    }

    width = math.hypot(demand.beam.divergence, demand.blur)
    moves = np.linspace(0, 1, 41 if tilts.size == 1 else 11) * (
        width + (theta_c if low > 0 else design.length / design.radius / 2)
    )
    if design.shape is not None and tilts.size == 1:
        moves *= min(1, (1.5 * theta_c + width / 2) / moves[-1])  # the rows that were solved for reach no further

    def tolerance(index: int, direction: int) -> float:
        lost = [0.0]
        for move in moves[1:]:
            lost.append(efficiency - efficiency_at(tilts + direction * move * (np.arange(tilts.size) == index)))
            if lost[-1] > POINT:
                return direction * float(np.interp(POINT, lost[-2:], moves[len(lost) - 2 : len(lost)]))
        return direction * math.inf

    offsets = np.append(-moves[:0:-1], moves)
    edges = np.linspace(
        -(2 * tilts.size + 3) * theta_c,
        max(design.length / design.radius * (tilts.size if low > 0 else 0.6), 0) + 3 * theta_c,
        241,
    )
    curves = {"edges": edges, "shares": np.maximum(shares(demand, absorbing, tilts, edges), 0), "offsets": offsets}
    curves["efficiencies"] = np.array(list(on_every_core(efficiency_at, tilts + offsets[:, None])))
    return Assessment(efficiency, losses, [[tolerance(i, -1), tolerance(i, 1)] for i in range(tilts.size)], curves)
