"""Whatever holds a table, as text: a file of any kind, an open file, a DataFrame or a dict of columns."""

import csv
import hashlib
import io
import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from vrjax.errors import InputError, import_extra, warn_of_data
from vrjax.io.files import LARGEST_TEXT, decode, is_spreadsheet, read_bounded
from vrjax.io.hepdata import is_hepdata_yaml, yaml_to_text
from vrjax.io.latex import is_latex, latex_to_text
from vrjax.io.tables import MOST_ROWS, split_lines


class Document(NamedTuple):
    text: str
    source: str
    sha256: str | None
    from_python: bool = False  # where a number without a unit is in base units


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def split_name(source: Any) -> tuple[Any, str | None]:
    """The file and the object in "file.root:name", or the sheet in "book.xlsx:name"."""
    if is_path(source) and not os.path.exists(source):
        path, colon, name = str(source).rpartition(":")
        if colon and os.path.isfile(path):
            return path, name
    return source, None


def rows_to_text(rows: Iterable[Iterable[Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float | np.floating):
            return "" if np.isnan(value) else repr(float(value)).removesuffix(".0")
        return "" if value is None or str(value) == "<NA>" else " ".join(str(value).split())

    output = io.StringIO()
    csv.writer(output, delimiter="\t", lineterminator="\n").writerows(map(cell, row) for row in rows)
    return output.getvalue()


def columns_of(source: Any) -> dict[str, np.ndarray] | None:
    """The columns of a dict, a DataFrame or a record array. One value stands for every row."""
    names = getattr(getattr(source, "dtype", None), "names", None) or getattr(source, "columns", None)
    if isinstance(source, Mapping):
        names = list(source)
    if names is None:
        return None
    if len(set(names)) < len(names):
        raise InputError(f"two columns have the same name: {', '.join(map(str, names))}")
    columns = {str(name): source[name] for name in names}
    if getattr(getattr(source, "index", None), "name", None):
        columns = {str(source.index.name): source.index} | columns
    try:
        return dict(zip(columns, np.broadcast_arrays(*map(np.atleast_1d, columns.values())), strict=True))
    except ValueError:
        raise InputError(f"the columns {', '.join(columns)} must have one length") from None


def load_document(source: Any, sheet: str | None = None) -> Document:
    if is_path(source):
        return _from_content(read_bounded(source), str(source), sheet)
    if hasattr(source, "read"):
        label = str(getattr(source, "name", "open file"))
        try:
            content = source.read(LARGEST_TEXT + 1)
        except (OSError, ValueError) as error:
            raise InputError(f"{label}: cannot be read ({error})") from None
        if len(content) > LARGEST_TEXT:
            raise InputError(f"{label}: too large. The limit is {LARGEST_TEXT // 10**6} MB")
        return _from_content(content.encode() if isinstance(content, str) else content, label, sheet)
    label, columns = type(source).__name__, columns_of(source)
    if columns is None:
        raise InputError(f"a table is a path, an open file, a DataFrame or a dict of columns, not a {label}")
    if any(len(column) > MOST_ROWS for column in columns.values()):
        raise InputError(f"{label}: too many rows. The limit is {MOST_ROWS:,}")
    text = rows_to_text([columns, *zip(*columns.values(), strict=True)])
    return Document(text, label, hashlib.sha256(text.encode()).hexdigest(), True)


def _from_content(content: bytes, source: str, sheet: str | None) -> Document:
    if is_spreadsheet(content):
        text = _sheet_to_text(content, source, sheet)
    elif sheet is not None:
        raise InputError(f"{source}: is not a ROOT file or a spreadsheet, so it holds nothing named {sheet!r}")
    elif is_hepdata_yaml(text := decode(content, source)):
        text = yaml_to_text(text, source)
    elif is_latex(text):
        text = latex_to_text(split_lines(text, source), source)
    return Document(text, source, hashlib.sha256(content).hexdigest())


def _sheet_to_text(content: bytes, source: str, wanted: str | None) -> str:
    calamine = import_extra("python_calamine", "sheets", "python-calamine")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {name: sheet for name in book.sheet_names if (sheet := book.get_sheet_by_name(name)).height}
    except calamine.CalamineError:
        raise InputError(f"{source}: is an archive or a damaged spreadsheet, not a table") from None
    chosen = [name for name in sheets if wanted is None or name.casefold() == wanted.casefold()]
    if not chosen:
        raise InputError(
            f"{source}: has no sheet {wanted or 'with content'!r}. It holds: {', '.join(sheets) or 'nothing'}"
        )
    if len(chosen) > 1:
        warn_of_data(
            f"{source}: sheet {chosen[0]!r} is read, and {', '.join(chosen[1:])} unused. Choose with FILE:SHEET"
        )
    if sheets[chosen[0]].height > MOST_ROWS + 1:
        raise InputError(f"{source}: too many rows. The limit is {MOST_ROWS:,}")
    return rows_to_text(sheets[chosen[0]].to_python(skip_empty_area=False))
