"""The averaged equation, solved block by block.

The free orbits lie on a periodic line s, outwards, with the junction at s = 0 and the action J = s ± gap. The planes
turn through `bend` over the depth t from 0 to 1, and carry every free particle along the line at that rate. Far from
the junction collisions are amorphous, so there a block is a factor on the line's transform. The planes add a dense
operator on a window about the junction:

    one block = exp(Δt A) + [exp(Δt (A + B)) − exp(Δt A)] on the window

A is the line's generator, and B is what the zone's own collisions, pockets and absorption change in it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.numpy.fft import irfft, rfft

from vrjax.beam import Beam
from vrjax.core.numerics import at_least, clamp
from vrjax.core.pytree import Node, Real, static
from vrjax.crystal import Crystal, angle_for_energy, share_of_bend
from vrjax.reflection.reduced import charge_sign
from vrjax.transport.averaged import collisions
from vrjax.transport.averaged.grid import OrbitGrid, piece_ends
from vrjax.transport.averaged.orbits import Cells, Orbits, borders_of
from vrjax.transport.grid import Rows, shift
from vrjax.transport.kernels import Effects, Targets, amorphous_exponent
from vrjax.transport.scales import SAMPLES, Scales

# The ninth-order upwind value on a cell's outward edge, from the four cells before it to the four after.
_UPWIND = np.array([4, -41, 199, -641, 1879, 1375, -305, 55, -5]) / 2520
_SQUARINGS = 17
_FASTEST_RATE = 2e4  # per block. A cell that empties faster is in equilibrium, and would only make the operator stiff
_GRIDDING = 0.6  # cells: the rms of the Gaussian that carries a function between angles and orbits
_LEAST_WIDTH = 0.8  # cells: the rms of the narrowest peak that the grid can hold
_ROWS_AT_ONCE = 32
_SECONDS_AT_ONCE = 0.2


def _drift(cells: int, grid: OrbitGrid) -> np.ndarray:
    """The exponent of a unit turn of the planes, on the line's wavenumbers."""
    phases = grid.wavenumbers(cells) * grid.cell
    return np.expm1(-1j * phases) * (np.exp(1j * np.outer(phases, np.arange(-4, 5))) @ _UPWIND) / grid.cell


def _circulant(factor: Array, size: int) -> Array:
    index = np.arange(size)
    return irfft(factor, size)[(index[:, None] - index[None]) % size]


def _exponential_less_one(generator: Array) -> Array:
    """By scaling and squaring. Leaving out the identity keeps float32's digits."""
    small = generator / 2**_SQUARINGS
    return lax.scan(
        lambda less_one, _: (2 * less_one + less_one @ less_one, None), small + small @ small / 2, length=_SQUARINGS
    )[0]


def _moving_edges(cells: Cells, growth: Cells, grid: OrbitGrid) -> Array:
    """mᵢ dfᵢ/dt as the cells' edges move. A particle keeps its action, so an edge sweeps up what it passes.

    `growth` holds the change over the piece: of each free edge, and of the logarithm of each bound area.
    """
    zone = grid.zone_cells
    pockets, bound = cells.bound_areas.shape
    index = np.arange(2 * zone + 1 + pockets * bound)
    levels = index[2 * zone + 1 :].reshape(pockets, bound)
    above = np.column_stack([np.full(pockets, zone), levels[:, :-1]])
    inner = np.concatenate([index[zone : 2 * zone], index[zone:0:-1], levels.ravel()])
    outer = np.concatenate([index[zone + 1 : 2 * zone + 1], index[zone - 1 :: -1], above.ravel()])
    swept = jnp.concatenate([jnp.tile(growth.free_edges[:-1], 2), (growth.bound_areas * cells.bound_areas).ravel()])
    one = np.eye(index.size)
    return (one[inner] - one[outer]).T @ (swept[:, None] * (one[inner] + one[outer]) / 2)


class _Piece(NamedTuple):
    """A stretch of even curvature."""

    length: Array  # as a share of the crystal's
    bend: Array  # that the whole length would have at its curvature
    orbits: Orbits
    cells: Cells
    growth: Cells | None


