"""A table's cells, and how they become numbers."""

import csv
import re
import unicodedata
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.tables.headers import SKIPPED, Column, Vocabulary, is_unit
from vrjax.text.quantities import NUMBER

MOST_ROWS = 100_000
WIDE_BLANKS = "  "
BLANKS = " "
HEADER_WITHIN = 200  # lines
BASE_UNITS = {"angle": "rad", "length": "m", "curvature": "1/m", "momentum": "eV", "energy": "eV"}
_LONGEST_NUMBER = 200  # characters, with its errors and unit
_MARK_WITHIN = 2000  # rows that are searched for the decimal mark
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
    numbers: tuple[float | None, ...] = ()  # of a typed source: the cells that are numbers already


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


def clean_cell(cell: str) -> str:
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
            clean_cell(cell)
            for cell in next(csv.reader([line.rstrip("\r\n")], delimiter=separator, skipinitialspace=True))
        ]
    else:
        cells = line.split(separator)
    return [clean_cell(cell.strip().strip('"')) for cell in cells]


def split_cell(cell: str) -> tuple[str, str]:
    """The number in a cell such as "3.24 m", and its unit if it has one."""
    match = None if cell[-1:].isdigit() else re.fullmatch(r"(.*\d)\s*([^\d.,\s]+)", cell)
    return (match[1], match[2]) if match and is_unit(match[2]) else (cell, "")


def is_numeric(cell: str) -> bool:
    return len(cell) < _LONGEST_NUMBER and bool(_NUMERIC.fullmatch(split_cell(cell)[0]))


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def is_filler(line: str) -> bool:
    return is_comment(line) or not any(character.isalnum() for character in line)


@dataclass
class Table:
    """Cells as text, with what is needed to read them as numbers."""

    source: str
    separator: str  # empty for a typed source
    columns: list[Column]  # empty without a header
    rows: list[Row]
    preamble: list[str]
    decimal: str | None  # None if no cell shows which mark the file uses
    has_header: bool = True
    used: set[int] = field(default_factory=set)  # the columns that a reader has asked for
    overflows: tuple[int, ...] = ()  # the lines that are all stars, as Fortran writes numbers that do not fit

    def __post_init__(self) -> None:
        """Refuses a column such as 961, 1.288, 2.060, unless another cell shows that points are decimal marks."""
        if self.separator in (",", ""):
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

    def number_in(self, row: Row, index: int, text: str, what: str) -> float:
        """The number in a cell, of which `text` is the part without its unit or its error."""
        typed = row.numbers[index] if index < len(row.numbers) else None
        return self.number(text, row.line, what) if typed is None or not np.isfinite(typed) else typed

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
        return np.array([self.number_in(row, index, "".join(row.cells[index : index + 1]), what) for row in self.rows])

    @property
    def width(self) -> int:
        """The columns up to the last that holds anything."""
        return max((i + 1 for row in self.rows[:HEADER_WITHIN] for i, cell in enumerate(row.cells) if cell), default=0)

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
