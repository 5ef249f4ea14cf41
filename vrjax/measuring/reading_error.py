"""The incoming track's error of reading, from the slope that it gives every peak against the track's own angle t.

Wherever the true deflection does not depend on the incidence, the measured one is

    d = δ − s t + μ + κ (θ − θ̄),    s = σ²/Σ²

σ is the error, Σ the measured width of the beam, and δ the telescope's offset. μ is zero unless the peak is
reflected, and κ allows for a true peak that still moves a little. The fit weighs each track by a Gaussian of its
residual, so that it follows the peak and ignores the tails.
"""

from typing import NamedTuple

import numpy as np

from vrjax.io.reading import Chunk

_OFFSET = 0.04  # the prior on δ, in widths of the peak
_WEIGHT_WIDTH = 2.0  # in widths of the peak
_FEWEST = 100


class Peak(NamedTuple):
    rows: np.ndarray  # a mask
    is_undeflected: bool
    tilt: float = 0.01  # the prior on κ


class Slope(NamedTuple):
    share: float
    error: float
    narrowest: float  # the sigma of the narrowest peak


def peak_of(deflections: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The centre and the sigma, from the narrowest half of the entries."""
    levels = np.linspace(0, 1, 41)
    ends = np.quantile(deflections, levels, weights=np.abs(weights), method="inverted_cdf")
    best = np.argmin(ends[20:] - ends[:-20])
    return (ends[best] + ends[best + 20]) / 2, (ends[best + 20] - ends[best]) / 1.349


class _Part(NamedTuple):
    """One peak's tracks."""

    deflections: np.ndarray
    weights: np.ndarray
    variances: np.ndarray
    columns: np.ndarray  # the derivatives of d by s, δ, μ and κ
    centre: float
    sigma: float
    priors: tuple[float, float]  # on μ and κ

    @classmethod
    def of(cls, rows: Chunk, tracks: np.ndarray, incidences: np.ndarray, peak: Peak) -> "_Part | None":
        deflections, weights, variances = (rows[name][peak.rows] for name in ("deflection", "weight", "variance"))
        if weights.sum() ** 2 <= _FEWEST * variances.sum():
            return None
        centre, sigma = peak_of(deflections, weights)
        along = np.nan_to_num(incidences[peak.rows] - np.nanmean(incidences[peak.rows]))
        ones = np.ones(along.size)
        columns = np.column_stack([-tracks[peak.rows] / tracks.std(), ones, ones, along / tracks.std()])
        priors = 1e-9 if peak.is_undeflected else 1e3, peak.tilt
        return (
            cls(deflections, weights, variances, columns, centre * (not peak.is_undeflected), sigma, priors)
            if sigma > 0
            else None
        )


def fit_slope(rows: Chunk, tracks: np.ndarray, incidences: np.ndarray, peaks: list[Peak]) -> Slope | None:
    """`tracks` count from the beam's centre. None if no peak has enough entries."""
    parts = [_Part.of(rows, tracks, incidences, each) for each in peaks]
    if not (seen := [each for each in parts if each]):
        return None
    narrowest, unit = min(each.sigma for each in seen), tracks.std()
    # The parameters are s and δ, and then each peak's μ and κ. Angles are in `unit`.
    priors = np.array([1.0, _OFFSET * narrowest / unit, *(width for each in seen for width in each.priors)])
    values = np.array([0.0, 0.0, *(value for each in seen for value in (each.centre / unit, 0.0))])
    for _ in range(12):
        curvature, force = np.diag(priors**-2), -values / priors**2
        for number, part in enumerate(seen):
            places = [0, 1, 2 + 2 * number, 3 + 2 * number]
            residuals = part.deflections / unit - part.columns @ values[places]
            z = residuals * unit / (_WEIGHT_WIDTH * part.sigma)
            closeness = np.exp(-(z**2) / 2)
            gain = max(np.average((1 - z**2) * closeness, weights=part.weights), 0.05)
            scatter = part.variances @ (residuals * closeness) ** 2 / part.weights.sum()
            curvature[np.ix_(places, places)] += (
                gain**2 / scatter * part.columns.T @ (part.columns * part.weights[:, None])
            )
            force[places] += gain / scatter * (part.weights * residuals * closeness) @ part.columns
        values = values + np.linalg.solve(curvature, force)
    return Slope(float(values[0]), float(np.sqrt(np.linalg.inv(curvature)[0, 0])), narrowest)