def _window_operator(piece: _Piece, targets: Targets, amorphous: Array, depth: Array, grid: OrbitGrid) -> Array:
    """What the planes add to one block, on the window's free cells followed by the pockets'."""
    orbits = piece.orbits
    cells = piece.cells
    rates = targets.collisions
    zone = 2 * grid.zone_cells + 1
    window = 2 * grid.window_cells
    masses = cells.masses()
    bound = masses.size - zone
    step = piece.length / grid.blocks

    one = np.eye(masses.size)
    links = one[zone :: grid.levels + 1] - one[grid.zone_cells]
    conductances = collisions.junction_conductances(orbits, rates, piece.bend, depth)
    conductances = conductances / (1 + conductances * step / (_FASTEST_RATE * grid.cell / 10))
    stiffness = collisions.stiffness(orbits, cells, rates, grid) + links.T @ (conductances[:, None] * links)
    stiffness += jnp.pad(collisions.spread_stiffness(orbits, piece.bend, grid), (0, bound))
    if piece.growth is not None:
        stiffness -= _moving_edges(cells, piece.growth, grid) / piece.length
    capacities = masses + jnp.abs(jnp.diag(stiffness)) * step / _FASTEST_RATE + 1e-12
    nuclei = cells.integrals(orbits.nuclei, cells.speeds[..., None])[:, 0] / (masses + 1e-9)
    planes = -stiffness / capacities[None] - targets.absorbed * jnp.diag(nuclei - (np.arange(masses.size) < zone))
    planes += jnp.pad(collisions.flat_stiffness(rates, grid) / grid.cell, (0, bound))

    place = np.eye(window + bound)[
        :, np.r_[np.arange(zone) + grid.window_cells - grid.zone_cells, window + np.arange(bound)]
    ]
    drift = piece.bend * _drift(window, grid)
    # The drift carries f, which in a cell of another size is another multiple of its content.
    densities = 1 + place[:window, :zone] @ (grid.cell / masses[:zone] - 1)
    line = _circulant(amorphous, window) + _circulant(drift, window) * densities[None]
    generator = jnp.pad(line, (0, bound)) + place @ planes @ place.T
    without_planes = _circulant(jnp.expm1(step * (amorphous + drift)), window)
    return _exponential_less_one(step * generator) - jnp.pad(without_planes, (0, bound))


def _face(orbits: Orbits, cells: Cells, grid: OrbitGrid) -> Array:
    """(cells, angles): ∬ over each cell of a narrow Gaussian of area 1 about each angle of the window."""
    angles = np.arange(-grid.window_cells, grid.window_cells + 1) * grid.cell
    width = 2**0.5 * _GRIDDING * grid.cell
    below = (
        lax.erf((cells.speeds[..., None] - angles[None, None, None]) / width)
        + lax.erf(angles / width)[None, None, None]
    )
    return cells.integrals(orbits.shares, below / 2)


