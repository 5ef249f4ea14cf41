"""Histograms in tables: by centres or edges, as counts, shares or densities, with or without errors."""

import re

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.events.columns import bare_letter, name_positions
from vrjax.io.reading import EVENT_COLUMNS, POSITIONS, Binned, Reading
from vrjax.io.tables.headers import FRACTION, Quantity, classify
from vrjax.io.tables.table import Table
from vrjax.text.quantities import unit_size


def _edge_names(*words: str) -> str:
    subjects = ("", "bin", "x", "angle", "theta", "deflection", "dtheta")
    return " ".join(f"{a}{word}{b} {word}{b}{a}" for word in words for a in subjects for b in ("", "edge"))


VOCABULARY = EVENT_COLUMNS | {
    "low": Quantity(
        "angle", _edge_names("low", "lower", "lo", "left", "min", "from", "start") + " edge edges binedge binedges"
    ),
    "high": Quantity("angle", _edge_names("high", "upper", "up", "hi", "right", "max", "to", "end")),
    "width": Quantity("angle", "width binwidth"),
    "counts": Quantity(
        "number", "counts count entries events n y content bincontent frequency nevents yield sumw value"
    ),
    "share": Quantity("number", "share probability fraction percent percentage normalisedcounts normalizedcounts"),
    "density": Quantity("number", "density pdf probabilitydensity dndtheta dpdtheta dndx 1ndndtheta"),
    "variance": Quantity("number", "variance variances sumw2"),
}
_HEIGHTS = ("counts", "share", "density")
_MOST_BINS = 1_000_000


def holds_bins(table: Table) -> bool:
    """As opposed to events. A table without known names is given those that its numbers show."""
    name_positions(table)
    x, y = bare_letter(table, "x"), bare_letter(table, "y")
    are_bare = x is not None and table.find("deflection") == [x] and table.find("counts") == [y]
    if are_bare and len(table.rows) > 200 and not _is_even(table.numbers(x or 0)):
        return False
    of_events = ("incidence", "exit", "weight", "incidence_y", "exit_y", "deflection_y", *POSITIONS)
    if not any(map(table.find, (*_HEIGHTS, *of_events, "low", "high"))):
        _name_by_numbers(table)
    return any(map(table.find, _HEIGHTS))


def _is_even(values: np.ndarray) -> bool:
    steps = np.diff(np.sort(values))
    return values.size > 2 and steps.min() > 0 and np.median(steps) < 1.5 * steps.min()


def _name_by_numbers(table: Table) -> None:
    width = table.width
    source = table.source
    named = table.find("deflection")
    if named and (named != [0] or width == 1 or not _is_even(table.numbers(0))):
        return
    if not table.rows or width > 4:
        raise InputError(f"{source}: must be a histogram or a table of events. Name its columns with --columns")
    first = table.numbers(0)
    second = table.numbers(min(1, width - 1))
    by_edges = width > 2 and np.all(second > first) and np.mean(np.isclose(first[1:], second[:-1], atol=0)) > 0.5
    if width > 1 and not (by_edges or (width < 4 and _is_even(first))):
        raise InputError(
            f"{source}: its {width} columns are not a histogram's, and no header names them. Name them with --columns, "
            "such as --columns thetaIn_x,-,thetaOut_x,- --unit urad"
        )
    names = ["low", "high", "counts", "error"] if by_edges else ["deflection", "counts", "error"]
    known = classify(names[:width], VOCABULARY)
    if table.columns:
        known = [new._replace(header=old.header, unit=old.unit) for new, old in zip(known, table.columns, strict=False)]
        if known[-1].role == "error" and table.columns[len(known) - 1].role == "value":
            known[-1] = table.columns[len(known) - 1]
    if table.columns or width > 2:
        read_as = (
            f"{each.header!r} as {name}" if table.columns else name
            for each, name in zip(known, names, strict=False)
            if each.quantity
        )
        warn_of_data(f"{source}: the columns are read as {', '.join(read_as)}. --columns changes that")
    table.columns = known
    table.used = set()


def even_bins(places: np.ndarray, source: str) -> tuple[np.ndarray, np.ndarray]:
    """Edges about evenly spaced centres, and each row's bin. Tables often leave out their empty bins."""
    centres, where = np.unique(places, return_inverse=True)
    if centres.size < 2:
        raise InputError(f"{source}: a histogram needs several bins")
    steps = np.diff(centres)
    index = np.cumsum(np.round(np.append(0, steps / np.median(steps[steps < 1.5 * steps.min()]))))
    width = np.ptp(centres) / index[-1]
    if not (np.abs(centres - centres[0] - index * width).max() < 0.1 * width and index[-1] < _MOST_BINS):
        raise InputError(f"{source}: a histogram by centres needs evenly spaced bins. Give uneven ones by their edges")
    return centres[0] + width * (np.arange(index[-1] + 2) - 0.5), index.astype(int)[where]


