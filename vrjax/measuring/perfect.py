"""What a perfect crystal of the same bend would give, in the same beam and telescope and through the same analysis."""

import warnings

import jax
import numpy as np

from vrjax.beam import Beam
from vrjax.crystal import Crystal
from vrjax.errors import ModelWarning
from vrjax.measured.map import MeasuredMap
from vrjax.measuring.figures import Choices, amorphous_peak, figures_of
from vrjax.scattering.amorphous import scattering_angle
from vrjax.transport.detector import Detector
from vrjax.transport.maps import deflection_map

_FAR_COLUMNS = 40
_MOST_BINS = 1500


def _thinned(data: MeasuredMap, choices: Choices) -> MeasuredMap:
    """With columns a sixth of θ_c wide about alignment, and few elsewhere. Every window's ends stay edges."""
    edges = data.incidence_edges
    wanted = [*np.arange(-18, 19) / 6 * choices.theta_c, *np.linspace(edges[0], edges[-1], _FAR_COLUMNS)]
    wanted += [end for window in (choices.reflection, *choices.amorphous) for end in window or ()]
    wanted += [-choices.acceptance, choices.acceptance]
    rows = np.unique(np.abs(edges[None] - np.array(wanted)[:, None]).argmin(1))
    bins = data.counts.shape[1]
    return data._with_edges_at(rows, np.append(np.arange(0, bins, 1 + bins // _MOST_BINS), bins))


def perfect_figures(
    data: MeasuredMap, choices: Choices, crystal: Crystal, beam: Beam, incoming: float | None
) -> tuple[dict[str, float], list[str]]:
    """The figures, and the model's warnings. The telescope is what the amorphous peak has beyond the crystal's own."""
    coarse = _thinned(data, choices)
    with jax.enable_x64(True), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        peak = amorphous_peak(data, choices)
        # Highland's angle is about 5% above the sigma of a Gaussian fitted to the core.
        variance = max(peak.sigma**2 - (0.95 * float(scattering_angle(crystal, beam))) ** 2, 0.0) if peak else 0.0
        incoming = np.sqrt(variance / 2) if incoming is None else incoming
        detector = Detector(incoming, np.sqrt(max(variance - incoming**2, 0.0)))
        pencil = beam.replace(divergence=0.0)
        shares = deflection_map(
            crystal, pencil, coarse.incidences, coarse.deflection_edges, detector, method="averaged"
        )
    counts = np.asarray(shares) * np.maximum(coarse.counts.sum(1, keepdims=True), 0)
    counts *= 1e9 / counts.sum()  # so that no figure is missing for want of entries
    found = figures_of(MeasuredMap(coarse.incidence_edges, coarse.deflection_edges, counts), choices)
    return {name: value for name, (value, _) in found.items()}, [str(each.message) for each in caught]
