"""Whatever holds a table, as text: a file of any kind, an open file, a DataFrame or a dict of columns."""

import csv
import hashlib
import io
import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.files import LARGEST_TEXT, PathLike, sha256_of
from vrjax.io.formats import COLUMNAR, Format, decode, format_of, unpacked
from vrjax.io.tables.columnar import opened_arrays
from vrjax.io.tables.hepdata import is_hepdata_yaml, yaml_to_text
from vrjax.io.tables.latex import is_latex, latex_to_text
from vrjax.io.tables.sheets import sheet_rows
from vrjax.io.tables.table import MOST_ROWS, split_lines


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
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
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
    """Awkward Array keeps its mask only through its own conversion."""
    return column.to_numpy() if type(column).__module__.startswith("awkward") else column


def _from_file(path: PathLike, name: str | None) -> Document:
    kind = format_of(path)
    if kind in COLUMNAR:
        with opened_arrays(path, kind, name) as arrays:
            if any(np.prod(shape) > MOST_ROWS for shape in arrays.shapes.values()):
                raise InputError(f"{path}: too many rows. The limit is {MOST_ROWS:,}")
            columns = {name: arrays.whole(name) for name in arrays.shapes}
        return Document(load_document(columns).text, str(path), sha256_of(path))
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
    return Document(text, label, hashlib.sha256(text.encode()).hexdigest(), True)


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
