"""A crystal's response: the distribution of the deflection on a row of incidences, as one periodic table.

Rows near alignment are solved for. With even curvature every other row follows from those: far from the planes'
direction, a crystal longer by one block is amorphous matter for that block, followed by the shorter crystal.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.pytree import Node, Real, static
from vrjax.crystal import Crystal
from vrjax.transport.distribution import Distribution
from vrjax.transport.grid import PhaseGrid, fast_size
from vrjax.transport.profile import finished
from vrjax.transport.solver import Effects, Equation, State, in_pairs, shift

# A row's rms over the spacing. Pencil rows would see the channel's sharp edge in the wrong place, by up to half of one.
ROW_WIDTHS = (0.38, 0.8)
_SOLVED = (-0.8, 1.2)  # the incidences that need a solve, in θ_s. Below them the beam only moves away from the planes
_KEPT = 0.6  # θ_c of solved rows at either end that the others are built on
MARGIN = 1.5  # θ_c of rows beyond the incidences that a map of uneven curvature is asked for


class Rows(NamedTuple):
    """Row j has the incidence (first + j) · cells · cell, and the rows `solved` are computed directly."""

    cells: float
    size: int
    first: int
    solved: tuple[int, int]

    @classmethod
    def of(cls, grid: PhaseGrid, is_even: bool) -> "Rows":
        count = fast_size(grid.far_cells * grid.cell / grid.row_spacing, 2)
        cells = grid.far_cells / count
        spacing, first = cells * grid.cell, math.floor(grid.first_far_cell / cells)
        low, high = (end * grid.top_speed for end in _SOLVED)
        if not is_even:
            # The far grid has the same margin below zero and above the largest bend that it covers.
            largest_bend = (grid.far_cells + 2 * grid.first_far_cell) * grid.cell
            low, high = max(low, grid.incidences[0] - MARGIN), min(largest_bend + high + 2, grid.incidences[1] + MARGIN)
        start, stop = math.floor(low / spacing) - first, math.ceil(high / spacing) - first + 1
        rows = cls(cells, count, first, (min(start, count - 1), min(max(stop, start + 1), count)))
        grid.check_size(rows.solves, is_even * count * grid.far_cells)
        return rows

    @property
    def solves(self) -> int:
        return self.solved[1] - self.solved[0]

    def incidences(self, grid: PhaseGrid) -> np.ndarray:
        return (self.first + np.arange(self.size)) * self.cells * grid.cell

    def width_near(self, wanted: Real, grid: PhaseGrid) -> Array:
        return jnp.clip(wanted, *(each * self.cells * grid.cell for each in ROW_WIDTHS))

    def wavenumbers(self, grid: PhaseGrid) -> np.ndarray:
        return 2 * np.pi * np.fft.fftfreq(self.size, self.cells * grid.cell)


class Response(Node):
    """`table.spectrum` has a row for each incidence: the angle from the axis of a Gaussian beam of rms `width`."""

    rows: Rows = static()
    table: Distribution
    width: Real  # in the table's unit

    @classmethod
    def of(
        cls,
        crystal: Crystal,
        beam: Beam,
        grid: PhaseGrid,
        width: Real | None,
        effects: Effects,
        unit: Real = None,
        rows: Rows | None = None,
    ) -> "Response":
        """`width` is in radians, and is kept within `ROW_WIDTHS`. None gives pencil rows, to be used one by one."""
        rows, beam = rows or Rows.of(grid, crystal.curvature_shape is None), beam.replace(divergence=0.0)
        equation = Equation.of(crystal, beam, grid, effects, unit)
        width = jax.lax.stop_gradient(0.0 if width is None else rows.width_near(width / equation.scales.unit, grid))
        build = _with_even_curvature if crystal.curvature_shape is None else _with_uneven_curvature
        return cls(rows, finished(equation, build(equation, rows, equation.beam_spectrum(width)), crystal, beam), width)


def _with_even_curvature(equation: Equation, rows: Rows, beam: Array) -> Array:
    grid, solved = equation.grid, slice(*rows.solved)
    incidences, turns = rows.incidences(grid), equation.turns[0]
    pairs = in_pairs(incidences[solved])
    # One amorphous block adds the same δ to the incidence and to the deflection, while the planes turn.
    q = np.fft.fftfreq(rows.size, 1 / rows.size).astype(int)
    offsets = np.abs(q[:, None] - np.arange(equation.kappa.size)[None])
    one_block = (
        jnp.exp(equation.amorphous[np.minimum(offsets, offsets.shape[1] - 1)])
        * shift(rows.wavenumbers(grid), turns.sum())[:, None]
    )

    # The shift is not local, so it must not see the sharp channeling spot. Between the outer solved rows it gets a
    # blend.
    count, kept = rows.solves, max(round(_KEPT / (rows.cells * grid.cell)), 1)
    index, lower, upper = np.arange(count), kept - 1, count - kept
    blend = np.sin(np.pi / 2 * np.clip((index[:, None] - lower) / (upper - lower), 0, 1)) ** 2

    def smoothed(spectra: Array) -> Array:
        return (1 - blend) * spectra[np.minimum(index, lower)] + blend * spectra[np.maximum(index, upper)]

    def block(carry: tuple[State, Array], number: Array) -> tuple[tuple[State, Array], None]:
        def advance_pair(pair: tuple[State, Array]) -> tuple[State, Array]:
            directions = number * turns.sum() - pair[1]
            states = equation.advance(pair[0], turns, directions)
            return states, jax.vmap(equation.exit_spectrum)(states, directions)

        states, spectra = jax.lax.map(jax.checkpoint(advance_pair, prevent_cse=False), (carry[0], pairs))
        table = jnp.fft.ifft(
            jnp.fft.fft(carry[1].at[solved].set(smoothed(carry[1][solved])), axis=0) * one_block, axis=0
        )
        return (states, table.at[solved].set(spectra.reshape(-1, beam.size)[:count])), None

    starts = (
        jax.vmap(jax.vmap(lambda incidence: equation.start(incidence, beam)))(pairs),
        beam.astype(complex)[None] * jax.vmap(equation.face_blur)(1 / np.maximum(incidences**2, grid.top_speed**2)),
    )
    (_, table), _ = jax.lax.scan(jax.checkpoint(block, prevent_cse=False), starts, np.arange(1.0, grid.blocks + 1))
    return table * jax.vmap(equation.entrance_blur)(incidences)


def _with_uneven_curvature(equation: Equation, rows: Rows, beam: Array) -> Array:
    """Each row is a solve of its own. Beyond them the table fades into amorphous scattering, to stay smooth."""
    incidences, (start, stop) = rows.incidences(equation.grid), rows.solved
    spectra = equation.solve_each(incidences[start:stop], beam)
    nearest = np.clip(np.arange(rows.size), start, stop - 1)
    kept = np.exp(-((incidences - incidences[nearest]) ** 2))[:, None]
    amorphous = beam * jnp.exp(equation.amorphous * equation.grid.blocks)
    return kept * spectra[nearest - start] + (1 - kept) * amorphous[None]
