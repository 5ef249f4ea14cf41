"""A spreadsheet's cells as its reader sees them: with percentages, merged cells and errors."""

import io
import re
import warnings
import zipfile
from typing import Any

from vrjax.errors import InputError, import_extra, warn_of_data
from vrjax.io.tables.table import MOST_ROWS

# What the values of an OpenDocument sheet do not show, and the mark that it leaves in the file.
_UNSEEN = {
    "percentages": rb'value-type="percentage"',
    "errors": rb'value-type="error"|<text:p>#(?:REF!|N/A|DIV/0!|VALUE!|NUM!|NAME\?)',
    "merged rows": rb'number-rows-spanned="(?!1")',
    "hidden rows or columns": rb'visibility="(?:collapse|filter)"',
}


def sheet_rows(content: bytes, source: str, wanted: str | None) -> list[list[Any]]:
    """Of the named sheet, or of the first visible one that has content."""
    calamine = import_extra("python_calamine", "sheets", "python-calamine")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {name: sheet for name in book.sheet_names if (sheet := book.get_sheet_by_name(name)).height}
    except calamine.CalamineError:
        raise InputError(f"{source}: is an archive or a damaged spreadsheet, not a table") from None
    hidden = {each.name for each in book.sheets_metadata if each.visible != calamine.SheetVisibleEnum.Visible}
    name = _choose(list(sheets), hidden, wanted, source)
    if sheets[name].height > MOST_ROWS + 1:
        raise InputError(f"{source}: too many rows. The limit is {MOST_ROWS:,}")
    rows = sheets[name].to_python(skip_empty_area=False)
    parts = zipfile.ZipFile(io.BytesIO(content)) if zipfile.is_zipfile(io.BytesIO(content)) else None
    if parts and "xl/workbook.xml" in parts.namelist():
        _apply_formats(rows, content, name, source)
    elif parts and "content.xml" in parts.namelist():
        markup = parts.read("content.xml")
        if unseen := [what for what, mark in _UNSEEN.items() if re.search(mark, markup)]:
            raise InputError(f"{source}: has {' and '.join(unseen)}, which are read only in .xlsx. Save it as that")
    else:
        warn_of_data(f"{source}: {', '.join(_UNSEEN)} cannot be seen in this format. If it has any, save it as .xlsx")
    return rows


def _choose(names: list[str], hidden: set[str], wanted: str | None, source: str) -> str:
    chosen = [name for name in names if wanted is None or name.casefold() == wanted.casefold()]
    if not chosen:
        raise InputError(
            f"{source}: has no sheet {wanted or 'with content'!r}. It holds: {', '.join(names) or 'nothing'}"
        )
    first, *others = sorted(chosen, key=hidden.__contains__)
    if others:
        unused = ", ".join(name + " (hidden)" * (name in hidden) for name in others)
        warn_of_data(f"{source}: sheet {first!r} is read, and {unused} unused. Choose with FILE:SHEET")
    return first


def _apply_formats(rows: list[list[Any]], content: bytes, name: str, source: str) -> None:
    """A broken cell becomes words that name it, so that it is refused where it is used, and only there."""
    openpyxl = import_extra("openpyxl", "sheets")
    with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it does not know
        stored = openpyxl.load_workbook(io.BytesIO(content), data_only=True)[name]
        typed = openpyxl.load_workbook(io.BytesIO(content))[name]
    width = min(stored.max_column, len(rows[0]) + 100)  # formatting alone can stretch a sheet to its limit
    for row, cells in zip(rows, stored.iter_rows(max_row=len(rows), max_col=width), strict=True):
        row.extend([""] * (width - len(row)))
        for index, cell in enumerate(cells):
            if cell.data_type == "e":
                row[index] = f"error {cell.value} in cell {cell.coordinate}"
            elif cell.value is None and cell.data_type == "n" and typed[cell.coordinate].data_type == "f":
                row[index] = f"formula without a stored value in cell {cell.coordinate}"
            elif isinstance(cell.value, int | float) and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
                row[index] = f"{100 * cell.value:.12g}%"
    for merged in stored.merged_cells.ranges:
        for row in rows[merged.min_row : merged.max_row] if merged.min_col <= width else ():
            row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    hidden = [f"row {number}" for number, each in stored.row_dimensions.items() if each.hidden and number <= len(rows)]
    hidden += [f"column {letter}" for letter, each in stored.column_dimensions.items() if each.hidden]
    if hidden:
        listed = ", ".join(hidden[:10]) + f" and {len(hidden) - 10} more" * (len(hidden) > 10)
        warn_of_data(f"{source}: what is hidden is read too: {listed}. Delete what should not count")
