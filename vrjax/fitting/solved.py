"""The parts of a likelihood that run the transport solver, and the linear stand-ins that a search uses for them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.numerics import at_least
from vrjax.core.pytree import Node, Real, static
from vrjax.crystal import Crystal
from vrjax.fitting.likelihood import Block, pick
from vrjax.fitting.parameters import Family
from vrjax.transport.detector import Detector
from vrjax.transport.distribution import Distribution
from vrjax.transport.grid import PhaseGrid
from vrjax.transport.maps import measured_below, observe
from vrjax.transport.profile import finished
from vrjax.transport.response import Response, Rows
from vrjax.transport.solver import Effects, Equation

DETECTOR_TERMS = (
    "incoming",
    "outgoing",
    "incidence_zero",
    "deflection_zero",
    "incidence_scale",
    "blur",
    "blur_tail_share",
    "tail_share",
    "tail_ratio",
    "missed_share",
    "bend_spread",
)
_T = np.linspace(-1, 1, 65)  # from the entrance to the exit
# A slope, a bow, and the relaxation next to both faces. Then the same three again, in the other symmetry or finer.
SHAPE_TERMS = np.stack([_T, 1 / 3 - _T**2, 1 / 17 - _T**16, _T**3 - 0.6 * _T, _T**15, _T**4 - 6 / 7 * _T**2 + 3 / 35])
_LEAST_SHARE = 1e-7  # of a column, that any bin is expected to hold


def shape_of(terms: Real) -> Array | None:
    """The `curvature_shape` of a fit's parameters shape_1, shape_2, …."""
    return at_least(1 + jnp.asarray(terms) @ SHAPE_TERMS[: len(terms)], 0.02) if len(terms) else None


class Solve(Node):
    """One crystal under one beam, as a function of all the fit's values."""

    setup: int = static()
    grid: PhaseGrid = static()
    beam: Beam
    length: Real
    radius: Real
    stretch_at: Real
    radius_at: Real
    shape_at: Real

    def crystal(self, values: Array, family: Family) -> Crystal:
        radius, stretch = pick(values, self.radius_at, self.radius), pick(values, self.stretch_at, 1.0)
        shape = shape_of(values[self.shape_at])
        return Crystal(family.potential(values, self.setup), stretch * radius, stretch * self.length, shape)

    def own_parameters(self) -> list[int]:
        return [int(at) for at in (self.radius_at, self.stretch_at, *self.shape_at) if at >= 0]

    def __call__(self, values: Array, family: Family) -> Array:
        raise NotImplementedError


class ResponseSolve(Solve):
    """The table of a `Response`, in a unit that stands still, and without the wavenumbers that no detector passes."""

    rows: Rows = static()
    kept: int = static()
    unit: Real
    width: Real  # of a row, in that unit

    def __call__(self, values: Array, family: Family) -> Array:
        found = Response.of(
            self.crystal(values, family), self.beam, self.grid, self.width * self.unit, Effects(), self.unit, self.rows
        )
        return found.table.spectrum[:, : self.kept]


class PeakSolve(Solve):
    """The centre and sigma of the reflected peak, averaged over some incidences and seen by a detector."""

    incidences: Real
    weights: Real
    resolution: Real  # NaN if it follows from the amorphous sigma, or is unknown
    amorphous_sigma: Real

    def __call__(self, values: Array, family: Family) -> Array:
        crystal = self.crystal(values, family)
        equation = Equation.of(crystal, self.beam, self.grid, Effects())
        unit, pencil = equation.scales.unit, equation.beam_spectrum(0.0)
        amorphous = Distribution(self.grid, pencil * jnp.exp(equation.amorphous * self.grid.blocks), unit).peak().sigma
        variance = jnp.where(
            jnp.isnan(self.resolution),
            at_least(jnp.nan_to_num(self.amorphous_sigma) ** 2 - amorphous**2, 0.0),
            jnp.nan_to_num(self.resolution) ** 2,
        )
        # Each track has half of that variance. The incoming one's acts as a divergence.
        track = jnp.sqrt(variance / 2 + 1e-24)
        spectra = equation.solve_each(self.incidences / unit, equation.beam_spectrum(track / unit))
        return jnp.stack(finished(equation, self.weights @ spectra, crystal, self.beam).blurred(track).peak(unit))


class Linear(Node):
    """A `Solve` to first order about `origin`: in the logarithm of a positive parameter, and in any other itself.

    The phase of the channeling oscillation is taken to second order, since its slope is often zero at a minimum.
    """

    at: Real
    origin: Real
    is_logarithmic: Real
    value: Real
    slopes: Real  # by each change, and last by the phase's square
    phase: Real  # for each change

    def changes(self, values: Real) -> Array:
        ratios = jnp.where(self.is_logarithmic, values[self.at] / jnp.where(self.is_logarithmic, self.origin, 1.0), 1.0)
        return jnp.where(self.is_logarithmic, jnp.log(ratios), values[self.at] - self.origin)

    def __call__(self, values: Array, family: Family) -> Array:
        changes = self.changes(values)
        terms = jnp.append(changes, (changes @ self.phase) ** 2)
        return self.value + jnp.tensordot(terms.astype(self.value.dtype), self.slopes, 1)


class SolvedBlock(Block):
    solve: Any  # a `Solve`, or its `Linear`


class PeakBlock(SolvedBlock):
    is_width: bool = static()
    offset_at: Real
    scale_at: Real

    def expected(self, values: Array, family: Family) -> Array:
        found = self.solve(values, family)[int(self.is_width), None]
        return found * (1 + pick(values, self.scale_at, 0.0)) + pick(values, self.offset_at, 0.0)


class MapBlock(SolvedBlock):
    grid: PhaseGrid = static()
    rows: Rows = static()
    unit: Real
    width: Real
    detector_at: Real  # those of `DETECTOR_TERMS`, then the background's
    columns: Real  # for each: its incidence, its width, and the slope of the beam's profile
    profile: Real  # the beam's density at each measured incidence
    edges: Real
    entries: Real  # of each column

    holds_counts = True

    def expected(self, values: Array, family: Family) -> Array:
        *terms, background = values[self.detector_at]
        response = Response(self.rows, Distribution(self.grid, self.solve(values, family), self.unit), self.width)
        incidences, widths, slopes = self.columns
        detector = Detector(**dict(zip(DETECTOR_TERMS, terms, strict=True)))
        seen = observe(response, detector, incidences, slopes, widths, self.profile)
        shares = jnp.diff(measured_below(seen, detector, self.edges))
        # Ringing and a linear step can take a share below zero. This floor is smooth.
        shares = (shares + jnp.sqrt(shares**2 + 4 * _LEAST_SHARE**2)) / 2
        shares += background * (jnp.diff(self.edges) / (self.edges[-1] - self.edges[0]))[None]
        return (self.entries[:, None] * shares / shares.sum(1, keepdims=True)).ravel()
