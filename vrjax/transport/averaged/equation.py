"""The averaged equation, solved block by block.

The free orbits lie on a periodic line s, outwards, with the junction at s = 0 and the action J = s ± gap. The planes
turn through `bend` over the depth t from 0 to 1, and carry every free particle along the line at that rate. Far from
the junction collisions are amorphous, so there a block is a factor on the line's transform. The planes add a dense
operator on a window about the junction:

    one block = exp(Δt A) + [exp(Δt (A + B)) − exp(Δt A)] on the window

A is the line's generator, and `window.py` has B.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.numpy.fft import rfft

from vrjax.beam import Beam
from vrjax.core.devices import on_cpu
from vrjax.core.fourier import irfft
from vrjax.core.numerics import at_least, clamp, fresh, normal_cdf
from vrjax.core.pytree import Node, Real, static
from vrjax.crystal import Crystal
from vrjax.transport.averaged.grid import OrbitGrid, piece_ends
from vrjax.transport.averaged.medium import Medium, medium_of
from vrjax.transport.averaged.orbits import PHASE_EDGES
from vrjax.transport.averaged.window import GRIDDING, Window, drift, window_of
from vrjax.transport.grid import Rows, harmonics, shift
from vrjax.transport.kernels import Effects, amorphous_kernel
from vrjax.transport.scales import Scales

_LEAST_WIDTH = 0.8  # cells: the rms of the narrowest peak that the grid can hold
_REFLECTING = 0.35  # θ_c: the rms of the turn of the planes over which a particle is reflected
_ROWS_AT_ONCE = 32  # on a CPU
_CELLS_AT_ONCE = 1 << 20  # on an accelerator
_SECONDS_AT_ONCE = 0.2


@functools.lru_cache(maxsize=64)
def _kernel_on_window(grid: OrbitGrid) -> np.ndarray:
    """Sampled from the line's, the window's exponent holds the same tail, wrapped round."""
    wavenumbers = grid.wavenumbers(2 * grid.window_cells), grid.wavenumbers(grid.far_cells)
    return np.array([np.interp(*wavenumbers, row) for row in amorphous_kernel(grid)])


# For each beam, the contents of the line's cells, which start with the window's, and of the pockets'.
State = tuple[Array, Array]


class Dwelling(NamedTuple):
    """The share of the length that the beam spends on each orbit."""

    places: Array  # (line,): s, in the unit of angle
    free: Array  # (line,)
    bound: Array  # (pockets, levels + 1), from the top down
    reflected: Array  # the share that passes the junction. Entering or leaving a pocket counts as half a passage


class Equation(Node):
    grid: OrbitGrid = static()
    medium: Medium
    window: Window

    @classmethod
    def of(cls, crystal: Crystal, beam: Beam, grid: OrbitGrid, effects: Effects, unit: Real = None) -> "Equation":
        medium = medium_of(crystal, beam, effects, unit, grid._zone)
        return cls(grid, medium, window_of(medium, fresh(_kernel_on_window(grid)), grid.blocks, grid._zone))

    @property
    def scales(self) -> Scales:
        return self.medium.scales._replace(scattering=self.medium.scattering)

    @property
    def covered(self) -> Array:
        """Whether the grid is large and fine enough."""
        return self.medium.is_valid & self.grid.covers(self.medium.scales)

    @property
    def amorphous(self) -> Array:
        """(κ,): the line's exponent over the whole length, without the drift."""
        return self.window.spectrum @ amorphous_kernel(self.grid) - self.medium.targets.absorbed

    def _factors(self) -> Array:
        """(pieces, κ): of one block on the line."""
        grid = self.grid
        exponents = self.amorphous[None] + self.medium.bends[:, None] * drift(grid.far_cells, grid._zone)[None]
        return jnp.exp(np.diff(piece_ends(grid.pieces))[:, None] / grid.blocks * exponents)

    @property
    def kappa(self) -> np.ndarray:
        return self.grid.wavenumbers(self.grid.far_cells)

    def beam_spectrum(self, width: Real) -> Array:
        """A Gaussian of rms `width` about zero. It is widened only if it would leave narrower than the grid holds."""
        variance = at_least(width**2, (_LEAST_WIDTH * self.grid.cell) ** 2 - self.scales.scattering**2)
        return jnp.exp(-variance * self.kappa**2 / 2)

    def amorphous_spectrum(self) -> Array:
        return self.beam_spectrum(0.0) * jnp.exp(self.amorphous)

    def _shifts(self, angles: Array) -> tuple[Array, Array]:
        """`shift` by each angle, (angles, κ), and the factors of the faces, (3, κ).

        Those lead from a transform in θ to the transforms of the inward cells, the outward cells and the window's
        angles. They undo the Gaussian that `Window.entrance` and `Window.exit` add. The line's cells add the same one.
        """
        phases = self.kappa * self.grid.cell
        gaussian = np.exp(-((GRIDDING * phases) ** 2) / 2)
        over_cell = gaussian * np.sinc(phases / (2 * np.pi))
        undo = np.exp(-12 * (phases / np.pi) ** 8 - 1j * phases * self.grid.window_cells) / gaussian
        # XLA would work out a plain `shift` anew for each row that it multiplies.
        waves = harmonics(self.kappa[1] * jnp.append(angles, np.array([1, -1, 0]) * self.window.gap), phases.size)
        cosines, sines = jnp.unstack(waves, axis=1)
        shifts, of_faces = jnp.split(lax.complex(cosines, -sines), [angles.size])
        return shifts, of_faces * (undo * np.stack([over_cell, over_cell, np.ones(phases.size)]))

    def _cells(self, first: Real) -> Real:
        """How far each cell of the line is from the junction, if the line runs up from the cell `first`."""
        grid = self.grid
        return (np.arange(grid.far_cells, dtype=np.int32) - grid.window_cells - first) % grid.far_cells + first

    def _sides(self, first: int) -> np.ndarray:
        """(2, 1, line): the inward and the outward cells beyond the zone."""
        cells = self._cells(first)[None]
        return np.stack([cells < -self.grid.zone_cells, cells > self.grid.zone_cells]).astype(float)

    @property
    def _zone_on_line(self) -> slice:
        """The zone's free cells."""
        return slice(self.grid.window_cells - self.grid.zone_cells, self.grid.window_cells + self.grid.zone_cells + 1)

    def _enter(self, spectra: Array, incidences: Array, faces: Array) -> State:
        """From transforms in θ, (beams, κ)."""
        grid = self.grid
        inward, outward, angles = jnp.unstack(irfft(spectra[None] * faces[:, None], grid.far_cells))
        sides = self._sides(-grid.far_cells - grid.first_far_cell)
        line = inward * sides[0] + outward * sides[1]
        zone = jnp.inner(angles[:, : 2 * grid.window_cells + 1], self.window.entrance)
        free = 2 * grid.zone_cells + 1
        # Where the zone's cells meet the line's, up to 0.5% of a pencil would be lost or counted twice.
        missing = spectra[:, 0].real - jnp.concatenate([line, zone], 1) @ np.ones(line.shape[1] + zone.shape[1])
        index = np.arange(zone.shape[1])[None]
        first, last = (index == 0) / 2, (index == free - 1) / 2
        zone += missing[:, None] * (first + last + jnp.tanh(incidences)[:, None] * (first - last))
        near, bound = jnp.split(zone, [free], 1)
        return line + _on_line(near, self._zone_on_line.start, grid), bound

    def _leave(self, line: Array, bound: Array, faces: Array) -> Array:
        """The reverse of `_enter`. It also takes out the variance that a cell's width adds at the two faces."""
        grid = self.grid
        line = irfft(rfft(line) * np.sinc(self.kappa * grid.cell / (2 * np.pi))[None] ** -2, grid.far_cells)
        angles = _on_line(jnp.concatenate([line[:, self._zone_on_line], bound], 1) @ self.window.exit, 0, grid)
        parts = jnp.concatenate([line[None] * self._sides(grid.first_far_cell), angles[None]])
        return (rfft(parts) * faces.conj()[:, None]).sum(0)

    def _block(self, state: State, factor: Array, operator: Array) -> State:
        line, bound = state
        window = 2 * self.grid.window_cells
        change = jnp.inner(jnp.concatenate([line[:, :window], bound], 1), operator)  # `.T` would be a copy each time
        line = irfft(rfft(line) * factor[None], self.grid.far_cells)
        of_line, of_bound = jnp.split(change, [window], 1)
        return line + _on_line(of_line, 0, self.grid), bound + of_bound

    def dwelling(self, incidence: Array) -> "Dwelling":
        """For the beam's own divergence and an even bend. The blocks must be short, since it sums over their ends."""
        grid, factors = self.grid, self._factors()
        furthest = -grid.ends[0] / 2
        near = clamp(incidence, -furthest, self.scales.bend + furthest)
        width = at_least(self.scales.divergence**2, (_LEAST_WIDTH * grid.cell) ** 2)
        aimed, faces = self._shifts(-near[None])
        first = self._enter(jnp.exp(-width * self.kappa**2 / 2)[None] * aimed, near[None], faces)

        def block(carried: tuple[State, State], _: None) -> tuple[tuple[State, State], None]:
            state = self._block(carried[0], factors[0], self.window.operators[0])
            return (state, jax.tree.map(jnp.add, carried[1], state)), None

        last, total = lax.scan(block, (first, jax.tree.map(lambda each: each / 2, first)), length=grid.blocks)[0]
        line, bound = (
            whole[0] / grid.blocks - end[0] / (2 * grid.blocks) for whole, end in zip(total, last, strict=True)
        )
        lowest = grid.first_far_cell - jnp.round(lax.stop_gradient(near) / grid.cell).astype(jnp.int32)
        places = self._cells(lowest) * grid.cell
        reflected = (last[0][0] - first[0][0]) @ (jnp.sign(places) + 1) / 2 + (last[1].sum() - first[1].sum()) / 2
        return Dwelling(places + near - incidence, line, bound.reshape(-1, grid.levels + 1), reflected)

    def _spreads(self) -> tuple[Array, Array]:
        """(pieces, κ): φ of Eq. (A10), the transform of the reflection's spread."""
        offsets, kappa = self.window.offsets[:, None], self.kappa[None, :, None]
        within_bins = jnp.exp(-((kappa * jnp.gradient(offsets, axis=2)) ** 2) / 24)
        less_one = shift(kappa, -offsets) * within_bins - 1
        widths, returning = np.diff(PHASE_EDGES)[None, None], self.window.returning[:, None]
        caught = widths * (1 - returning) + 1e-12 * (np.arange(widths.size) == 0)[None, None]
        of_the_caught = (caught * less_one).sum(2) / caught.sum(2)
        return of_the_caught, (widths * returning * (less_one - of_the_caught[..., None])).sum(2)

    def _cross(self, line: Array, bound: Array, incidences: Array) -> State:
        grid = self.grid
        blocks = grid.blocks - grid.forgotten

        def beyond_the_junction(line: Array, turned: Array) -> Array:
            """Its transform. The line is periodic, so its cells count from where each beam's axis has come to."""
            axes = jnp.round(lax.stop_gradient(turned - incidences) / grid.cell).astype(jnp.int32)
            places = jax.vmap(self._cells)(axes - grid.first_far_cell - grid.far_cells) * grid.cell
            return rfft(line * normal_cdf(places / _REFLECTING))

        def through(carried: tuple[State, Array], piece: tuple[Array, ...]) -> tuple[tuple[State, Array], None]:
            """What the reflection's spread changes is carried apart, so that it takes none back to the junction."""
            (state, change), (factor, operator, of_the_caught, of_the_others, start, end) = carried, piece
            line, bound = lax.scan(lambda each, _: (self._block(each, factor, operator), None), state, length=blocks)[0]
            onwards = factor[None] ** blocks
            earlier = beyond_the_junction(state[0], start) * onwards
            # An uneven bend moves the cells, so that a free flight no longer tells which particles were caught.
            uncaught = irfft(rfft(state[0]) * onwards, grid.far_cells) if grid.pieces == 1 else line
            passed, direct = (beyond_the_junction(each, end) - earlier for each in (line, uncaught))
            return ((line, bound), change * onwards + passed * of_the_caught[None] + direct * of_the_others[None]), None

        state = self._forget(line, bound) if grid.forgotten else (line, bound)
        turns = self.medium.bends * np.diff(piece_ends(grid.pieces)) * grid.kept_share
        pieces = self._factors(), self.window.operators, *self._spreads(), jnp.cumsum(turns) - turns, jnp.cumsum(turns)
        entering = state, jnp.zeros_like(rfft(line))
        if grid.pieces == 1:
            (line, bound), change = through(entering, tuple(each[0] for each in pieces))[0]
        else:
            (line, bound), change = lax.scan(through, entering, pieces)[0]
        return line + irfft(change, grid.far_cells), bound

    def _forget(self, line: Array, bound: Array) -> tuple[Array, Array]:
        """The first blocks on the window alone, by repeated squaring. What leaves the zone outwards is dropped."""
        grid = self.grid
        half = self.grid.window_cells
        index = np.arange(2 * half)
        free = irfft(self._factors()[0], grid.far_cells)[(index[:, None] - index[None]) % grid.far_cells]
        whole = self.window.operators[0] + jax.scipy.linalg.block_diag(free, jnp.eye(bound.shape[1]))
        is_kept = np.append(index <= half + grid.zone_cells, np.ones(bound.shape[1]))
        power = jnp.linalg.matrix_power(is_kept[:, None] * whole * is_kept[None], grid.forgotten)
        state = jnp.concatenate([line[:, : 2 * half], bound], 1) @ power.T
        return _on_line(state[:, : 2 * half], 0, grid), state[:, 2 * half :]

    def solve_each(self, incidences: Real, spectra: Array) -> Array:
        """The transforms of the exit angle, (incidences, κ), for beams of one shape or of one for each incidence."""
        # Further out, the incidence makes no difference.
        furthest = -self.grid.ends[0] / 2
        bend = self.scales.bend * self.grid.kept_share
        incidences = clamp(jnp.asarray(incidences), -furthest, bend + furthest)
        shifts, faces = self._shifts(jnp.append(-incidences, bend))
        aimed, turned = jnp.split(shifts, [incidences.size])
        leaving = self._leave(
            *self._cross(*self._enter(jnp.atleast_2d(spectra) * aimed, incidences, faces), incidences), faces
        )
        return leaving.conj() * aimed * turned

    def solve(self, incidence: Real, spectrum: Array) -> Array:
        return self.solve_each(jnp.reshape(incidence, 1), spectrum)[0]

    def table(self, rows: Rows, beam: Array, is_even: bool) -> Array:
        """(rows, κ). A long crystal's rows go in batches, which bounds the memory."""
        incidences = rows.incidences(self.grid)
        at_once = _ROWS_AT_ONCE if on_cpu() else max(_CELLS_AT_ONCE // self.grid.far_cells, 1)
        if self.grid.seconds(rows.size) < _SECONDS_AT_ONCE or rows.size <= at_once:
            return self.solve_each(incidences, beam)
        batches = np.resize(incidences, (-(-rows.size // at_once), at_once))
        solved = lax.map(jax.checkpoint(lambda batch: self.solve_each(batch, beam)), batches)
        return solved.reshape(-1, beam.size)[: rows.size]


def _on_line(values: Array, start: int, grid: OrbitGrid) -> Array:
    return jnp.pad(values, ((0, 0), (start, grid.far_cells - start - values.shape[1])))
