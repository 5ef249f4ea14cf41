"""A histogram or a map of deflections from anything that holds one, or holds the events for one."""

from typing import Any

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.events.sample import Sample
from vrjax.io.events.selection import select
from vrjax.io.files import PathLike
from vrjax.io.maps.counts import as_counts
from vrjax.io.maps.run import Run
from vrjax.io.reading import POSITIONS, Binned, Chunk, Reading
from vrjax.io.tables.headers import Names
from vrjax.measured.histogram import Histogram, Window, centres_within
from vrjax.measured.map import MeasuredMap
from vrjax.measuring.alignment import goniometer_direction
from vrjax.measuring.binning import bin_events
from vrjax.measuring.channeled_peak import rough_critical_angle
from vrjax.measuring.outline import find_edges
from vrjax.units import mm

_EVENTS_TO_CHECK = 200_000
_MANY_OUTSIDE = 0.02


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
    bend_plane: str | None = None,
    x_range: Window | None = None,
    y_range: Window | None = None,
    transpose: bool = False,
    goniometer_sign: int = 1,
) -> Histogram:
    """Read the deflections in a histogram or in events.

    Args:
        path: a file, a list of the files of one run, "file.root:name", an open file, a DataFrame or dict of columns,
            `Tracks`, what `np.histogram` returns, or a histogram of uproot, hist or another UHI library.
        name: the object in a ROOT file, or the sheet. A 2-D histogram has the incidence on x and the deflection on y.
        window: the least and greatest incidence to keep, in radians. It keeps the bins whose centres are inside.
        unit: of angles that the file gives no unit for, such as "urad".
        bin_width: for events, in radians. The default is about a sixth of the narrowest peak's sigma.
        columns: a name for each column, with "-" to skip one, or {name: header} for some.
        flip: "incidence", "deflection" or "both", for data with the other sign.
        goniometer_zero: the goniometer's reading at alignment, in radians.
        torsion: the fall of the incidence with the height d0_y, in rad/m.
        density: whether each bin's content is divided by its width.
        bend_plane: "x" or "y". The default is x, unless the events have angles in y only.
        x_range: the least and greatest d0_x to keep, in metres.
        y_range: likewise for d0_y.
        transpose: whether a 2-D histogram has the deflection on x.
        goniometer_sign: −1 if the goniometer counts against the tracks' angles.

    Returns:
        The counts, with edges in radians.

    >>> events = {"deflection [urad]": [-15.2, -14.1, -13.9, -12.5]}
    >>> float(read_histogram(events, bin_width=1e-6).counts.sum())
    4.0
    """
    cuts = bend_plane, x_range, y_range, transpose, goniometer_sign
    run = Run.of(path, name, window, unit, bin_width, columns, flip, goniometer_zero, torsion, density, *cuts)
    return histogram_of(run)


def histogram_of(run: Run) -> Histogram:
    reading = run.reading
    window = reading.window
    (axes, counts, variances), about = _read(run, ("deflection",))
    if len(axes) == 2:
        if window is None:
            raise InputError(
                f"{reading.source}: a 2-D histogram needs an incidence window, such as --window 30urad:130urad. "
                "`vrjax map` suggests one"
            )
        inside = centres_within(axes[0], window)
        counts = counts[inside].sum(0)
        variances = None if variances is None else variances[inside].sum(0)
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

    >>> import numpy as np
    >>> read_map(np.histogram2d([1, 5, 9], [-14, -13, 0], 2), unit="urad").counts.tolist()
    [[1.0, 0.0], [1.0, 1.0]]
    """
    return map_of(Run.of(path, name, **options))


def map_of(run: Run) -> MeasuredMap:
    reading = run.reading
    (axes, counts, variances), about = _read(run, ("incidence", "deflection"))
    if len(axes) != 2:
        raise InputError(f"{reading.source}: a 1-D histogram has no incidence, so it is not a map")
    found = MeasuredMap(axes[0], axes[1], counts, variances, reading.source, selection=reading.selection(), **about)
    return found.within(reading.window)


def _read(run: Run, names: tuple[str, ...]) -> tuple[Binned, dict[str, Any]]:
    reading = run.reading
    with run.opened() as (found, about):
        if not isinstance(found, Binned):
            sample = Sample(_EVENTS_TO_CHECK)
            needs_incidence = len(names) > 1 or reading.window is not None
            found = bin_events(select(found, reading, needs_incidence, sample), reading, names)
            if not reading.is_checked:
                _check_sample(sample.events(), reading)
    found, has_errors = as_counts(found, reading)
    return found, about | {"has_errors": has_errors}


def _check_sample(events: Chunk, reading: Reading) -> None:
    """Warn of tracks that miss the crystal, and of a goniometer that counts the other way."""
    if not events or not events["deflection"].size:
        return
    theta_c = rough_critical_angle(events["deflection"])
    for name, letter in POSITIONS.items():
        if name in events and reading.ranges[name] is None:
            found = find_edges(events[name], events["deflection"], events.get("incidence"), theta_c)
            if found and found.share_outside > _MANY_OUTSIDE:
                warn_of_data(
                    f"{reading.source}: {found.share_outside:.0%} of the tracks seem to miss the crystal, which shifts "
                    f"every peak. Give --{letter}-range {found.low / mm:.3g}mm:{found.high / mm:.3g}mm, "
                    "or run `vrjax measure`"
                )
    if reading.goniometer_zero is not None and {"track", "goniometer"} <= events.keys():
        size = np.abs(events["deflection"])
        sign = int(
            np.sign(goniometer_direction(events["track"], events["goniometer"], size >= np.quantile(size, 0.98)))
        )
        if sign == -reading.goniometer_sign:
            warn_of_data(
                f"{reading.source}: the goniometer seems to count against the tracks. Give --goniometer-sign {sign}"
            )