def _bins(angles: dict[str, np.ndarray], source: str) -> tuple[np.ndarray, np.ndarray]:
    """The deflection's edges, and each row's bin."""
    low, high, centre, width = map(angles.get, ("low", "high", "deflection", "width"))
    if centre is not None and width is not None and low is None and high is None:
        low = centre - width / 2
    if low is not None and high is None and (centre is not None or width is not None):
        high = low + width if width is not None else 2 * angles["deflection"] - low
    if high is not None and low is None and (centre is not None or width is not None):
        low = high - width if width is not None else 2 * angles["deflection"] - high
    if low is None or high is None:
        places = next(each for each in (centre, low, high) if each is not None)
        ends, where = np.unique(places, return_inverse=True)
        if (
            centre is None
            and ends.size > 2
            and np.ptp(steps := np.diff(ends)) > 0.1 * steps.min()
            and not _is_even(ends)
        ):
            warn_of_data(f"{source}: one end of each uneven bin is given, so the outermost is as wide as its neighbour")
            return np.append(ends, ends[-1] + steps[-1]) if high is None else np.append(ends[0] - steps[0], ends), where
        edges, index = even_bins(places, source)
        return edges + (edges[1] - edges[0]) / 2 * (0 if centre is not None else 1 if high is None else -1), index
    if not np.all(high > low) or (centre is not None and np.any((centre < low) | (centre > high))):
        raise InputError(f"{source}: each bin's low edge must be below its centre and its high edge")
    ends = np.unique([low, high])
    edges = ends[np.append(True, np.diff(ends) > 0.01 * (high - low).min())]
    index = np.searchsorted(edges, (low + high) / 2) - 1
    if np.any(np.diff(edges)[index] < 0.9 * (high - low)):
        raise InputError(f"{source}: its bins overlap")
    return edges, index


def _errors(table: Table, height: str, values: np.ndarray) -> np.ndarray | None:
    """The variance of each row's value."""
    if (index := table.only("variance")) is not None:
        return table.numbers(index)
    indices = next(filter(None, (table.find(height, role) for role in ("stat", "error", "total"))), [])
    if not indices:
        return None
    unit = table.columns[indices[0]].unit
    own_unit = table.columns[table.find(height)[0]].unit
    scale = values if unit == FRACTION else values / 100 if unit == "%" != own_unit else 1.0
    sides = indices if table.columns[indices[0]].side else indices[:1]
    return (np.mean([np.abs(table.numbers(index)) for index in sides], 0) * scale) ** 2


def table_bins(table: Table, reading: Reading, from_python: bool) -> Binned:
    source = table.source
    height = next(filter(table.find, _HEIGHTS))
    at = table.only(height) or 0
    if table.find("low") and table.rows and not "".join(table.rows[-1].cells[at : at + 1]) and not table.find("high"):
        # A list of edges is one longer than its counts.
        table.rows[-1].cells[:] = [cell or "0" for cell in table.rows[-1].cells] + ["0"] * len(table.columns)
        del table.rows[-1].cells[len(table.columns) :]
    at_angles = {
        name: index
        for name in ("incidence", "width", "low", "high", "deflection")
        if (index := table.only(name)) is not None
    }
    if len(table.rows) < 3 or not at_angles.keys() & {"low", "high", "deflection"}:
        raise InputError(
            f"{source}: a histogram needs three rows or more, and 'deflection [urad]' or edges. Name them "
            f"with --columns"
        )
    angles = {name: table.numbers(index) for name, index in at_angles.items()}
    stated = {
        name: table.columns[i].size(VOCABULARY, source) if table.columns[i].unit else None
        for name, i in at_angles.items()
    }
    reading.check_unit_is_needed(list(stated.values()))
    same_axis = next((size for name, size in stated.items() if size and name != "incidence"), None)
    sizes = {name: size or (name != "incidence" and same_axis) for name, size in stated.items()}
    bare = [angles[name] for name, size in sizes.items() if not size]
    unstated = reading.unit_of_bare(np.concatenate(bare), from_python) if bare else 1.0
    angles = {name: values * (sizes[name] or unstated) for name, values in angles.items()}

    values = table.numbers(at)
    variances = _errors(table, height, values)
    edges, row = _bins(angles, source)
    axes = [edges]
    where = [row]
    if "incidence" in angles and np.ptp(angles["incidence"]) > 0:
        incidences, column = even_bins(angles["incidence"], source)
        axes = [incidences, edges]
        where = [column, row]
    shape = tuple(each.size - 1 for each in axes)
    if np.prod(shape) > 20 * _MOST_BINS:
        raise InputError(
            f"{source}: its angles lie on no grid. If these are events, name the counts 'weight' with --columns"
        )
    cells = np.ravel_multi_index(where, shape)
    if (repeats := np.diff(np.sort(cells)) == 0).any():
        line = table.rows[np.argsort(cells, kind="stable")[repeats.argmax() + 1]].line
        raise InputError(
            f"{source}, line {line}: repeats a bin. If these are events, name the counts 'weight' with --columns"
        )
    per = re.search(r"(?:/|per\s*)\(?([^/()]+)\)?$|^(.*?)\^?\{?-1\}?$", table.columns[at].unit)
    if height == "density" or (per and unit_size(per[1] or per[2], "angle")):
        reading.density = True
    table.warn_of_unused()
    table.warn_of_overflows()

    def spread(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, values, np.prod(shape)).reshape(shape)

    counts = spread(values)
    if height != "counts" and variances is None:
        counts = counts / (2 * counts.sum() or 1.0)  # so that they cannot pass for whole numbers
    return Binned(axes, counts, None if variances is None else spread(variances))
