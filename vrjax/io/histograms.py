"""A histogram or a map of deflections from anything that holds one, or holds the events for one."""

from typing import Any

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.binning import bin_events
from vrjax.io.deflection_sources import opened
from vrjax.io.event_selection import select
from vrjax.io.files import PathLike
from vrjax.io.headers import Names
from vrjax.io.reading import Binned, Reading
from vrjax.io.sources import is_path, split_name
from vrjax.measured.histogram import Histogram, Window, centres_within
from vrjax.measured.map import MeasuredMap

_NOMINAL_ENTRIES = 1e5  # set the relative weights of shares, whose errors are not reported


def read_histogram(
    path: PathLike | Any,
    name: str | None = None,
    *,
    window: Window | None = None,
    unit: str | None = None,
    bin_width: float | None = None,
    columns: Names | None = None,
    flip: str | None = None,
    goniometer_zero: float | None = None,
    torsion: float | None = None,
    density: bool = False,
) -> Histogram:
    """Read the deflections in a histogram or in events.

    Args:
        path: a file, "file.root:name", an open file, a DataFrame or dict of columns, `Tracks`, what `np.histogram`
            returns, or a histogram of uproot, hist or another UHI library.
        name: the object in a ROOT file, or the sheet. A 2-D histogram has the incidence on x and the deflection on y.
        window: the least and greatest incidence to keep, in radians. It keeps the bins whose centres are inside.
        unit: of angles that the file gives no unit for, such as "urad".
        bin_width: for events, in radians. The default is about a sixth of the narrowest peak's sigma.
        columns: a name for each column, with "-" to skip one, or {name: header} for some.
        flip: "incidence", "deflection" or "both", for data with the other sign.
        goniometer_zero: the goniometer's reading at alignment, in radians.
        torsion: the fall of the incidence with the height d0_y, in rad/m.
        density: whether each bin's content is divided by its width.

    Returns:
        The counts, with edges in radians.

    >>> events = {"deflection [urad]": [-15.2, -14.1, -13.9, -12.5]}
    >>> float(read_histogram(events, bin_width=1e-6).counts.sum())
    4.0
    """
    source, reading = _reading(path, name, window, unit, bin_width, columns, flip, goniometer_zero, torsion, density)
    (axes, counts, variances), about = _read(source, reading, ("deflection",))
    if len(axes) == 2:
        if window is None:
            raise InputError(
                f"{reading.source}: a 2-D histogram needs an incidence window, such as --window 30urad:130urad. "
                "`vrjax map` suggests one"
            )
        inside = centres_within(axes[0], window)
        counts, variances = counts[inside].sum(0), None if variances is None else variances[inside].sum(0)
    if not counts.sum() > 0:
        raise InputError(
            f"{reading.source}: {'the window is empty: no entries fall in it' if window else 'holds no entries'}"
        )
    return Histogram(axes[-1], counts, variances, reading.source, selection=reading.selection(), **about)


def read_map(path: PathLike | Any, name: str | None = None, **options: Any) -> MeasuredMap:
    """Read deflection against incidence, from a 2-D histogram or from events.

    Args:
        path: as for `read_histogram`, or what `np.histogram2d` returns.
        name: the object in a ROOT file.
        options: those of `read_histogram`.

    Returns:
        The counts, with edges in radians.

    >>> read_map(np.histogram2d([1, 5, 9], [-14, -13, 0], 2), unit="urad").counts.tolist()
    [[1.0, 0.0], [1.0, 1.0]]
    """
    source, reading = _reading(path, name, **options)
    (axes, counts, variances), about = _read(source, reading, ("incidence", "deflection"))
    if len(axes) != 2:
        raise InputError(f"{reading.source}: a 1-D histogram has no incidence, so it is not a map")
    found = MeasuredMap(axes[0], axes[1], counts, variances, reading.source, selection=reading.selection(), **about)
    return found.within(reading.window)


