"""Text files of events, read a chunk at a time."""

import contextlib
import io
import itertools
import warnings
from collections.abc import Iterator
from typing import TextIO

import numpy as np

from vrjax.errors import InputError
from vrjax.io.events.columns import event_indices
from vrjax.io.reading import Chunk, Reading
from vrjax.io.tables.table import Row, Table, is_comment, split_line

_LINES_AT_ONCE = 100_000
_MISSING = ("", "nan", "inf", "na", "n/a", "null", "none", "<na>")


def text_events(file: TextIO, head: Table, reading: Reading) -> Iterator[Chunk]:
    """Chunks of a file's numbers. `head` is its parsed start."""
    indices = event_indices(head, reading)
    with file:
        lines = itertools.islice(file, len(head.preamble), None)
        first_line = len(head.preamble) + 1
        while chunk := list(itertools.islice(lines, _LINES_AT_ONCE)):
            yield dict(zip(indices, _numbers(chunk, first_line, head, list(indices.values())).T, strict=True))
            first_line += len(chunk)


def typed_events(table: Table, reading: Reading) -> Iterator[Chunk]:
    """Of a table that is already in memory."""
    rows = table.rows
    indices = event_indices(table, reading)
    yield {name: np.array([_number(table, row, index) for row in rows]) for name, index in indices.items()}


def _number(head: Table, row: Row, index: int) -> float:
    """NaN for what programs write in place of a number that they lack."""
    text = row.cells[index]
    if text.lower().strip("+-") in _MISSING or text.startswith("**"):
        return np.nan
    return head.number_in(row, index, text, head.columns[index].header)


def _numbers(lines: list[str], first_line: int, head: Table, indices: list[int]) -> np.ndarray:
    text = "".join(lines)
    if head.decimal == "," and head.separator != ",":
        text = text.replace(",", ".")
    last = max(i for i, column in enumerate(head.columns) if column.header or i in indices)
    first_width = len(head.rows[0].cells) if head.rows else 0
    width = max(len(head.columns), first_width)
    separator = head.separator.strip(" ") or None
    cell_count = text.count(separator) + len(lines) if separator else len(text.split())
    with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
        # Reading the last column too finds a line that was cut short, and the count one that has grown.
        found = np.loadtxt(
            io.StringIO(text), delimiter=separator, usecols=[*indices, last], ndmin=2, quotechar='"', comments=None
        )
        if cell_count == first_width * len(lines):
            return found[:, :-1]
    headers = {line.strip() for line in head.preamble}
    rows: list[list[float]] = []
    for number, line in enumerate(lines, first_line):
        if is_comment(line) or line.strip().lstrip("\ufeff") in headers:  # as where two files were joined
            continue
        if not any(character.isalnum() for character in line):
            # Fortran writes stars for a number that does not fit.
            rows += [[np.nan] * len(indices)] * ("**" in line)
            continue
        row = Row(number, split_line(line, head.separator))
        if len(row.cells) <= last:
            raise InputError(f"{head.source}, line {number}: has too few cells. Is the file truncated?")
        if any(row.cells[width:]):
            raise InputError(
                f"{head.source}, line {number}: has {len(row.cells)} cells, and the rows above it have {width}"
            )
        rows.append([_number(head, row, index) for index in indices])
    return np.reshape(rows, (-1, len(indices)))
