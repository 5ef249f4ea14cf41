"""Text tables as people save them: finding the separator, the header and the decimal mark."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from vrjax.errors import InputError
from vrjax.io.headers import Column, Vocabulary, classify, is_unit, with_unit
from vrjax.text.quantities import NUMBER

MOST_ROWS = 100_000
WIDE_BLANKS, BLANKS = "  ", " "
_SEPARATORS = ("\t", ";", ",", "|", WIDE_BLANKS, BLANKS)
_HEADER_WITHIN = 200  # lines
_LONGEST_LINE = 20_000
_FOLLOWED_BY_NUMBERS = 1e6  # outranks any count of known columns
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


def _clean(cell: str) -> str:
    cell = cell.strip()
    if not cell.isascii():
        cell = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", cell))
        cell = re.sub("[−–]", "-", cell).replace("’", "'").strip()
    # Spreadsheets keep a cell as text with ="…" or a leading apostrophe.
    return cell[2:-1] if cell.startswith('="') else cell.removeprefix("'").removesuffix("'")


def split_line(line: str, separator: str) -> list[str]:
    if separator == WIDE_BLANKS:
        cells = re.split(r"\s{2,}(?![\s\[(±]|\+/?-)", re.sub(PLUS_MINUS + r"(?=[\d.])", "±", line.strip()))
    elif separator == BLANKS:
        cells = re.findall(r'"[^"]*"|[^\s\[(]*(?:\s*(?:\[[^\]]*\]|\([^)]*\)))+\S*|\S+', re.sub(PLUS_MINUS, "±", line))
    elif '"' in line:
        return [_clean(cell) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    else:
        cells = line.split(separator)
    return [_clean(cell.strip().strip('"')) for cell in cells]


def split_cell(cell: str) -> tuple[str, str]:
    """The number in a cell such as "3.24 m", and its unit if it has one."""
    match = None if cell[-1:].isdigit() else re.fullmatch(r"(.*\d)\s*([^\d.,\s]+)", cell)
    return (match[1], match[2]) if match and is_unit(match[2]) else (cell, "")


def is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(split_cell(cell)[0]))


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

    def number(self, text: str, line: int, what: str) -> float:
        plain = re.sub(r"(?<=\d)[' ](?=\d{3})", "", text).replace("d", "e").replace("D", "e")
        grouping = "." if self.decimal == "," else ","
        if _THOUSANDS[grouping].fullmatch(plain):
            if self.decimal is None or (grouping == "." and "," not in plain):
                raise InputError(
                    f"{self.source}, line {line}: {what} {text!r} may be thousands or a decimal. "
                    "Use one decimal mark throughout, and no thousands separator"
                )
            plain = plain.replace(grouping, "")
        plain = plain.replace(",", ".")
        if not re.fullmatch(NUMBER, plain) or abs(float(plain)) == float("inf"):
            raise InputError(
                f"{self.source}, line {line}: {what} {f'{text!r} is not a number' if text else 'is empty'}"
            )
        return float(plain)

    def find(self, quantity: str, role: str = "value") -> list[int]:
        return [i for i, column in enumerate(self.columns) if column.quantity == quantity and column.role == role]

    def narrowed(self, indices: list[Any]) -> "Table":
        """With these columns alone."""
        rows = [Row(row.line, [cell for i in indices for cell in row.cells[i : i + 1]]) for row in self.rows]
        return replace(self, columns=[self.columns[i] for i in indices], rows=rows)

    def only(self, quantity: str) -> int | None:
        found = self.find(quantity)
        if len(found) > 1:
            names = " and ".join(repr(self.columns[i].header) for i in found)
            raise InputError(f"{self.source}: columns {names} both give the {quantity}. Rename one")
        return found[0] if found else None


def _decimal_mark(rows: list[Row]) -> str | None:
    cells = [
        split_cell(part)[0]
        for row in rows[:2000]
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
    if len(headers) < 2 or any(is_numeric(cell) for cell in headers):
        return 0, [], start
    units = split_line(lines[start].lstrip("# "), separator) if start < len(lines) else []
    if _is_units_row(units) and len(units) <= len(headers):
        units += [""] * (len(headers) - len(units))
        headers = [with_unit(h, u.strip("[]() ")) if is_unit(u) else h for h, u in zip(headers, units, strict=True)]
        start += 1
    columns = classify(headers, vocabulary)
    score = float(sum((column.quantity is not None) + is_unit(column.unit) for column in columns))
    first = next(_body(lines[: start + _HEADER_WITHIN], start, separator), None)
    if score and first and any(is_numeric(cell) for cell in first.cells):
        score += _FOLLOWED_BY_NUMBERS + 0.5 * (len(first.cells) == len(headers))
    return score, columns, start


def _headerless(lines: list[str]) -> tuple[str, int]:
    """The separator and first line of a table of bare numbers."""
    for index, line in enumerate(lines[:_HEADER_WITHIN]):
        for separator in ("\t", ";", "|", BLANKS, ","):
            cells = split_line(line, separator)
            if len(cells) > 1 and all(is_numeric(cell) and not cell.endswith(",") for cell in cells):
                return separator, index
    return ",", len(lines)


def parse_table(text: str, source: str, vocabulary: Vocabulary) -> Table:
    """The header is the line that names the most known columns. Titles, comments and rules are passed over."""
    lines = text.replace("\ufeff", "").splitlines()
    if len(lines) > MOST_ROWS + _HEADER_WITHIN:
        raise InputError(f"{source}: too many rows. The limit is {MOST_ROWS:,}")
    if max(map(len, lines), default=0) > _LONGEST_LINE:
        raise InputError(f"{source}: has a line of more than {_LONGEST_LINE:,} characters, so it is not a table")
    best, columns, start, separator = 0.0, [], 0, ","
    for index in range(min(len(lines), _HEADER_WITHIN)):
        for candidate in _SEPARATORS:
            if candidate.strip(" ") in lines[index]:
                score, found, after = _try_header(lines, index, candidate, vocabulary)
                if score > best:
                    best, columns, start, separator = score, found, after, candidate
    bare_separator, bare_start = _headerless(lines)
    if best < _FOLLOWED_BY_NUMBERS and bare_start < len(lines):
        columns, separator, start = [], bare_separator, bare_start
    rows = list(_body(lines, start, separator))
    return Table(source, separator, columns, rows, lines[:start], _decimal_mark(rows))
