"""A crystal's response as tables of quantiles, from which deflections are drawn."""

from typing import NamedTuple

import jax
import numpy as np

from vrjax.beam import Beam
from vrjax.crystal import Crystal
from vrjax.transport.distribution import never_falling
from vrjax.transport.kernels import Effects
from vrjax.transport.resolved.grid import PhaseGrid
from vrjax.transport.response import Response
from vrjax.transport.scales import scales_of

_QUANTILES = 4096
_IN_A_CHANNEL = 1.3  # θ_c from the planes at the exit
_POINTS_PER_CELL = 4


class DeflectionTable(NamedTuple):
    """Angles are in radians. The first and last rows are far from alignment, and stand for all beyond."""

    first: float  # incidence
    spacing: float
    quantiles: np.ndarray  # rows × (_QUANTILES + 1)
    survival: np.ndarray
    channeled: np.ndarray  # 2 × rows: the levels between which a particle leaves in a channel

    @classmethod
    def of(cls, crystal: Crystal, beam: Beam, absorption: bool, refinement: float) -> "DeflectionTable":
        pencil, is_even = beam.replace(divergence=0.0), crystal.curvature_shape is None
        scales = scales_of(crystal, pencil)
        grid = PhaseGrid.covering(crystal, pencil, 0.0, refinement).for_incidences(-np.inf, np.inf, float(scales.bend))
        grid = grid.for_spread(0.0).replace(single=True)
        rows = grid.rows(is_even)
        effects = Effects(absorption=float(absorption))
        table = jax.jit(lambda c, b: Response.of(c, b, grid, None, effects).table)(crystal, pencil)
        unit, count = float(table.unit), _POINTS_PER_CELL * grid.far_cells
        angles = table.ends[0] + grid.cell / _POINTS_PER_CELL * (np.arange(count + 1) - 0.5)
        below = np.cumsum(np.fft.irfft(np.asarray(table.spectrum) * np.exp(1j * table.kappa * table.ends[0]), count), 1)
        survival = np.minimum(below[:, -1], 1.0) if absorption else np.ones(len(below))
        below = np.asarray(never_falling(below / below[:, -1:]))
        levels = np.clip(np.linspace(0, 1, _QUANTILES + 1), 0.25 / _QUANTILES, 1 - 0.25 / _QUANTILES)
        quantiles = np.array([np.interp(levels, np.append(0, row), angles) for row in below]) * unit
        incidences = rows.incidences(grid)
        ends = np.maximum(scales.bend - incidences[:, None] + [-_IN_A_CHANNEL, _IN_A_CHANNEL], 1.0)
        channeled = np.transpose([np.interp(each, angles[1:], row) for each, row in zip(ends, below, strict=True)])
        return cls(incidences[0] * unit, rows.cells * grid.cell * unit, quantiles, survival, channeled)

    def _quantile(self, rows: np.ndarray | int, shares: np.ndarray) -> np.ndarray:
        places = shares * _QUANTILES
        whole = places.astype(np.intp)
        at, flat = whole + rows * (_QUANTILES + 1), self.quantiles.ravel()
        lower = flat[at]
        return lower + (places - whole) * (flat[at + 1] - lower)

    def draw(self, incidences: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each particle's deflection, and whether it is absorbed. It takes one of the two nearest rows by chance."""
        places = np.clip(np.nan_to_num((incidences - self.first) / self.spacing), 0, len(self.survival) - 1)
        rows = np.minimum((places + random.random(places.size)).astype(np.intp), len(self.survival) - 1)
        shares = random.random(places.size) / self.survival[rows]
        absorbed = shares >= 1
        deflections = self._quantile(rows, np.where(absorbed, 0.5, shares))
        carried = np.flatnonzero((shares > self.channeled[0][rows]) & (shares < self.channeled[1][rows]))
        low, high = self.channeled[:, rows[carried]]
        deflections[carried] = self._in_a_channel(places[carried], (shares[carried] - low) / (high - low))
        return deflections, absorbed

    def _in_a_channel(self, places: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The channeled peak is sharp and moves with the incidence. So its quantiles are blended, not its shares."""
        below = np.minimum(places.astype(np.intp), len(self.survival) - 2)
        total, weights = np.zeros((2, places.size))
        for rows, nearness in ((below, below + 1 - places), (below + 1, places - below)):
            low, high = self.channeled[:, rows]
            weight = nearness * (high - low)
            total += weight * self._quantile(rows, np.clip(low + levels * (high - low), 0, 1 - 1e-12))
            weights += weight
        return total / weights

    def draw_amorphous(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self._quantile(0, random.random(count))
