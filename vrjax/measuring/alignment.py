"""Where a crystal channels: the deflection, the incidence and the torsion, from events or from a map's bins."""

from typing import NamedTuple

import numpy as np

from vrjax.measured.histogram import Histogram

_SIGNIFICANT = 5  # standard errors
_FEWEST_CHANNELED = 50
_TAGGED_WITHIN = 3  # sigma of the channeled peak


class ChanneledPeak(NamedTuple):
    centre: float
    sigma: float

    def holds(self, deflections: np.ndarray) -> np.ndarray:
        return np.abs(deflections - self.centre) < _TAGGED_WITHIN * self.sigma


class Alignment(NamedTuple):
    """The most is channeled at `incidence` + `torsion` · height. In radians and rad/m."""

    incidence: float
    incidence_error: float
    torsion: float
    torsion_error: float


def find_channeled_peak(data: Histogram, sigma: float, theta_c: float, near: float | None) -> ChanneledPeak | None:
    """The most prominent peak beyond 2 θ_c on either side, which no reflection attains, or the one `near` a deflection.

    `sigma` is the width of the main peak.
    """
    from scipy.ndimage import gaussian_filter1d
    from scipy.signal import find_peaks

    widths = np.diff(data.edges)
    smoothing = max(sigma / np.median(widths), 1.0)
    smooth = gaussian_filter1d(data.counts / data.weight * np.median(widths) / widths, smoothing, mode="constant")
    places, found = find_peaks(smooth, prominence=0)
    noise = np.sqrt(np.maximum(smooth[places], 0) / (2 * np.sqrt(np.pi) * smoothing))
    centres = data.centres[places]
    is_peak = (found["prominences"] > _SIGNIFICANT * noise) & (np.abs(centres) > 2 * theta_c)
    if not is_peak.any():
        return None
    merit = found["prominences"] if near is None else -np.abs(np.abs(centres) - near)
    centre = centres[is_peak][merit[is_peak].argmax()]
    return ChanneledPeak(centre, _width_at(data.centres, smooth, centre, smoothing * np.median(widths)))


def _width_at(centres: np.ndarray, smooth: np.ndarray, centre: float, smoothing: float) -> float:
    """From the half height on the side away from zero, where no dechanneled tracks lie."""
    outwards = np.sign(centre) * (centres - centre)
    is_low = (outwards > 0) & (smooth < np.interp(centre, centres, smooth) / 2)
    sigma = outwards[is_low].min(initial=outwards.max()) / np.sqrt(2 * np.log(2))
    return np.sqrt(max(sigma**2 - smoothing**2, smoothing**2 / 2))


def goniometer_direction(tracks: np.ndarray, readings: np.ndarray, channeled: np.ndarray) -> int:
    """+1 if the incidence is the track's angle plus the reading, −1 if less it, and 0 if the events do not show it.

    Channeled tracks share one incidence, so among them the two go against each other.
    """
    tracks = tracks[channeled]
    readings = readings[channeled]
    if tracks.size < _FEWEST_CHANNELED or not (np.ptp(tracks) > 0 and np.ptp(readings) > 0):
        return 0
    # Clipped, so that a few stray tracks do not decide.
    correlation = np.corrcoef([np.clip(each, *np.quantile(each, [0.05, 0.95])) for each in (tracks, readings)])[0, 1]
    return -int(np.sign(correlation)) if abs(correlation) * np.sqrt(tracks.size) > _SIGNIFICANT else 0


def fit_alignment(
    incidences: np.ndarray, channeled: np.ndarray, entries: np.ndarray, heights: np.ndarray | None, theta_c: float
) -> Alignment | None:
    """Least squares of the channeled share, b + A exp(−|(θ − θ₀ − τ y)/w|ᵖ), with White's sandwich errors.

    Each array has shape (rows,). A row is one event, with a share of 0 or 1, or a map's column of so many entries.
    Without `heights` the torsion τ is left out. None if the incidences do not show both flanks.
    """
    from scipy.optimize import least_squares

    tagged = channeled * entries
    if tagged.sum() < _FEWEST_CHANNELED or not np.ptp(incidences) > 0:
        return None
    low, middle, high = np.quantile(incidences, [0.16, 0.5, 0.84], weights=np.maximum(tagged, 0), method="inverted_cdf")
    width = max((high - low) / 2, theta_c / 2)
    near = np.abs(incidences - middle) < 6 * width
    angles = (incidences[near] - middle) / width
    shares = channeled[near]
    weights = np.sqrt(entries[near])
    lever = np.zeros(angles.size) if heights is None else heights[near]
    centre = lever.mean()
    spread = lever.std()
    has_torsion = bool(spread > 1e-9)
    lever = (lever - centre) / (spread if has_torsion else 1.0)

    def model(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shares, and their derivatives of shape (rows, parameters)."""
        floor, top, offset, scale, power, slope = (*values, 0.0)[:6]
        u = (angles - offset - slope * lever) / scale
        u = np.where(u == 0, 1e-9, u)
        exponent = np.abs(u) ** power
        shape = np.exp(-exponent)
        fall = top * shape * exponent
        by_offset = fall * power / (u * scale)
        slopes = [np.ones(u.size), shape, by_offset, fall * power / scale, -fall * np.log(np.abs(u)), by_offset * lever]
        return floor + top * shape, np.stack(slopes[: values.size], 1)

    free = 5 + has_torsion
    if angles.size <= free:
        return None
    found = least_squares(
        lambda values: weights * (model(values)[0] - shares),
        np.array([0.0, 0.5, 0.0, 1.5, 2.5, 0.0])[:free],
        lambda values: weights[:, None] * model(values)[1],
        (np.array([-1, 0, -6, 0.02, 1.5, -6])[:free], np.array([1, 2, 6, 12, 12, 6])[:free]),
        ftol=1e-7,
    )
    inverse = np.linalg.pinv(found.jac.T @ found.jac)
    scores = found.jac * found.fun[:, None]
    covariance = inverse @ scores.T @ scores @ inverse * angles.size / (angles.size - free)
    offset, scale = found.x[2:4]
    if not (found.success and angles.min() < offset - scale / 2 and offset + scale / 2 < angles.max()):
        return None
    if not has_torsion:
        return Alignment(middle + width * offset, width * np.sqrt(covariance[2, 2]), np.nan, np.nan)
    # The incidence is that at a height of zero. Its error is that in the beam's middle, where the tracks are.
    torsion, torsion_error = width / spread * np.array([found.x[5], np.sqrt(covariance[5, 5])])
    return Alignment(
        middle + width * offset - torsion * centre, width * np.sqrt(covariance[2, 2]), torsion, torsion_error
    )
