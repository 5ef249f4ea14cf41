"""Tables and histograms with scattering. docs/fit-method.md has the method.

A search sees the transport solver only as its tangent at the last minimum, which is found again until it stands still.
So the likelihood is as quick as one without scattering, for intervals, contours and toys too.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.compiling import solver_jit
from vrjax.core.devices import on_every_core
from vrjax.core.numerics import at_least, gauss_legendre
from vrjax.core.pytree import Node, Real, any_magnitude
from vrjax.crystal import Crystal, critical_angle
from vrjax.fitting.costs.base import Context
from vrjax.fitting.likelihood import Target
from vrjax.fitting.parameters import Parameter
from vrjax.transport.averaged.grid import OrbitGrid
from vrjax.transport.averaged.limits import holds_for_peaks
from vrjax.transport.distribution import Distribution
from vrjax.transport.grid import Grid
from vrjax.transport.kernels import Effects
from vrjax.transport.methods import Equation, equation_of, usual_grid
from vrjax.transport.peaks import reflected_peak, seen_deflections
from vrjax.transport.plan import grid_for_peaks
from vrjax.transport.scales import Scales, scales_of

# What a run may leave unsaid. Each is a parameter of 0 ± 1, and the constants say what that stands for.
UNKNOWNS = ("unknown_length", "unknown_window", "unknown_resolution")
_OSCILLATIONS, _LEAST_BEND, _LENGTH_FACTOR = 25, 6, 2.0  # a length, at least so many Rθ_c, and its uncertainty
_WINDOW, _WINDOW_MOVE = np.array([1 / 3, 2 / 3]), 0.1  # of the bend
_RESOLUTION = 0.5  # θ_c, and as uncertain
_WINDOW_NODES = {"averaged": (4, 2), "resolved": (2,)}
_STEP = 0.05  # of a central difference, in a logarithm or a rough size. A shorter one would follow the solver's ripple


class Runs(NamedTuple):
    """How each row was measured, in metres and radians. What is not known is NaN."""

    length: Real
    window_low: Real
    window_high: Real
    resolution: Real
    amorphous_sigma: Real  # which stands in for the resolution

    @property
    def sigma(self) -> float:
        """Of one run: at least its resolution."""
        return float(np.fmax(self.resolution, self.amorphous_sigma))

    def unknowns(self) -> list[Parameter]:
        lacking = self.length, self.window_low + self.window_high, np.fmax(self.resolution, self.amorphous_sigma)
        named = zip(UNKNOWNS, lacking, strict=True)
        return [Parameter(name, 0.0, size=1.0, prior=(0.0, 1.0)) for name, each in named if np.isnan(each).any()]

    def filled(self, radius: Real, theta_c: Real, spacing: float, unknowns: Sequence[float]) -> "Runs":
        longer, later, wider = unknowns
        usual = np.maximum(_OSCILLATIONS * np.pi * spacing / theta_c, _LEAST_BEND * radius * theta_c)
        usual = np.fmax(usual, radius * (self.window_high + 2 * theta_c))  # a window lies within the reflection
        length = np.where(np.isnan(self.length), usual * _LENGTH_FACTOR**longer, self.length)
        window = np.multiply.outer(_WINDOW + _WINDOW_MOVE * later, length / radius)
        low, high = np.where(np.isnan(self.window_low + self.window_high), window, (self.window_low, self.window_high))
        is_unknown = np.isnan(np.fmax(self.resolution, self.amorphous_sigma))
        resolution = np.where(is_unknown, _RESOLUTION * theta_c * (1 + wider), self.resolution)
        return Runs(length, low, high, resolution, self.amorphous_sigma)


def _detector_variance(equation: Equation, run: Runs) -> Array:
    """In the equation's unit. Without a resolution it is what widens the amorphous peak to its measured sigma."""
    unit = equation.scales.unit
    amorphous = Distribution(equation.grid, equation.amorphous_spectrum(), unit)

    def improve(_: int, variance: Array) -> Array:
        found = amorphous.blurred(jnp.sqrt(variance) * unit).peak().sigma
        return at_least(variance + (jnp.nan_to_num(run.amorphous_sigma) ** 2 - found**2) / unit**2, 0.0)

    # The tails of scattering keep the two widths from adding in quadrature.
    return jnp.where(jnp.isnan(run.resolution), jax.lax.fori_loop(0, 3, improve, 0.0), (run.resolution / unit) ** 2)


def _window_nodes(run: Runs, count: int) -> tuple[Array, np.ndarray]:
    """Its incidences, and their weights."""
    nodes, weights = gauss_legendre(count)
    return run.window_low + (run.window_high - run.window_low) * nodes, weights


class Observation(Node):
    """What is seen of one run."""

    def blur(self, variance: Array) -> Array:
        """The part of the detector's variance that the solver applies."""
        return variance

    def of(self, seen: Distribution, variance: Array) -> Array:
        """The centre and the sigma of the reflected peak."""
        return jnp.stack(reflected_peak(seen))


@solver_jit
def _observed(observation: Observation, crystal: Crystal, beam: Beam, run: Runs, grid: Grid) -> Array:
    """The resolved model takes fewer nodes across the window, so the averaged one is also found on those, last."""
    equation = equation_of(crystal, beam, grid, Effects())
    variance = _detector_variance(equation, run)
    counts = _WINDOW_NODES[grid.method]
    seen = [seen_deflections(equation, *_window_nodes(run, count), observation.blur(variance)) for count in counts]
    return jnp.stack([observation.of(each, variance) for each in seen])