class Equation(Node):
    grid: OrbitGrid = static()
    scales: Scales
    covered: Array  # whether the grid is large and fine enough
    gap: Array  # J − s on the outward side, beyond the zone
    amorphous: Array  # (κ,): the line's exponent over the whole length, without the drift
    factors: Array  # (pieces, κ): of one block on the line
    operators: Array  # (pieces, window + bound, window + bound)
    entrance: Array  # (cells, angles)
    exit: Array  # (cells, angles), over each cell's mass

    @classmethod
    def of(cls, crystal: Crystal, beam: Beam, grid: OrbitGrid, effects: Effects, unit: Real = None) -> "Equation":
        scales = Scales.of(crystal, beam, unit)
        covered = grid.covers(scales)
        scales = scales._replace(scattering=scales.scattering * effects.scattering)
        targets = Targets.of(crystal, beam, scales.unit, effects, np.arange(SAMPLES) / SAMPLES)
        strength = charge_sign(beam) * (angle_for_energy(1.0, beam) * 1e6 / (scales.unit * 1e6)) ** 2
        curve = crystal.potential.as_curve().scaled(strength)
        borders = borders_of(curve, crystal.potential.atomic_planes(), beam.charge > 0)
        ends = piece_ends(grid.pieces)
        lengths = np.diff(ends)
        bends = scales.bend * jnp.diff(share_of_bend(crystal, ends)) / lengths

        orbits = jax.vmap(lambda bend: Orbits.of(curve, 2 * bend / scales.depth, borders, targets, grid))(bends)
        gap = jnp.asarray(lengths) @ jax.vmap(Orbits.separatrix_action)(orbits)
        cells = jax.vmap(lambda each: Cells.of(each, gap, grid))(orbits)
        pieces = _Piece(jnp.asarray(lengths), bends, orbits, cells, _growth(cells) if grid.pieces > 1 else None)

        line = amorphous_exponent(targets.collisions, grid, grid.far_cells) - targets.absorbed
        # Sampled from the line's, the window's exponent holds the same tail, wrapped round.
        window = 2 * grid.window_cells
        on_window = jnp.interp(grid.wavenumbers(window), grid.wavenumbers(grid.far_cells), line)
        faces = jax.tree.map(lambda each: each[np.unique([0, grid.pieces - 1])], (orbits, cells))
        overlaps = jax.vmap(lambda orbits, cells: _face(orbits, cells, grid))(*faces)
        exponents = line[None] + bends[:, None] * _drift(grid.far_cells, grid)[None]
        return cls(
            grid=grid,
            scales=scales,
            covered=covered,
            gap=gap,
            amorphous=line,
            factors=jnp.exp(lengths[:, None] / grid.blocks * exponents),
            operators=jax.vmap(lambda piece: _window_operator(piece, targets, on_window, scales.depth, grid))(pieces),
            entrance=overlaps[0] * grid.cell,
            exit=overlaps[-1] / (overlaps[-1].sum(1, keepdims=True) + 1e-12),
        )

    @property
    def kappa(self) -> np.ndarray:
        return self.grid.wavenumbers(self.grid.far_cells)

    def beam_spectrum(self, width: Real) -> Array:
        """A Gaussian of rms `width` about zero. It is widened only if it would leave narrower than the grid holds."""
        variance = at_least(width**2, (_LEAST_WIDTH * self.grid.cell) ** 2 - self.scales.scattering**2)
        return jnp.exp(-variance * self.kappa**2 / 2)

    def amorphous_spectrum(self) -> Array:
        return self.beam_spectrum(0.0) * jnp.exp(self.amorphous)

    def _gridding(self) -> tuple[np.ndarray, np.ndarray]:
        """The factor that undoes `_face`'s Gaussian, and that of the same Gaussian over a cell of the line."""
        phases = self.kappa * self.grid.cell
        gaussian = np.exp(-((_GRIDDING * phases) ** 2) / 2)
        return np.exp(-12 * (phases / np.pi) ** 8) / gaussian, gaussian * np.sinc(phases / (2 * np.pi))

    def _sides(self, first: int) -> np.ndarray:
        """(2, line): the inward and the outward cells beyond the zone, if the line runs up from the cell `first`."""
        grid = self.grid
        cells = (np.arange(grid.far_cells) - first) % grid.far_cells + first
        return np.stack([cells < -grid.zone_cells, cells > grid.zone_cells]).astype(float)

    def _enter(self, spectra: Array) -> tuple[Array, Array]:
        """From transforms in θ, (beams, κ), to the contents of the line's cells and of the pockets'."""
        grid = self.grid
        undo, over_cell = self._gridding()
        spectra = spectra * undo[None]
        gaps = shift(self.kappa[None], jnp.array([[1], [-1]]) * self.gap) * over_cell[None]
        sides = self._sides(-grid.far_cells - grid.first_far_cell)
        line = (irfft(spectra[:, None] * gaps[None], grid.far_cells) * sides[None]).sum(1)
        angles = _about_zero(irfft(spectra, grid.far_cells), grid.window_cells, grid.window_cells + 1)
        zone = angles @ self.entrance.T / grid.cell
        free = 2 * grid.zone_cells + 1
        return _added_about_zero(line, zone[:, :free]), zone[:, free:]

    def _leave(self, line: Array, bound: Array) -> Array:
        """The reverse of `_enter`. It also takes out the variance that a cell's width adds at the two faces."""
        grid = self.grid
        undo, over_cell = self._gridding()
        phases = self.kappa * grid.cell
        line = irfft(rfft(line) * np.sinc(phases / (2 * np.pi))[None] ** -2, grid.far_cells)
        gaps = shift(self.kappa[None], jnp.array([[-1], [1]]) * self.gap) * over_cell[None]
        far = (rfft(line[:, None] * self._sides(grid.first_far_cell)[None]) * gaps[None]).sum(1)
        zone = jnp.concatenate([_about_zero(line, grid.zone_cells, grid.zone_cells + 1), bound], 1)
        return (far + rfft(_added_about_zero(jnp.zeros_like(line), zone @ self.exit))) * undo[None]

    def _cross(self, line: Array, bound: Array) -> tuple[Array, Array]:
        half = self.grid.window_cells

        def block(state: tuple[Array, Array], piece: Array) -> tuple[tuple[Array, Array], None]:
            line, bound = state
            change = jnp.concatenate([_about_zero(line, half, half), bound], 1) @ self.operators[piece].T
            line = irfft(rfft(line) * self.factors[piece][None], self.grid.far_cells)
            return (_added_about_zero(line, change[:, : 2 * half]), bound + change[:, 2 * half :]), None

        pieces = np.repeat(np.arange(self.grid.pieces), self.grid.blocks - self.grid.forgotten)
        return lax.scan(
            block, self._forget(line, bound) if self.grid.forgotten else (line, bound), jnp.asarray(pieces)
        )[0]

    def _forget(self, line: Array, bound: Array) -> tuple[Array, Array]:
        """The first blocks on the window alone, by repeated squaring. What leaves the zone outwards is dropped."""
        grid = self.grid
        half = self.grid.window_cells
        index = np.arange(2 * half)
        free = irfft(self.factors[0], grid.far_cells)[(index[:, None] - index[None]) % grid.far_cells]
        whole = self.operators[0] + jax.scipy.linalg.block_diag(free, jnp.eye(bound.shape[1]))
        is_kept = np.append(index <= half + grid.zone_cells, np.ones(bound.shape[1]))
        power = jnp.linalg.matrix_power(is_kept[:, None] * whole * is_kept[None], grid.forgotten)
        state = jnp.concatenate([_about_zero(line, half, half), bound], 1) @ power.T
        return _added_about_zero(jnp.zeros_like(line), state[:, : 2 * half]), state[:, 2 * half :]

    def solve_each(self, incidences: Real, spectra: Array) -> Array:
        """The transforms of the exit angle, (incidences, κ), for beams of one shape or of one for each incidence."""
        # Further out, the incidence makes no difference.
        furthest = -self.grid.ends[0] / 2
        bend = self.scales.bend * self.grid.kept_share
        incidences = clamp(jnp.asarray(incidences), -furthest, bend + furthest)[:, None]
        entering = jnp.atleast_2d(spectra) * shift(self.kappa[None], -incidences)
        leaving = self._leave(*self._cross(*self._enter(entering)))
        return leaving.conj() * shift(self.kappa[None], bend - incidences)

    def solve(self, incidence: Real, spectrum: Array) -> Array:
        return self.solve_each(jnp.reshape(incidence, 1), spectrum)[0]

    def table(self, rows: Rows, beam: Array, is_even: bool) -> Array:
        """(rows, κ). A long crystal's rows go in batches, which bounds the memory."""
        incidences = rows.incidences(self.grid)
        if self.grid.seconds(rows.size) < _SECONDS_AT_ONCE:
            return self.solve_each(incidences, beam)
        batches = np.resize(incidences, (-(-rows.size // _ROWS_AT_ONCE), _ROWS_AT_ONCE))
        solved = lax.map(jax.checkpoint(lambda batch: self.solve_each(batch, beam)), batches)
        return solved.reshape(-1, beam.size)[: rows.size]


def _growth(cells: Cells) -> Cells:
    """Over each piece, from halfway to the one before until halfway to the next."""

    def change(values: Array) -> Array:
        padded = jnp.concatenate([values[:1], values, values[-1:]])
        return (padded[2:] - padded[:-2]) / 2

    return cells._replace(
        free_edges=change(cells.free_edges), bound_areas=change(jnp.log(at_least(cells.bound_areas, 0.0) + 1e-3))
    )


def _about_zero(line: Array, before: int, after: int) -> Array:
    return jnp.concatenate([line[:, -before:], line[:, :after]], 1)


def _added_about_zero(line: Array, values: Array) -> Array:
    before = values.shape[1] // 2
    between = jnp.zeros((line.shape[0], line.shape[1] - values.shape[1]))
    return line + jnp.concatenate([values[:, before:], between, values[:, :before]], 1)
