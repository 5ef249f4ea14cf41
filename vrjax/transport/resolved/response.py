"""The resolved solver's table of deflections, with a row for each incidence.

Rows near alignment are solved for. With even curvature every other row follows from those: far from the planes'
direction, a crystal longer by one block is amorphous matter for that block, followed by the shorter crystal.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.pytree import Real
from vrjax.transport.grid import Rows, shift

if TYPE_CHECKING:
    from vrjax.transport.resolved.equation import Equation, State

_KEPT = 0.6  # θ_c of solved rows at either end that the others are built on


def in_pairs(values: Real) -> Array:
    """The first axis as (pairs, 2). An odd last one is repeated."""
    count = len(values)
    return jnp.asarray(values)[np.minimum(np.arange(count + count % 2), count - 1).reshape(-1, 2)]


def table_of_even_curvature(equation: "Equation", rows: Rows, beam: Array) -> Array:
    grid = equation.grid
    solved = slice(*rows.solved)
    incidences = rows.incidences(grid)
    turns = equation.turns[0]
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
    count = rows.solves
    kept = max(round(_KEPT / (rows.cells * grid.cell)), 1)
    index = np.arange(count)
    lower = kept - 1
    upper = count - kept
    blend = np.sin(np.pi / 2 * np.clip((index[:, None] - lower) / (upper - lower), 0, 1)) ** 2

    def smoothed(spectra: Array) -> Array:
        return (1 - blend) * spectra[np.minimum(index, lower)] + blend * spectra[np.maximum(index, upper)]

    def block(carry: tuple["State", Array], number: Array) -> tuple[tuple["State", Array], None]:
        def advance_pair(pair: tuple["State", Array]) -> tuple["State", Array]:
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


def table_of_uneven_curvature(equation: "Equation", rows: Rows, beam: Array) -> Array:
    """Each row is a solve of its own. Beyond them the table fades into amorphous scattering, to stay smooth."""
    incidences = rows.incidences(equation.grid)
    (start, stop) = rows.solved
    spectra = equation.solve_each(incidences[start:stop], beam)
    nearest = np.clip(np.arange(rows.size), start, stop - 1)
    kept = np.exp(-((incidences - incidences[nearest]) ** 2))[:, None]
    amorphous = beam * jnp.exp(equation.amorphous * equation.grid.blocks)
    return kept * spectra[nearest - start] + (1 - kept) * amorphous[None]
