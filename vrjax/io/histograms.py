"""A histogram of deflections from any file that holds one, or holds the events for one."""

import warnings

import numpy as np

from vrjax.errors import DataWarning, InputError
from vrjax.io import root_files
from vrjax.io.events import EVENT_COLUMNS, bin_events, saved_setting, text_events
from vrjax.io.files import PathLike, decode, is_root, read_bounded, read_start, sha256_of
from vrjax.io.headers import Quantity
from vrjax.io.tables import Table, parse_table
from vrjax.measured.histogram import Histogram, Window
from vrjax.text.quantities import unit_size
from vrjax.units import urad

_VOCABULARY = EVENT_COLUMNS | {
    "counts": Quantity("number", "counts count entries events n y content bincontent frequency")
}
_SNIFFED = 1 << 16


def read_histogram(
    path: PathLike,
    name: str | None = None,
    *,
    window: Window | None = None,
    unit: str | None = None,
    bin_width: float | None = None,
) -> Histogram:
    """Read the deflections in a ROOT histogram or tree, a two-column text histogram, or a text file of events.

    Args:
        name: the object in a ROOT file. A 2-D histogram has the incidence on x and the deflection on y.
        window: the least and greatest incidence to keep, in radians. It keeps the bins whose centres are inside.
        unit: of angles that the file gives no unit for, such as "urad".
        bin_width: for events, in radians. The default is about a sixth of the narrowest peak's sigma.
    """
    if window is not None and not window[0] < window[1]:
        raise InputError("the window is empty: its first end must be below its second")
    if bin_width is not None and not bin_width > 0:
        raise InputError("the bin width must be greater than zero")
    size = None if unit is None else unit_size(unit, "angle")
    if unit is not None and size is None:
        raise InputError(f"unit must be one of angle, such as urad, mrad or rad, not {unit!r}")
    start = read_start(path, _SNIFFED)
    setting = saved_setting(start.decode(errors="replace").partition("\n")[0], path)
    if is_root(start) or str(path).lower().endswith(".root"):
        edges, counts, variances = _from_root(path, name, window, size, bin_width)
    elif name is not None:
        raise InputError(f"{path}: is not a ROOT file, so it holds no histogram named {name!r}")
    else:
        text = decode(start, path)
        head = parse_table(
            text if len(start) < _SNIFFED else text[: max(text.rfind("\n"), text.rfind("\r"))], str(path), _VOCABULARY
        )
        if _holds_events(head):
            edges, counts = bin_events(text_events(path, head, size, window), bin_width)
        else:
            _refuse_window(path, window)
            edges, counts = _from_text(parse_table(decode(read_bounded(path), path), str(path), _VOCABULARY), size)
        variances = counts
    if not counts.sum() > 0:
        raise InputError(f"{path}: {'the window is empty: no entries fall in it' if window else 'holds no entries'}")
    weighted = not np.allclose(variances, counts, rtol=1e-4)
    selection = {"histogram": name, "window": window and list(window), "unit": unit, "bin_width": bin_width}
    return Histogram(edges, counts, variances if weighted else None, str(path), sha256_of(path), selection, setting)


def _holds_events(table: Table) -> bool:
    return not table.find("counts") and bool(table.find("incidence") or table.find("exit"))


def _refuse_window(path: PathLike, window: Window | None) -> None:
    if window is not None:
        raise InputError(f"{path}: a 1-D histogram has no incidence, so a window cannot be selected in it")


def _in_radians(edges: np.ndarray, stated: float | None, given: float | None, source: str) -> np.ndarray:
    if stated and given and stated != given:
        raise InputError(f"{source}: states a unit other than the one given as an option")
    if not (stated or given):
        if np.ptp(edges) < 10:
            raise InputError(f"{source}: the angles have no unit. Give it with --unit")
        warnings.warn(f"{source}: the angles have no unit, and are read as µrad. --unit changes that", DataWarning, 4)
    return edges * (stated or given or urad)


def _from_root(
    path: PathLike, name: str | None, window: Window | None, size: float | None, bin_width: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    with root_files.opened(path) as file:
        found = root_files.choose(file, name, path)
        if root_files.is_tree(found):
            edges, counts = bin_events(root_files.tree_events(found, path, size, window), bin_width)
            return edges, counts, counts
        axes, counts, variances = root_files.histogram_arrays(found, path)
    *incidence, edges = (_in_radians(axis, stated, size, str(path)) for axis, stated in axes)
    if not incidence:
        _refuse_window(path, window)
        return edges, counts, variances
    if window is None:
        raise InputError(f"{path}: a 2-D histogram needs an incidence window, such as --window 30urad:130urad")
    centres = (incidence[0][1:] + incidence[0][:-1]) / 2
    slack = 1e-6 * np.diff(incidence[0]).min()
    inside = (centres >= window[0] - slack) & (centres < window[1] - slack)
    return edges, counts[inside].sum(0), variances[inside].sum(0)


def _from_text(table: Table, size: float | None) -> tuple[np.ndarray, np.ndarray]:
    source, named = table.source, [table.only("deflection"), table.only("counts")]
    if None not in named:
        table = table.narrowed(named)
    if len(table.rows) < 3 or any(len([cell for cell in row.cells if cell]) != 2 for row in table.rows):
        raise InputError(
            f"{source}: must be a histogram (two columns: the bin's centre and its counts) or events "
            "(columns 'incidence [urad]' and 'deflection [urad]')"
        )
    data = np.array([[table.number(cell, row.line, "the value") for cell in row.cells if cell] for row in table.rows])
    columns = [column for column in table.columns if column.header]
    if columns and columns[0].quantity == "counts":
        data, columns = data[:, ::-1], columns[::-1]
    centres, counts = data[np.argsort(data[:, 0])].T
    steps = np.diff(centres)
    # Tables often leave out their empty bins.
    width = np.median(steps[steps < 1.5 * steps.min()]) if steps.min() > 0 else np.nan
    index = np.cumsum(np.round(np.append(0, steps / width)))
    width = np.ptp(centres) / index[-1]
    if not (np.abs(centres - centres[0] - index * width).max() < 0.1 * width and index[-1] < 1e6 and counts.min() >= 0):
        raise InputError(f"{source}: a histogram needs evenly spaced bins and counts of zero or more")
    stated = (
        columns[0]._replace(quantity="deflection").size(_VOCABULARY, source) if columns and columns[0].unit else None
    )
    edges = centres[0] + width * (np.arange(index[-1] + 2) - 0.5)
    return _in_radians(edges, stated, size, source), np.bincount(index.astype(int), counts)
