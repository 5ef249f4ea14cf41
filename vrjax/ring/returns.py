"""The ring as a sparse matrix: where the particles of each cell next meet the crystal, or how they hit the absorber.

With X = x/σ and P = (αx + βx′)/σ, one turn multiplies X + iP by exp(−2πi · tune). The cells are in D = √(X² − gap²),
in which a halo is smooth at the crystal's edge, and in Q = P − α(X − gap), which is the incidence over σ′.
"""

import functools
from typing import NamedTuple

import numpy as np

from vrjax.core.sparse import Sparse
from vrjax.ring.ring import Ring

_CORE_CELLS = 36  # from zero to where the absorber cuts in
_GROWTH = {"depth": 1.25, "angle": 1.06}  # of the cells beyond that
_REACH = {"depth": 12, "angle": 80}  # in units of that core
_ARRIVING_TOGETHER = 3  # outer cells of Q. Only the impact depths need them so fine, and few particles return there
_SAMPLES = 16  # in each cell
_MOST_TURNS = 20_000
IMPACT_EDGES = np.concatenate([[0.0], np.geomspace(1e-3, 1e3, 61)])  # in σ at the absorber


class Returns(NamedTuple):
    """A cell's number is its row of D, times the count of Q, plus its column of Q. None returns beyond its rows."""

    arriving_edges: np.ndarray  # of Q
    leaving_edges: np.ndarray
    arriving: slice  # the columns that any particle returns to
    leaving: slice  # and those that it returns from
    onwards: Sparse  # M, from the cells of the `leaving` columns to those of the `arriving` ones
    backwards: Sparse  # its transpose
    absorbed: np.ndarray  # (rows, columns): the share of each leaving cell that hits the absorber
    depths: np.ndarray  # (rows, columns): that share times its mean impact depth
    impacts: Sparse  # from the leaving cells to the bins of that depth

    @property
    def start(self) -> np.ndarray:
        """(rows, arriving columns): the halo before its first pass, at D = Q = 0."""
        columns = np.arange(self.arriving.start, self.arriving.stop)
        return np.outer(np.arange(len(self.absorbed)) == 0, columns == _middle(self.arriving_edges)).astype(float)


def core_cell(ring: Ring) -> float:
    return 1.05 * np.sqrt(ring.absorber_gap**2 - ring.gap**2) / round(_CORE_CELLS * ring.refinement)


def _edges(ring: Ring, axis: str) -> np.ndarray:
    """From zero outwards."""
    count, growth = round(_CORE_CELLS * ring.refinement), _GROWTH[axis] ** (1 / ring.refinement)
    outer = np.ceil(np.log1p(_REACH[axis] * count * (growth - 1)) / np.log(growth))
    return core_cell(ring) * np.append(0, np.cumsum(np.append(np.ones(count), growth ** np.arange(1, outer))))


def _mirrored(half: np.ndarray) -> np.ndarray:
    """Edges on both sides, with a cell about zero."""
    outwards = half[1:] - half[1] / 2
    return np.concatenate([-outwards[::-1], outwards])


def _middle(edges: np.ndarray) -> int:
    """The column of Q = 0."""
    return edges.size // 2 - 1


def _followed(ring: Ring, z: np.ndarray, tunes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each particle where it next meets the crystal, and its impact depth, which is negative if it has none."""
    ends, depths = z.copy(), np.full(z.size, -1.0)
    left, turn = np.arange(z.size), np.exp(-2j * np.pi * tunes)
    outer = ring.gap + (ring.crystal_width / ring.size if ring.crystal_width else np.inf)
    advance = np.exp(-2j * np.pi * ring.phase_advance)
    # The few that outlast the loop graze the crystal's edge, and stay in their own cell.
    for _ in range(_MOST_TURNS):
        at_absorber = (z * advance).real
        beyond = (np.abs(at_absorber) if ring.two_sided else at_absorber) - ring.absorber_gap
        z = z * turn
        if (is_over := (beyond > 0) | ((z.real > ring.gap) & (z.real < outer))).any():
            depths[left[is_over]], ends[left[is_over]] = np.where(beyond > 0, beyond, -1.0)[is_over], z[is_over]
            left, z, turn = left[~is_over], z[~is_over], turn[~is_over]
        if not left.size:
            break
    return ends, depths


def _within_used_columns(rows: np.ndarray, columns: np.ndarray, middle: int) -> tuple[slice, np.ndarray]:
    """The span of these columns and the middle one, and each cell's number in a table of only that span."""
    low, high = int(columns.min(initial=middle)), int(columns.max(initial=middle)) + 1
    return slice(low, high), rows * (high - low) + columns - low


def _matrix(ends: np.ndarray, starts: np.ndarray, size: int) -> Sparse:
    """From where each sampled particle starts and ends."""
    pairs, counts = np.unique(ends << 32 | starts, return_counts=True)
    return Sparse.of(pairs >> 32, pairs & 0xFFFFFFFF, counts / _SAMPLES, size)


@functools.lru_cache(maxsize=8)
def returns_of(ring: Ring) -> Returns:
    from scipy.special import ndtri

    depth_edges, half = _edges(ring, "depth"), _edges(ring, "angle")
    core = round(_CORE_CELLS * ring.refinement)
    angle_edges = _mirrored(half)
    arriving_edges = _mirrored(np.union1d(half[: core + 1], half[:core:-_ARRIVING_TOGETHER]))
    shape = depth_edges.size - 1, angle_edges.size - 1
    count = shape[0] * shape[1]
    cells = np.repeat(np.arange(count), _SAMPLES)
    rows, columns = np.unravel_index(cells, shape)
    # Roberts's sequence, which fills every cell evenly and is the same on every run.
    u, v, w = (0.5 + np.outer(1.2207440846 ** -np.arange(1.0, 4), np.arange(cells.size))) % 1
    x = np.hypot(ring.gap, depth_edges[rows] + u * np.diff(depth_edges)[rows])
    q = angle_edges[columns] + v * np.diff(angle_edges)[columns]
    ends, depths = _followed(
        ring, x + 1j * (q + ring.alpha * (x - ring.gap)), ring.tune + ring.tune_spread * ndtri(w.clip(1e-6, 1 - 1e-6))
    )

    is_back = depths < 0
    x = ends.real[is_back]
    places = (
        np.searchsorted(depth_edges[1:-1], np.sqrt(np.maximum(x**2 - ring.gap**2, 0))),
        np.searchsorted(arriving_edges[1:-1], ends.imag[is_back] - ring.alpha * (x - ring.gap)),
    )
    used = int(places[0].max(initial=0)) + 1
    is_used = rows < used
    comes_back, hits = is_used[is_back], is_used & ~is_back
    arriving, targets = _within_used_columns(places[0][comes_back], places[1][comes_back], _middle(arriving_edges))
    leaving, sources = _within_used_columns(rows[is_used & is_back], columns[is_used & is_back], _middle(angle_edges))
    bins = np.searchsorted(IMPACT_EDGES[1:-1], depths[hits])
    return Returns(
        arriving_edges,
        angle_edges,
        arriving,
        leaving,
        _matrix(targets, sources, used * (arriving.stop - arriving.start)),
        _matrix(sources, targets, used * (leaving.stop - leaving.start)),
        (~is_back).reshape(*shape, -1).mean(-1)[:used],
        np.maximum(depths, 0).reshape(*shape, -1).mean(-1)[:used],
        _matrix(bins, cells[hits], IMPACT_EDGES.size - 1),
    )
