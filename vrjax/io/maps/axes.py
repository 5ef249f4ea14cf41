"""The options for a histogram's axes, and what its shape says about them."""

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.reading import Binned, Reading


def oriented(found: Binned, reading: Reading) -> Binned:
    """Apply the options to bins that are already there."""
    axes, counts, variances = found
    source = reading.source
    if len(axes) == 1 and (reading.window is not None or reading.sign("incidence") < 0):
        raise InputError(f"{source}: a 1-D histogram has no incidence, so a window or a flip cannot be applied to it")
    if reading.torsion is not None:
        raise InputError(f"{source}: a histogram has no d0_y, so --torsion does not apply")
    if reading.x_range or reading.y_range:
        raise InputError(f"{source}: a histogram has no positions, so --x-range and --y-range do not apply")
    if reading.goniometer_sign < 0:
        raise InputError(f"{source}: a histogram has no goniometer apart from its incidence. Give --flip incidence")
    if reading.bin_width is not None:
        warn_of_data(f"{source}: is already binned, so --bin-width is unused")
    if reading.bend_plane == "y":
        warn_of_data(f"{source}: a histogram has one plane, so --bend-plane is unused")
    if reading.transpose:
        if len(axes) == 1:
            raise InputError(f"{source}: a 1-D histogram has one axis, so --transpose does not apply")
        axes = axes[::-1]
        counts = counts.T
        variances = None if variances is None else variances.T
    if len(axes) == 2 and np.isfinite(counts).all() and counts.sum() > 1000 * counts[counts > 0].min(initial=np.inf):
        _check_shape(axes, np.maximum(counts, 0), source)
    if reading.goniometer_zero is not None:
        if len(axes) == 1:
            raise InputError(f"{source}: a 1-D histogram has no incidence, so --goniometer-zero does not apply")
        axes = [axes[0] - reading.goniometer_zero, axes[1]]
    for axis, name in zip(range(-len(axes), 0), ("incidence", "deflection")[-len(axes) :], strict=True):
        if reading.sign(name) < 0:
            axes[axis] = -axes[axis][::-1]
            counts = np.flip(counts, axis)
            variances = None if variances is None else np.flip(variances, axis)
    return Binned(axes, counts, variances)


def _quantiles(edges: np.ndarray, counts: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return np.interp(levels * counts.sum(), np.append(0, np.cumsum(counts)), edges)


def _core_share(edges: np.ndarray, counts: np.ndarray) -> float:
    """The width of the densest third over that of the middle 98%: 0.34 if flat, 0.19 if Gaussian, less with a tail."""
    places = _quantiles(edges, counts, np.linspace(0.01, 0.99, 99))
    return np.min(places[33:] - places[:-33]) / np.ptp(places)


def _check_shape(axes: list[np.ndarray], counts: np.ndarray, source: str) -> None:
    """A deflection has a narrow core and a long tail, and its core stays near zero at every incidence."""
    along_x = _core_share(axes[0], counts.sum(1))
    along_y = _core_share(axes[1], counts.sum(0))
    if along_y > 0.13 and along_x < along_y / 2 and min(counts.shape) > 10:
        warn_of_data(f"{source}: the deflection seems to be on x, and the incidence on y. --transpose swaps them")
        return
    entries = counts.sum(1)
    filled = entries > 0.1 * entries.mean()
    if filled.sum() > 10:
        medians = np.array([_quantiles(axes[1], row, np.array(0.5)) for row in counts[filled]])
        incidences = (axes[0][1:] + axes[0][:-1])[filled] / 2
        slopes = (medians[5:] - medians[:-5]) / (incidences[5:] - incidences[:-5])
        if 0.8 < np.median(slopes) < 1.2:
            warn_of_data(f"{source}: y rises with the incidence as an exit angle does, and is read as the deflection")
