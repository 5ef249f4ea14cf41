"""Text tables as people save them: finding the separator, the header and the decimal mark."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.tables.headers import SKIPPED, Column, Names, Vocabulary, classify, is_unit, rename, with_unit
from vrjax.text.quantities import NUMBER

MOST_ROWS = 100_000
WIDE_BLANKS = "  "
BLANKS = " "
_SEPARATORS = ("\t", ";", ",", "|", WIDE_BLANKS, BLANKS)
_HEADER_WITHIN = 200  # lines
_ROWS_THAT_CONFIRM_A_HEADER = 40
BASE_UNITS = {"angle": "rad", "length": "m", "curvature": "1/m", "momentum": "eV", "energy": "eV"}
_LONGEST_LINE = 20_000
_LONGEST_NUMBER = 200  # characters, with its errors and unit
_MARK_WITHIN = 2000  # rows that are searched for the decimal mark
_FOLLOWED_BY_NUMBERS, _SAME_WIDTH = 1e6, 1e3  # each outranks any count of known columns
PLUS_MINUS = r"\s*(?:±|\+/-|\+-|\\pm)\s*"
_NUMERIC = re.compile(rf"[-+]?[.,]?\d[\d.,' ]*(?:[eEdD][-+]?\d+)?(?:{PLUS_MINUS}\S+)*%?")
# A spreadsheet's #DIV/0! or #N/A starts a broken row, not a comment.
_COMMENT = re.compile(r'\s*(#(?!DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?|NULL!)|"#[ :]|//|%|!)')
_THOUSANDS = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


class Row(NamedTuple):
    line: int
    cells: list[str]


def _expand_errors(cell: str) -> str:
    """10.4(3) is 10.4±0.3, and the labels of 10.4 ± 0.3 (stat) ± 0.5 (sys) only repeat the usual order."""
    labelled = re.fullmatch(rf"([^()]+){PLUS_MINUS}([^()]+)\(stat\.?\){PLUS_MINUS}([^()]+)\(syst?\.?\)(.*)", cell)
    if labelled:
        return "±".join(part.strip() for part in labelled.groups()[:3]) + labelled[4]
    short = re.fullmatch(r"([-+]?\d+(?:([.,])(\d+))?)((?:\s*\([\d.,]+\))+)([eE][-+]?\d+)?(\s*[^\d\s]*)", cell)
    if not short:
        return cell
    places = len(short[3] or "")
    errors = re.findall(r"[\d.,]+", short[4])
    padded = (each.zfill(places + 1) if each.isdigit() and places else "" for each in errors)
    errors = [
        f"{full[:-places]}{short[2]}{full[-places:]}" if full else each
        for each, full in zip(errors, padded, strict=True)
    ]
    return "±".join(each + (short[5] or "") for each in (short[1], *errors)) + short[6]


def _clean(cell: str) -> str:
    cell = cell.strip()
    if not cell.isascii():
        cell = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", cell))
        cell = re.sub("[−–]", "-", cell).replace("’", "'").strip()
    if "(" in cell and len(cell) < _LONGEST_NUMBER:
        cell = _expand_errors(cell)
    # Spreadsheets keep a cell as text with ="…" or a leading apostrophe.
    return cell[2:-1] if cell.startswith('="') else cell.removeprefix("'").removesuffix("'")


def split_line(line: str, separator: str) -> list[str]:
    if separator == WIDE_BLANKS:
        cells = re.split(r"\s{2,}(?![\s\[(±]|\+/?-)", re.sub(PLUS_MINUS + r"(?=[\d.])", "±", line.strip()))
    elif separator == BLANKS:
        cells = re.findall(r'"[^"]*"|[^\s\[(]*(?:\s*(?:\[[^\]]*\]|\([^)]*\)))+\S*|\S+', re.sub(PLUS_MINUS, "±", line))
    elif '"' in line:
        return [
            _clean(cell) for cell in next(csv.reader([line.rstrip("\r\n")], delimiter=separator, skipinitialspace=True))
        ]
    else:
        cells = line.split(separator)
    return [_clean(cell.strip().strip('"')) for cell in cells]


def split_cell(cell: str) -> tuple[str, str]:
    """The number in a cell such as "3.24 m", and its unit if it has one."""
    match = None if cell[-1:].isdigit() else re.fullmatch(r"(.*\d)\s*([^\d.,\s]+)", cell)
    return (match[1], match[2]) if match and is_unit(match[2]) else (cell, "")


def is_numeric(cell: str) -> bool:
    return len(cell) < _LONGEST_NUMBER and bool(_NUMERIC.fullmatch(split_cell(cell)[0]))


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def _is_filler(line: str) -> bool:
    return is_comment(line) or not any(character.isalnum() for character in line)


@dataclass
class Table:
    """Cells as text, with what is needed to read them as numbers."""

    source: str
    separator: str
    columns: list[Column]  # empty without a header
    rows: list[Row]
    preamble: list[str]
    decimal: str | None  # None if no cell shows which mark the file uses
    has_header: bool = True
    used: set[int] = field(default_factory=set)  # the columns that a reader has asked for
    overflows: tuple[int, ...] = ()  # the lines that are all stars, as Fortran writes numbers that do not fit

    def __post_init__(self) -> None:
        """Refuses a column such as 961, 1.288, 2.060, unless another cell shows that points are decimal marks."""
        if self.separator == ",":
            return
        pointed = []
        hundreds = set()
        for row in self.rows[:_MARK_WITHIN]:
            for index, cell in enumerate(row.cells):
                if _THOUSANDS["."].fullmatch(cell):
                    pointed.append((row.line, index, cell))
                elif "." in cell and is_numeric(cell):
                    return
                elif re.fullmatch(r"\d{3}", cell):
                    hundreds.add(index)
        for line, index, cell in pointed:
            if index in hundreds and "," not in cell:
                raise self._ambiguous(cell, line, f"column {index + 1}")

    def _ambiguous(self, text: str, line: int, what: str) -> InputError:
        return InputError(
            f"{self.source}, line {line}: {what} {text!r} may be thousands or a decimal. "
            "Use one decimal mark throughout, and no thousands separator"
        )

    def number(self, text: str, line: int, what: str) -> float:
        plain = re.sub(r"(?<=\d)[' ](?=\d{3})", "", text).replace("d", "e").replace("D", "e")
        grouping = "." if self.decimal == "," else ","
        if _THOUSANDS[grouping].fullmatch(plain):
            if self.decimal is None or (grouping == "." and "," not in plain):
                raise self._ambiguous(text, line, what)
            plain = plain.replace(grouping, "")
        plain = plain.replace(",", ".")
        if not re.fullmatch(NUMBER, plain) or abs(float(plain)) == float("inf"):
            raise InputError(
                f"{self.source}, line {line}: {what} {f'{text!r} is not a number' if text else 'is empty'}"
            )
        return float(plain)

    def find(self, quantity: str, role: str = "value") -> list[int]:
        return [i for i, column in enumerate(self.columns) if column.quantity == quantity and column.role == role]

    def take(self, quantity: str, role: str) -> list[int]:
        """Like `find`, and the columns then count as used."""
        self.used.update(found := self.find(quantity, role))
        return found

    def assume_base_units(self, vocabulary: Vocabulary) -> None:
        bare: list[str] = []
        for i, column in enumerate(self.columns):
            unit = (
                BASE_UNITS.get(vocabulary[column.quantity or ""].dimension) if column.quantity in vocabulary else None
            )
            if unit and not column.unit:
                self.columns[i] = column._replace(unit=unit)
                bare = [*bare, column.header]
        if bare:
            warn_of_data(f"{self.source}: {', '.join(bare)} state no unit, and are read in metres, radians and eV")

    def warn_of_overflows(self) -> None:
        if self.overflows:
            count = len(self.overflows)
            warn_of_data(f"{self.source}: {count} rows of stars are left out, from line {self.overflows[0]} on")

    def warn_of_unused(self, hint: str = "") -> None:
        width = max(len(self.columns), *(len(row.cells) for row in self.rows), 0)
        columns = self.columns + [Column("", None, "value", "", "")] * (width - len(self.columns))
        unused = [
            repr(column.header) if column.header else f"number {i + 1}"
            for i, column in enumerate(columns)
            if i not in self.used
            and column.quantity != SKIPPED
            and (column.header or any(any(row.cells[i : i + 1]) for row in self.rows))
        ]
        if unused:
            warn_of_data(
                f"{self.source}: unused column{'s' * (len(unused) > 1)} {', '.join(unused)}. "
                "To read one, name it with --columns NAME=HEADER, and to skip it, with --columns -=HEADER" + hint
            )

    def numbers(self, index: int) -> np.ndarray:
        """One column of plain numbers."""
        self.used.add(index)
        what = repr(self.columns[index].header) if self.columns[index:] else f"column {index + 1}"
        return np.array([self.number("".join(row.cells[index : index + 1]), row.line, what) for row in self.rows])

    @property
    def width(self) -> int:
        """The columns up to the last that holds anything."""
        return max((i + 1 for row in self.rows[:_HEADER_WITHIN] for i, cell in enumerate(row.cells) if cell), default=0)

    def only(self, quantity: str) -> int | None:
        found = self.take(quantity, "value")
        if len(found) > 1:
            names = " and ".join(repr(self.columns[i].header) for i in found)
            raise InputError(
                f"{self.source}: columns {names} both give the {quantity}. Skip one with --columns -=HEADER"
            )
        return found[0] if found else None


def decimal_mark(rows: list[Row]) -> str | None:
    cells = [
        split_cell(part)[0]
        for row in rows[:_MARK_WITHIN]
        for cell in row.cells
        if is_numeric(cell)
        for part in re.split(PLUS_MINUS, cell)
    ]
    for mark, other in (",.", ".,"):
        if any(cell.rfind(mark) > cell.rfind(other) and not _THOUSANDS[mark].fullmatch(cell) for cell in cells):
            return mark
    return "." if any("." in cell for cell in cells) else None


def _body(lines: list[str], start: int, separator: str) -> Iterator[Row]:
    for index in range(start, len(lines)):
        if not _is_filler(lines[index]):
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
    first = next(_body(lines[: start + _HEADER_WITHIN], start, separator), None)
    if len(headers) == 1 and not (first and len(first.cells) == 1 and is_numeric(first.cells[0])):
        return 0, [], start
    if score and first and any(is_numeric(cell) for cell in first.cells):
        score += _FOLLOWED_BY_NUMBERS + _SAME_WIDTH * (len(first.cells) == len(headers))
    return score, columns, start


def _headerless(lines: list[str]) -> tuple[str, int]:
    """The separator and first line of a table of bare numbers."""
    for index, line in enumerate(lines[:_HEADER_WITHIN]):
        for separator in ("\t", ";", "|", BLANKS, ","):
            cells = split_line(line, separator)
            if len(cells) > 1 and all(is_numeric(cell) and not cell.endswith(",") for cell in cells):
                return separator, index
    single = (i for i, line in enumerate(lines[:_HEADER_WITHIN]) if is_numeric(line.strip()) and not is_comment(line))
    return "\t", next(single, len(lines))


def _unknown_header(lines: list[str], start: int, separator: str, width: int) -> list[str]:
    """The line above bare numbers, if it could be their header."""
    cells = split_line(re.sub(r"^\s*(#:?|//|%|!) *", "", lines[start - 1]), separator) if start else []
    return cells if len(cells) == width else []


def _header_above_text(lines: list[str]) -> tuple[str, int, list[str]] | None:
    """The separator, the first row and the header, where the names are unknown and some columns hold text."""
    for index, line in enumerate(lines[:_HEADER_WITHIN]):
        for separator in ("\t", ";", ",", "|", BLANKS) if index and not is_comment(line) else ():
            cells = split_line(line, separator)
            headers = _unknown_header(lines, index, separator, len(cells))
            if sum(map(is_numeric, cells)) > 1 and headers and not any(map(is_numeric, headers)):
                return separator, index, headers
    return None


def split_lines(text: str, source: str) -> list[str]:
    lines = text.replace("\ufeff", "").splitlines()
    if len(lines) > MOST_ROWS + 1 and sum(not _is_filler(line) for line in lines[: 2 * MOST_ROWS]) > MOST_ROWS + 1:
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
    lines = split_lines(text, source)
    best = 0.0
    columns = []
    start = 0
    separator = ","
    for index in range(min(len(lines), _HEADER_WITHIN)):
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
    table = Table(source, separator, columns, rows, lines[:start], decimal_mark(rows), bool(columns))
    inner = range(start, rows[-1].line - first_line if rows else start)
    table.overflows = tuple(
        i + first_line for i in inner if "**" in lines[i] and _is_filler(lines[i]) and not is_comment(lines[i])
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
