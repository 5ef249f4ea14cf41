"""A map as a matrix: one axis across the first row, and the other down the first column."""

import re

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.maps.text import even_bins
from vrjax.io.reading import EVENT_COLUMNS, Binned, Reading
from vrjax.io.tables.headers import classify
from vrjax.io.tables.table import (
    BLANKS,
    HEADER_WITHIN,
    Row,
    Table,
    decimal_mark,
    is_comment,
    is_filler,
    is_numeric,
    split_line,
)
from vrjax.text.quantities import unit_size

_FEWEST_COLUMNS = 6


def _is_top_row(cells: list[str]) -> bool:
    """Whether they are evenly spaced numbers."""
    if not all(map(is_numeric, cells)):
        return False
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return False
    return bool(np.ptp(steps) < 0.1 * np.abs(steps).min())


def matrix_start(text: str) -> tuple[str, int] | None:
    """The separator and the first line's index, if the text holds a corner and then evenly spaced numbers."""
    lines = text.lstrip("\ufeff").splitlines()[:HEADER_WITHIN]
    for separator in ("\t", ";", ",", BLANKS):
        for index, line in enumerate(lines):
            cells = [] if is_comment(line) else [cell for cell in split_line(line, separator)[1:] if cell]
            if len(cells) >= _FEWEST_COLUMNS and _is_top_row(cells):
                return separator, index
            # A title is words. A wide header or a row of numbers belongs to another kind of table.
            if sum(map(is_numeric, cells)) > 1 or (len(cells) >= _FEWEST_COLUMNS and separator != BLANKS):
                break
    return None


def matrix_bins(text: str, separator: str, start: int, reading: Reading) -> Binned:
    """The corner may name the axes, as in "incidence [urad] / deflection [urad]", with the rows' first."""
    source = reading.source
    lines = enumerate(text.lstrip("\ufeff").splitlines()[start:], start + 1)
    top, *rows = (Row(i, split_line(line, separator)) for i, line in lines if not is_filler(line))
    if rows and len(top.cells) == len(rows[0].cells) - 1:
        top.cells.insert(0, "")
    if uneven := [row.line for row in rows if len(row.cells) != len(top.cells)]:
        raise InputError(f"{source}, line {uneven[0]}: is not as long as the matrix's first row. Is it truncated?")
    table = Table(source, separator, [], rows, [], decimal_mark([top, *rows]))
    filled = [index for index, cell in enumerate(top.cells) if index and cell]
    for index in range(1, len(top.cells)):
        if not top.cells[index] and any(row.cells[index] for row in rows):
            raise InputError(
                f"{source}, line {top.line}: cell {index + 1} is empty, so the counts below it have no angle"
            )
    centres = [table.numbers(0), np.array([table.number(top.cells[i], top.line, "an angle") for i in filled])]
    labels = classify([*re.split(r"\s*[/\\|]\s*", top.cells[0]), ""][:2], EVENT_COLUMNS)
    sizes = [unit_size(each.unit, "angle") for each in labels]
    reading.check_unit_is_needed(sizes)
    axes, places = zip(*(even_bins(each, source) for each in centres), strict=True)
    if any(np.unique(each).size < each.size for each in places):
        raise InputError(f"{source}: the matrix repeats a row or a column")
    counts = np.zeros([each.size - 1 for each in axes])
    counts[np.ix_(*places)] = np.transpose([table.numbers(index) for index in filled])
    stated = sizes[0] or sizes[1]
    edges = [
        axis * (size or stated or reading.unit_of_bare(axis, False)) for axis, size in zip(axes, sizes, strict=True)
    ]
    named = [each.quantity for each in labels]
    if "exit" in named:
        raise InputError(f"{source}: has the exit angle, and a map needs the deflection. Give the events instead")
    if (named[0] == "deflection" or named[1] == "incidence") and not reading.transpose:
        return Binned(edges[::-1], counts.T, None)
    if not (any(named) or reading.transpose):
        warn_of_data(
            f"{source}: the matrix is read with incidences down and deflections across. --transpose swaps them"
        )
    return Binned(edges, counts, None)