class Tangent(Node):
    """A function to first order, in the logarithms of positive parameters and in the values of others."""

    at: Real
    is_positive: Real
    origin: Real
    value: Real
    slopes: Real  # with the parameters along the last axis

    def __call__(self, values: Array) -> Array:
        moved = values[self.at]
        ratios = jnp.where(self.is_positive, moved, 1.0) / jnp.where(self.is_positive, self.origin, 1.0)
        return self.value + self.slopes @ jnp.where(self.is_positive, jnp.log(ratios), moved - self.origin)

    @classmethod
    def of(cls, function: Callable[[np.ndarray], Any], values: np.ndarray, varied: dict[int, Parameter]) -> "Tangent":
        """By differences, which need no second program. An unknown's spans its whole error, about zero."""
        at = np.array(list(varied), int)
        is_positive = np.array([each.size is None for each in varied.values()], bool)
        is_unknown = np.array([each.name in UNKNOWNS for each in varied.values()], bool)
        steps = np.where(is_unknown, 1.0, [_STEP * (each.size or 1.0) for each in varied.values()])
        origin = values.copy()
        origin[at[is_unknown]] = 0.0

        def moved(place: int, sign: int) -> np.ndarray:
            point, step = origin.copy(), sign * steps[place]
            point[at[place]] = point[at[place]] * np.exp(step) if is_positive[place] else point[at[place]] + step
            return point

        value = np.asarray(function(origin))
        points = [moved(place, sign) for place in range(at.size) for sign in (1, -1)]
        above, below = np.reshape(list(on_every_core(function, points)), (at.size, 2, *value.shape)).swapaxes(0, 1)
        return cls(at, is_positive, origin[at], value, np.moveaxis(above - below, 0, -1) / (2 * steps))


Row = tuple[Crystal, Beam, Runs]


class Solver:
    """The transport solver for some runs of one particle and plane.

    Where the averaged model does not hold, it is corrected by the resolved one. That is done in the standard potential,
    so it is the same for every fit of a table, and their χ² can be compared.
    """

    def __init__(self, observation: Observation, target: Target, runs: Runs, context: Context) -> None:
        self.observation, self.target, self.runs, self.family = observation, target, runs, context.family
        self.unknown_at = [context.at(name) for name in UNKNOWNS]
        self.refinement = context.refinement
        standard = context.family.templates[target.setup]
        self.spacing = float(standard.spacing)
        self.theta_c = np.asarray(critical_angle(Crystal(standard, 1.0), target.beam))
        with any_magnitude():
            self.correction = self._correction(self._rows(Crystal(standard, target.radius), runs), context.method)

    def _rows(self, crystals: Crystal, runs: Runs, unknowns: Sequence[float] = (0.0, 0.0, 0.0)) -> list[Row]:
        runs = runs.filled(self.target.radius, self.theta_c, self.spacing, unknowns)
        columns = np.transpose(np.broadcast_arrays(*map(np.ravel, (crystals.radius, self.target.beam.momentum, *runs))))
        return [
            (crystals.replace(radius=radius, length=run[0]), self.target.beam.replace(momentum=momentum), Runs(*run))
            for radius, momentum, *run in columns.tolist()
        ]

    def _averaged(self, crystal: Crystal, beam: Beam, run: Runs) -> np.ndarray:
        widened = beam.replace(divergence=run.sigma)  # the grid must also hold what the detector adds
        if self.refinement == 1:
            grid = usual_grid(OrbitGrid, crystal, widened)
        else:
            grid = OrbitGrid.covering(crystal, widened, 0.0, self.refinement)
        return np.asarray(_observed(self.observation, crystal, beam, run, grid))

    def _correction(self, rows: list[Row], method: str | None) -> np.ndarray | None:
        """For each row. None if one is needed and a resolved solve would take too long."""
        each = [scales_of(crystal, beam.replace(divergence=run.sigma / 2)) for crystal, beam, run in rows]
        holds = [
            holds_for_peaks(scales, np.array([run.window_low, run.window_high])).all()
            for scales, (*_, run) in zip(each, rows, strict=True)
        ]
        needed = np.flatnonzero(np.logical_not(holds) if method is None else np.full(len(rows), method == "resolved"))
        if not needed.size:
            return np.zeros(())
        scales = Scales(*np.transpose(each)[:, needed])
        if not (grid := grid_for_peaks(scales, self.target.beam, self.refinement)):
            return None

        def difference(row: Row) -> np.ndarray:
            return np.asarray(_observed(self.observation, *row, grid))[-1] - self._averaged(*row)[-1]

        differences = np.array(list(on_every_core(difference, [rows[i] for i in needed])))
        correction = np.zeros((len(rows), *differences.shape[1:]))
        correction[needed] = differences
        return correction

    def observed(self, values: np.ndarray, runs: Runs | None = None) -> np.ndarray:
        """With a first axis for the rows."""
        unknowns = [values[at] if at >= 0 else 0.0 for at in self.unknown_at]
        with any_magnitude():
            rows = self._rows(jax.device_get(_crystals(self.target, values, self.family)), runs or self.runs, unknowns)
            found = np.array([self._averaged(*row)[0] for row in rows])
        return found if self.correction is None else found + self.correction

    def varied(self, parameters: Sequence[Parameter], *others: int) -> dict[int, Parameter]:
        """Those that are free, of the potential's parameters, the unknowns and the others."""
        places = [*range(len(self.family.names)), *self.unknown_at, *others]
        return {at: parameters[at] for at in places if at >= 0 and parameters[at].free}


_crystals = solver_jit(Target.crystal)
