"""The dechanneling length: the exponential between the two peaks, against the depth R · θ."""

import numpy as np

from vrjax.measured.histogram import Window
from vrjax.measured.map import MeasuredMap
from vrjax.measuring.channeling import covered

_FEWEST = 50
_SHOWN = 4  # standard errors of the slope


def decay_angle(data: MeasuredMap, acceptance: float, span: Window) -> tuple[float, float] | None:
    """The deflection over which the counts fall by a factor e, with its error. None if they are not seen to fall.

    At the likelihood's maximum, the exponential's mean within the span is the data's. The slope's error is Gaussian,
    and its inverse has a long upper tail. So the error is a third of the way to the upper limit of three sigma.
    """
    from scipy.optimize import brentq

    rows, bins = covered(data.incidence_edges, -acceptance, acceptance), covered(data.deflection_edges, *span)
    counts = rows @ data.counts * bins
    variances = rows**2 @ (data.counts if data.variances is None else data.variances) * bins**2
    if counts.sum() ** 2 <= _FEWEST * variances.sum() or np.count_nonzero(bins) < 4:
        return None
    edges = (np.clip(data.deflection_edges, *span) - span[0]) / (span[1] - span[0])
    x, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    mean = counts @ x / counts.sum()

    def excess(slope: float) -> float:
        return np.average(x, weights=widths * np.exp(-slope * x)) - mean

    if not excess(0.0) > 0 > excess(200.0):
        return None
    slope = brentq(excess, 0.0, 200.0)
    spread = np.average((x - mean) ** 2, weights=widths * np.exp(-slope * x))
    error = np.sqrt(variances @ (x - mean) ** 2) / counts.sum() / spread
    angle = (span[1] - span[0]) / slope
    return (angle, angle * error / (slope - 3 * error)) if slope > _SHOWN * error else None
