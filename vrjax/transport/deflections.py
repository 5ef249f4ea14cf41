"""Each particle's own deflection, over a diverging beam and through a row of like crystals."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.fourier import irfft
from vrjax.core.numerics import fresh, matmul
from vrjax.core.pytree import Real
from vrjax.crystal import Crystal
from vrjax.transport.detector import Detector
from vrjax.transport.distribution import Distribution
from vrjax.transport.grid import Grid, shift
from vrjax.transport.kernels import Effects
from vrjax.transport.maps import observe
from vrjax.transport.response import Response

_BEAM_NODES = np.linspace(-4.5, 4.5, 61)  # in rms
_NODE_SPACING = 0.1  # θ_c, of the angle between two crystals


def through_row(
    response: Response, tilts: Array, divergence: Real, blur: Real, from_axis: bool = False
) -> Distribution:
    """Each particle's whole deflection, or with `from_axis` its exit angle from the beam's axis.

    A tilt is θ₀ of the beam's undeflected axis, and each has an independent error of rms `blur`.
    """
    table = response.table

    def crystal_at(incidences: Array, blur: Real) -> Array:
        return observe(response, Detector(blur=blur), incidences, jnp.zeros_like(incidences)).spectrum

    if tilts.shape[0] == 1 and from_axis:
        # The axis stands in for each particle's track, and so the divergence is that track's error.
        return table.replace(spectrum=observe(response, Detector(divergence, blur=blur), tilts, 0 * tilts).spectrum[0])
    if tilts.shape[0] == 1:
        return table.replace(spectrum=crystal_at(tilts, jnp.sqrt(divergence**2 + blur**2 + 1e-24))[0])

    # For each node of the beam, the distribution of the angle A from the axis. The next crystal sees tilt + A.
    nodes = divergence * fresh(_BEAM_NODES)
    stride = 2 if table.grid.cell < _NODE_SPACING else 1
    count = table.grid.far_cells // stride
    kappa = table.kappa[None, : count // 2 + 1]
    low = table.ends[0]
    angles = low + table.grid.cell * stride * np.arange(count)

    def next_crystal(spectra: Array, tilt: Array) -> tuple[Array, None]:
        shares = irfft(spectra * shift(kappa, -low), count)
        leaving = crystal_at(tilt + angles * table.unit, blur)[:, : kappa.size] * shift(kappa, angles[:, None])
        return matmul(shares, leaving), None

    entering = shift(kappa, nodes[:, None] / table.unit)
    spectra, _ = jax.lax.scan(next_crystal, crystal_at(tilts[0] + nodes, blur)[:, : kappa.size] * entering, tilts[1:])
    weights = np.exp(-(_BEAM_NODES**2) / 2)
    return table.replace(spectrum=matmul(weights / weights.sum(), spectra if from_axis else spectra * entering.conj()))


def share_beyond(crystal: Crystal, beam: Beam, incidence: Real, beyond: Real, grid: Grid) -> Array:
    """The share that survives and is deflected below −`beyond`."""
    response = Response.of(crystal, beam, grid, 0.0, Effects(absorption=1.0))
    return through_row(response, jnp.reshape(incidence, 1), beam.divergence, 0.0).below(-jnp.reshape(beyond, 1))[0]
