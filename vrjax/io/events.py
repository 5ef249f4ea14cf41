"""Text files of events, read and binned a chunk at a time, and written by `track`."""

import io
import itertools
import json
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import TextIO

import numpy as np

from vrjax.errors import InputError
from vrjax.io.event_selection import check_radians, deflection_of
from vrjax.io.files import PathLike, open_input, plain, write_columns
from vrjax.io.reading import EVENT_COLUMNS, Chunk, Reading
from vrjax.io.records import FORMAT, check_format
from vrjax.io.tables import Table, is_comment, split_line
from vrjax.text.setting import Setting
from vrjax.units import mm, urad

_LINES_AT_ONCE = 100_000
_UA9_UNITS = {r"theta(in|out)_x": 1.0, r"goniopos": urad, r"d0_y": mm}


def ua9_unit(name: str) -> float | None:
    """The size of the unit that UA9 uses for a branch of this name."""
    return next((size for pattern, size in _UA9_UNITS.items() if re.search(pattern, name, re.I)), None)


def event_indices(head: Table, reading: Reading) -> dict[str, int]:
    """The columns to read, by quantity."""
    wanted = (name for name in EVENT_COLUMNS if name != "height" or reading.torsion is not None)
    return {name: index for name in wanted if (index := head.only(name)) is not None}


def in_base_units(chunks: Iterable[Chunk], head: Table, reading: Reading, from_python: bool) -> Iterator[Chunk]:
    """Scale each column by its own unit, or else by the option's, or else by the one that its name implies."""
    columns = {name: head.columns[index] for name, index in event_indices(head, reading).items()}
    sizes = {
        name: each.size(EVENT_COLUMNS, head.source)
        for name, each in columns.items()
        if each.unit or name in ("single", "weight")
    }
    angles = [name for name in ("incidence", "exit", "deflection") if name in columns]
    reading.check_unit_is_needed([sizes.get(name) for name in angles])
    for name in ("goniometer", "height"):
        if name in columns.keys() - sizes.keys():
            sizes[name] = ua9_unit(columns[name].header) or (
                1.0 if from_python else columns[name].size(EVENT_COLUMNS, head.source)
            )
    bare = [name for name in angles if name not in sizes]
    for chunk in chunks:
        in_radians = False
        if bare and bare[0] not in sizes:
            in_radians = (
                not reading.size
                and head.has_header
                and (from_python or all(ua9_unit(columns[name].header) for name in bare))
            )
            if not (in_radians or reading.size) and head.has_header:
                columns[bare[0]].size(EVENT_COLUMNS, head.source)
            typical = np.nanquantile(np.abs(deflection_of(chunk)), [0.9]) if chunk[bare[0]].size else np.zeros(1)
            sizes |= dict.fromkeys(bare, 1.0 if in_radians else reading.unit_of_bare(typical, True))
        chunk = {name: values * sizes[name] for name, values in chunk.items()}
        if in_radians:
            check_radians(chunk, head.source)
        yield chunk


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
    rows = []
    for number, line in enumerate(lines, first_line):
        if is_comment(line) or not any(character.isalnum() for character in line):
            continue
        cells = split_line(line, head.separator)
        if len(cells) <= last:
            raise InputError(f"{head.source}, line {number}: has too few cells. Is the file truncated?")
        rows.append(
            [
                np.nan if cells[i].lower() == "nan" else head.number(cells[i], number, head.columns[i].header)
                for i in indices
            ]
        )
    return np.reshape(rows, (-1, len(indices)))


def write_events(path: PathLike, incidence: np.ndarray, deflection: np.ndarray, setting: Setting) -> None:
    columns = {"incidence [urad]": incidence / urad, "deflection [urad]": deflection / urad}
    # Without commas, the description stays in one cell of a spreadsheet.
    about = json.dumps(plain(setting)).replace(",", ";")
    write_columns(path, f"vrjax events, format {FORMAT}. Simulated, not measured. {about}", columns, "%.8g")


def saved_setting(first_line: str, path: PathLike) -> Setting | None:
    """What `write_events` put in the first line, or None if the file is not its own."""
    found = re.search(r"vrjax events, format (\d+)[^{]*(\{.*\})?", first_line)
    if not found:
        return None
    check_format(found[1], path)
    try:
        return json.loads((found[2] or "{}").replace(";", ","))
    except ValueError:
        raise InputError(f"{path}: its first line, which states the beam and the crystal, is damaged") from None


def read_saved_events(path: PathLike) -> tuple[np.ndarray, np.ndarray, Setting]:
    """The incidences, the deflections and the setting."""
    with open_input(path) as file:
        setting = saved_setting(file.readline(10_000).decode(errors="replace"), path)
        try:
            incidence, deflection = np.loadtxt(file, delimiter=",", skiprows=1, ndmin=2).T * urad
        except ValueError:
            setting = None
    if setting is None:
        raise InputError(f"{path}: is not a whole file of events as vrjax saved it")
    return incidence, deflection, setting
