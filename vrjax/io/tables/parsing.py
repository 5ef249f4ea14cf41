"""Text tables as people save them: finding the separator, the header and the rows."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.tables.dialects import with_plain_header
from vrjax.io.tables.headers import SKIPPED, Column, Names, Vocabulary, classify, is_unit, rename, with_unit
from vrjax.io.tables.table import (
    BLANKS,
    HEADER_WITHIN,
    MOST_ROWS,
    WIDE_BLANKS,
    Row,
    Table,
    decimal_mark,
    is_comment,
    is_filler,
    is_numeric,
    split_line,
)

_SEPARATORS = ("\t", ";", ",", "|", WIDE_BLANKS, BLANKS)
_ROWS_THAT_CONFIRM_A_HEADER = 40
_LONGEST_LINE = 20_000
_FOLLOWED_BY_NUMBERS, _SAME_WIDTH = 1e6, 1e3  # each outranks any count of known columns


def _body(lines: list[str], start: int, separator: str) -> Iterator[Row]:
    for index in range(start, len(lines)):
        if not is_filler(lines[index]):
            yield Row(index + 1, split_line(lines[index], separator))


def _is_units_row(cells: list[str]) -> bool:
    return any(is_unit(cell) for cell in cells) and not any(is_numeric(cell) for cell in cells)


def _try_header(
    lines: list[str], index: int, separator: str, vocabulary: Vocabulary
) -> tuple[float, list[Column], int]:
    """How well a line serves as the header, its columns, and where the rows start."""
    headers, start = split_line(re.sub(r"^\s*(#:?|//|%|!) *", "", lines[index]), separator), index + 1
    if not headers or any(is_numeric(cell) for cell in headers):
        return 0, [], start
    units = split_line(lines[start].lstrip("# "), separator) if start < len(lines) else []
    if _is_units_row(units) and len(units) <= len(headers):
        units += [""] * (len(headers) - len(units))
        headers = [with_unit(h, u.strip("[]() ")) if is_unit(u) else h for h, u in zip(headers, units, strict=True)]
        start += 1
    columns = classify(headers, vocabulary)
    score = float(sum((column.quantity not in (None, SKIPPED)) + is_unit(column.unit) for column in columns))
    first = next(_body(lines[: start + HEADER_WITHIN], start, separator), None)
    if len(headers) == 1 and not (first and len(first.cells) == 1 and is_numeric(first.cells[0])):
        return 0, [], start
    if score and first and any(is_numeric(cell) for cell in first.cells):
        score += _FOLLOWED_BY_NUMBERS + _SAME_WIDTH * (len(first.cells) == len(headers))
    return score, columns, start


def _headerless(lines: list[str]) -> tuple[str, int]:
    """The separator and first line of a table of bare numbers."""
    for index, line in enumerate(lines[:HEADER_WITHIN]):
        for separator in ("\t", ";", "|", BLANKS, ","):
            cells = split_line(line, separator)
            if len(cells) > 1 and all(is_numeric(cell) and not cell.endswith(",") for cell in cells):
                return separator, index
    single = (i for i, line in enumerate(lines[:HEADER_WITHIN]) if is_numeric(line.strip()) and not is_comment(line))
    return "\t", next(single, len(lines))


def _unknown_header(lines: list[str], start: int, separator: str, width: int) -> list[str]:
    """The line above bare numbers, if it could be their header."""
    cells = split_line(re.sub(r"^\s*(#:?|//|%|!) *", "", lines[start - 1]), separator) if start else []
    return cells if len(cells) == width else []


def _header_above_text(lines: list[str]) -> tuple[str, int, list[str]] | None:
    """The separator, the first row and the header, where the names are unknown and some columns hold text."""
    for index, line in enumerate(lines[:HEADER_WITHIN]):
        for separator in ("\t", ";", ",", "|", BLANKS) if index and not is_comment(line) else ():
            cells = split_line(line, separator)
            headers = _unknown_header(lines, index, separator, len(cells))
            if sum(map(is_numeric, cells)) > 1 and headers and not any(map(is_numeric, headers)):
                return separator, index, headers
    return None


def split_lines(text: str, source: str) -> list[str]:
    lines = text.replace("\ufeff", "").splitlines()
    if len(lines) > MOST_ROWS + 1 and sum(not is_filler(line) for line in lines[: 2 * MOST_ROWS]) > MOST_ROWS + 1:
        raise InputError(f"{source}: too many rows. The limit is {MOST_ROWS:,}")
    if len(lines) > 3 * MOST_ROWS:
        raise InputError(f"{source}: too many lines. The limit is {MOST_ROWS:,} rows")
    if max(map(len, lines), default=0) > _LONGEST_LINE:
        raise InputError(f"{source}: has a line of more than {_LONGEST_LINE:,} characters, so it is not a table")
    return lines


def parse_table(
    text: str, source: str, vocabulary: Vocabulary, names: Names | None = None, first_line: int = 1
) -> Table:
    """The header is the line that names the most known columns. Titles, comments and rules are passed over."""
    lines = with_plain_header(split_lines(text, source))
    best = 0.0
    columns = []
    start = 0
    separator = ","
    for index in range(min(len(lines), HEADER_WITHIN)):
        for candidate in _SEPARATORS:
            # A lone tab stands for a table of one column.
            if candidate.strip(" ") in lines[index] or candidate == "\t":
                score, found, after = _try_header(lines, index, candidate, vocabulary)
                if score > best:
                    best = score
                    columns = found
                    start = after
                    separator = candidate
        if best >= _FOLLOWED_BY_NUMBERS and index > start + _ROWS_THAT_CONFIRM_A_HEADER:
            break
    bare_separator, bare_start = _headerless(lines)
    if (
        best < _FOLLOWED_BY_NUMBERS or _has_rows(lines[bare_start : max(start - 2, 0)], bare_separator)
    ) and bare_start < len(lines):
        separator = bare_separator
        start = bare_start
        columns = classify(
            _unknown_header(lines, start, separator, len(split_line(lines[start], separator))), vocabulary
        )
    elif best < _FOLLOWED_BY_NUMBERS and (found_text := _header_above_text(lines)):
        separator, start, headers = found_text
        columns = classify(headers, vocabulary)
    rows = [Row(row.line + first_line - 1, row.cells) for row in _body(lines, start, separator)]
    if _has_row_names(columns, rows):
        warn_of_data(f"{source}: the header is one cell short, so the first column is read as the rows' names")
        columns = classify([SKIPPED, *(column.header for column in columns)], vocabulary)
        names = [SKIPPED, *listed] if (listed := _by_position(names)) and len(listed) < len(columns) else names
    table = Table(source, separator, columns, rows, lines[:start], decimal_mark(rows), bool(columns))
    inner = range(start, rows[-1].line - first_line if rows else start)
    table.overflows = tuple(
        i + first_line for i in inner if "**" in lines[i] and is_filler(lines[i]) and not is_comment(lines[i])
    )
    if names is not None:
        headers = [column.header for column in columns]
        while headers and not headers[-1] and len(headers) > table.width:
            headers.pop()
        table.columns = classify(rename(headers or [""] * table.width, names, vocabulary, source), vocabulary)
    return table


def _has_rows(lines: list[str], separator: str) -> bool:
    """Whether numbers stand above what looked like the header, which would then hide them."""
    return sum(all(map(is_numeric, row.cells)) and len(row.cells) > 1 for row in _body(lines, 0, separator)) > 1


def _by_position(names: Names | None) -> list[str]:
    """The names, if they are one for each column."""
    listed = names.split(",") if isinstance(names, str) else [] if isinstance(names, Mapping) else list(names or ())
    return [] if all("=" in each for each in listed) else listed


def _has_row_names(columns: list[Column], rows: list[Row]) -> bool:
    """R writes no header cell above them. They are words or rising whole numbers, and all differ."""
    rows = rows[:HEADER_WITHIN]
    if not (columns and rows and all(len(row.cells) == len(columns) + 1 for row in rows)):
        return False
    names = [row.cells[0] for row in rows]
    if not any(row.cells[-1] for row in rows) or len(set(names)) < len(names):
        return False
    if all(map(str.isdecimal, names)):
        return bool(np.all(np.diff(list(map(int, names))) == 1)) and int(names[0]) <= 1 and len(names) > 1
    return is_unit(columns[0].unit) and not any(map(is_numeric, names))
