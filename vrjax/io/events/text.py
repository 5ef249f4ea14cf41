"""Text files of events, read a chunk at a time."""

import io
import itertools
import warnings
from collections.abc import Iterator
from typing import TextIO

import numpy as np

from vrjax.errors import InputError
from vrjax.io.events.columns import event_indices
from vrjax.io.reading import Chunk, Reading
from vrjax.io.tables.table import Table, is_comment, split_line

_LINES_AT_ONCE = 100_000


def text_events(file: TextIO, head: Table, reading: Reading) -> Iterator[Chunk]:
    """Chunks of a file's numbers. `head` is its parsed start."""
    indices = event_indices(head, reading)
    with file:
        lines = itertools.islice(file, len(head.preamble), None)
        first_line = len(head.preamble) + 1
        while chunk := list(itertools.islice(lines, _LINES_AT_ONCE)):
            yield dict(zip(indices, _numbers(chunk, first_line, head, list(indices.values())).T, strict=True))
            first_line += len(chunk)


def _numbers(lines: list[str], first_line: int, head: Table, indices: list[int]) -> np.ndarray:
    text = "".join(lines)
    if head.decimal == "," and head.separator != ",":
        text = text.replace(",", ".")
    last = max(i for i, column in enumerate(head.columns) if column.header or i in indices)
    try:
        with warnings.catch_warnings(action="ignore"):
            # Reading the last column too finds a line that was cut short.
            separator = head.separator.strip(" ") or None
            found = np.loadtxt(
                io.StringIO(text), delimiter=separator, usecols=[*indices, last], ndmin=2, quotechar='"', comments=None
            )
            return found[:, :-1]
    except ValueError:
        pass
    rows: list[list[float]] = []
    for number, line in enumerate(lines, first_line):
        if is_comment(line):
            continue
        if not any(character.isalnum() for character in line):
            # Fortran writes stars for a number that does not fit.
            rows += [[np.nan] * len(indices)] * ("**" in line)
            continue
        cells = split_line(line, head.separator)
        if len(cells) <= last:
            raise InputError(f"{head.source}, line {number}: has too few cells. Is the file truncated?")
        rows.append(
            [
                np.nan
                if cells[i].lower().strip("+-") in ("nan", "inf") or cells[i].startswith("**")
                else head.number(cells[i], number, head.columns[i].header)
                for i in indices
            ]
        )
    return np.reshape(rows, (-1, len(indices)))
