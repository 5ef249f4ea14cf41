"""Whatever holds a table: a file of any kind, an open file, a DataFrame or a dict of columns."""

import csv
import hashlib
import io
import itertools
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.files import LARGEST_TEXT, PathLike, sha256_of
from vrjax.io.formats import COLUMNAR, Format, decode, format_of, unpacked
from vrjax.io.tables.columnar import opened_arrays
from vrjax.io.tables.headers import Names, Vocabulary, classify, rename
from vrjax.io.tables.hepdata import is_hepdata_yaml, yaml_to_text
from vrjax.io.tables.latex import is_latex, latex_to_text
from vrjax.io.tables.parsing import parse_table, split_lines
from vrjax.io.tables.sheets import sheet_rows
from vrjax.io.tables.table import MOST_ROWS, Row, Table, clean_cell, decimal_mark, is_numeric


class Document(NamedTuple):
    text: str
    source: str
    sha256: str | None
    from_python: bool = False  # where a number without a unit is in base units
    columns: dict[str, np.ndarray] | None = None  # of a typed source, whose numbers are never read from `text`

    def table(self, vocabulary: Vocabulary, names: Names | None = None) -> Table:
        if self.columns is None:
            return parse_table(self.text, self.source, vocabulary, names)
        has_header = not all(map(is_numeric, self.columns))
        headers = [name * has_header for name in self.columns]
        headers = headers if names is None else rename(headers, names, vocabulary, self.source)
        numbers = [
            each.astype(float).tolist() if _holds_numbers(each) else [None] * len(each)
            for each in self.columns.values()
        ]
        cells = ([clean_cell(_cell(value)) for value in row] for row in zip(*self.columns.values(), strict=True))
        rows = [Row(*row) for row in zip(itertools.count(2), cells, zip(*numbers, strict=True)) if any(row[1])]
        texts = [Row(row.line, [a for a, b in zip(*row[1:], strict=True) if b is None]) for row in rows]
        columns = classify(headers, vocabulary) if any(headers) else []
        return Table(self.source, "", columns, rows, [], decimal_mark(texts), has_header)


def _holds_numbers(column: np.ndarray) -> bool:
    return column.ndim == 1 and column.dtype.kind in "fiub"


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def split_name(source: Any) -> tuple[Any, str | None]:
    """The file and the object in "file.root:name", or the sheet in "book.xlsx:name"."""
    if is_path(source) and not os.path.exists(source):
        path, colon, name = str(source).rpartition(":")
        if colon and os.path.isfile(path):
            return path, name
    return source, None


def _cell(value: Any) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float | np.floating):
        text = "" if np.isnan(value) else repr(float(value)).removesuffix(".0")
        return text + "0" * bool(re.search(r"\.\d{3}$", text))  # so that 3.245 cannot pass for thousands
    return "" if value is None or str(value) == "<NA>" else " ".join(str(value).split())


def rows_to_text(rows: Iterable[Iterable[Any]]) -> str:
    output = io.StringIO()
    csv.writer(output, delimiter="\t", lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return output.getvalue()


def columns_of(source: Any) -> dict[str, np.ndarray] | None:
    """The columns of a dict, a DataFrame or a record array. One value stands for every row."""
    names = getattr(getattr(source, "dtype", None), "names", None) or getattr(source, "column_names", None)
    names = getattr(source, "columns", None) if names is None else names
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
        arrays = [np.ma.atleast_1d(_as_numpy(each)) for each in columns.values()]
        values = np.broadcast_arrays(*(each.data for each in arrays))
    except ValueError:
        raise InputError(f"the columns {', '.join(columns)} must have one length") from None
    masks = [np.broadcast_to(each.mask, values[0].shape) for each in arrays if np.ma.is_masked(each)]
    if masks:
        masked = np.logical_or.reduce(masks)
        warn_of_data(f"{type(source).__name__}: {masked.sum():,} masked rows are left out")
        values = tuple(each[~masked] for each in values)
    return dict(zip(columns, values, strict=True))


def _as_numpy(column: Any) -> Any:
    """Awkward Array keeps its mask only through its own conversion. In a DataFrame, a missing number is NaN."""
    library = type(column).__module__.partition(".")[0]
    if library == "awkward":
        return column.to_numpy()
    if library == "pandas" and column.dtype.kind in "fiub" and not isinstance(column.dtype, np.dtype):
        return column.to_numpy(float, na_value=np.nan)
    return np.asarray(column) if library in ("pandas", "polars", "pyarrow") else column


def _from_file(path: PathLike, name: str | None) -> Document:
    kind = format_of(path)
    if kind in COLUMNAR:
        with opened_arrays(path, kind, name) as arrays:
            if any(np.prod(shape) > MOST_ROWS for shape in arrays.shapes.values()):
                raise InputError(f"{path}: too many rows. The limit is {MOST_ROWS:,}")
            columns = {name: arrays.whole(name) for name in arrays.shapes}
        return load_document(columns)._replace(source=str(path), sha256=sha256_of(path), from_python=False)
    with unpacked(path) as (stream, _):
        content = stream.read(LARGEST_TEXT + 1)
    if len(content) > LARGEST_TEXT:
        raise InputError(f"{path}: too large. The limit for this kind of file is {LARGEST_TEXT // 10**6} MB")
    return _from_content(content, str(path), name)._replace(sha256=sha256_of(path))


def load_document(source: Any, sheet: str | None = None) -> Document:
    if is_path(source):
        return _from_file(source, sheet)
    if hasattr(source, "read"):
        label = str(getattr(source, "name", "open file"))
        try:
            content = source.read(LARGEST_TEXT + 1)
        except (OSError, ValueError) as error:
            raise InputError(f"{label}: cannot be read ({error})") from None
        if len(content) > LARGEST_TEXT:
            raise InputError(f"{label}: too large. The limit is {LARGEST_TEXT // 10**6} MB")
        return _from_content(content.encode() if isinstance(content, str) else content, label, sheet)
    label = type(source).__name__
    columns = columns_of(source)
    if columns is None:
        raise InputError(f"a table is a path, an open file, a DataFrame or a dict of columns, not a {label}")
    if any(len(column) > MOST_ROWS for column in columns.values()):
        raise InputError(f"{label}: too many rows. The limit is {MOST_ROWS:,}")
    text = rows_to_text([columns, *zip(*columns.values(), strict=True)])
    typed = columns if any(map(_holds_numbers, columns.values())) else None
    return Document(text, label, hashlib.sha256(text.encode()).hexdigest(), True, typed)


def _from_content(content: bytes, source: str, sheet: str | None) -> Document:
    if format_of(content) is Format.SPREADSHEET:
        text = rows_to_text(sheet_rows(content, source, sheet))
    elif sheet is not None:
        raise InputError(f"{source}: is not a ROOT file or a spreadsheet, so it holds nothing named {sheet!r}")
    elif is_hepdata_yaml(text := decode(content, source)):
        text = yaml_to_text(text, source)
    elif is_latex(text):
        text = latex_to_text(split_lines(text, source), source)
    return Document(text, source, hashlib.sha256(content).hexdigest())