def _reading(source: Any, name: str | None, *options: Any, **named: Any) -> tuple[Any, Reading]:
    source, inner = split_name(source)
    if inner is not None and name not in (None, inner):
        raise InputError(f"{source}: the object is named both {inner!r} and {name!r}")
    label = str(source) if is_path(source) else type(source).__name__
    return source, Reading(label, inner or name, *options, **named)


def _read(source: Any, reading: Reading, names: tuple[str, ...]) -> tuple[Binned, dict[str, Any]]:
    with opened(source, reading) as (found, about):
        if isinstance(found, Binned):
            found = _oriented(found, reading)
        else:
            found = bin_events(select(found, reading, len(names) > 1 or reading.window is not None), reading, names)
    found, has_errors = _as_counts(found, reading)
    return found, {"setting": getattr(source, "setting", None)} | about | {"has_errors": has_errors}


def _oriented(found: Binned, reading: Reading) -> Binned:
    """Apply the options to bins that are already there."""
    (axes, counts, variances), source = found, reading.source
    if len(axes) == 1 and (reading.window is not None or reading.sign("incidence") < 0):
        raise InputError(f"{source}: a 1-D histogram has no incidence, so a window or a flip cannot be applied to it")
    if reading.torsion is not None:
        raise InputError(f"{source}: a histogram has no d0_y, so --torsion does not apply")
    if reading.bin_width is not None:
        warn_of_data(f"{source}: is already binned, so --bin-width is unused")
    if reading.goniometer_zero is not None:
        if len(axes) == 1:
            raise InputError(f"{source}: a 1-D histogram has no incidence, so --goniometer-zero does not apply")
        axes = [axes[0] - reading.goniometer_zero, axes[1]]
    for axis, name in zip(range(-len(axes), 0), ("incidence", "deflection")[-len(axes) :], strict=True):
        if reading.sign(name) < 0:
            axes[axis], counts = -axes[axis][::-1], np.flip(counts, axis)
            variances = None if variances is None else np.flip(variances, axis)
    return Binned(axes, counts, variances)


def _is_density(found: Binned) -> bool:
    """In uneven bins, counts over the width have a variance over the content that goes as 1/width."""
    widths, filled = np.broadcast_to(np.diff(found.axes[-1]), found.counts.shape), found.counts > 0
    if found.variances is None or not filled.any() or np.ptp(widths[filled]) < 0.1 * widths.min():
        return False
    weights = (found.variances * widths)[filled] / found.counts[filled]
    return bool(np.ptp(weights) < 0.01 * weights.min())


def _as_counts(found: Binned, reading: Reading) -> tuple[Binned, bool]:
    """With variances only where they are not the counts, and whether the errors mean anything."""
    (axes, counts, variances), source = found, reading.source
    widths = np.diff(axes[-1])
    if not (np.isfinite(counts).all() and np.all(widths > 0)):
        raise InputError(f"{source}: edges must increase, and counts must be finite")
    if not reading.density and _is_density(found):
        warn_of_data(f"{source}: its errors show that each bin is divided by its width, so it is read as a density")
        reading.density = True
    are_whole = np.allclose(counts, np.round(counts), 1e-7, 1e-7) and not reading.density
    if reading.density:
        counts, variances = (
            counts * widths / widths.mean(),
            None if variances is None else variances * (widths / widths.mean()) ** 2,
        )
    if variances is not None:
        return Binned(
            axes, counts, None if are_whole and np.allclose(variances, counts, rtol=1e-4) else variances
        ), True
    if counts.min() < 0:
        raise InputError(f"{source}: a histogram without errors needs counts of zero or more")
    if are_whole:
        return Binned(axes, counts, None), True
    uneven = " If its uneven bins hold densities, give --density." * bool(
        np.ptp(widths) > 0.1 * widths.min() and not reading.density
    )
    warn_of_data(
        f"{source}: these are shares or densities, not counts, so they give no errors. Add a column of errors.{uneven}"
    )
    return Binned(axes, counts, counts * counts.sum() / _NOMINAL_ENTRIES), False
