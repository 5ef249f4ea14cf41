"""Adding a measured peak to a table that `read_measurements` reads."""

import codecs
import csv
import io
import os
import warnings
from typing import Any

import numpy as np

from vrjax.errors import DataWarning, InputError
from vrjax.io.cells import Cells
from vrjax.io.files import PathLike, atomic_write, decode, detect_encoding, read_bounded
from vrjax.io.headers import Column
from vrjax.io.measurement_tables import VOCABULARY
from vrjax.io.tables import parse_table
from vrjax.text.quantities import printable

_NEW_TABLE = (
    "crystal,particle,momentum [GeV/c],material,plane,length [mm],radius [m],angle [urad],angle_stat [urad],"
    "angle_sys [urad],sigma [urad],sigma_stat [urad],amorphous_angle [urad],amorphous_sigma [urad],"
    "amorphous_sigma_stat [urad],format\n"
)
_ASSUMED = {"particle": "proton", "material": "Si", "plane": "110"}


def append_row(path: PathLike, entry: dict[str, Any]) -> None:
    """Add a row in the table's own columns, units, signs, separator and encoding, or start a new table.

    `entry` maps a quantity to its value, and "quantity_stat" or "quantity_sys" to its errors, in base units.
    """
    content = (read_bounded(path) if os.path.exists(path) else b"") or _NEW_TABLE.encode()
    text = decode(content, path)
    table = parse_table(text, str(path), VOCABULARY)
    present = {column.quantity for column in table.columns if column.role == "value"}
    if "angle" not in present or not present & {"radius", "curvature", "bending"}:
        raise InputError(f"{path}: is not a table of radii and angles, so no row was added")
    if not present & {"radius", "curvature"} and entry.get("length") is None:
        raise InputError(f"{path}: gives bending angles, so the new row needs --length")
    for quantity, assumed in _ASSUMED.items():
        if quantity not in present and entry[quantity] != assumed:
            raise InputError(f"{path}: has no {quantity} column to hold {entry[quantity]!r}, so no row was added")
    if "momentum" in present and entry.get("momentum") is None:
        raise InputError(f"{path}: the new row needs --momentum")
    if entry.get("angle_sys") and not table.find("angle", "sys"):
        raise InputError(f"{path}: has no column for a systematic error, so no row was added")

    entry = {**entry, "format": "1", "curvature": 1 / entry["radius"]}
    entry["bending"] = (entry.get("length") or np.nan) / entry["radius"]
    if table.rows:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            angles = Cells(table, VOCABULARY).with_errors("angle")[0]
        entry["angle"] *= -1 if np.all(angles >= 0) and np.any(angles > 0) else 1

    def cell(column: Column) -> str:
        if column.quantity is None:
            return ""
        suffix = {"value": "", "error": "_stat"}.get(column.role, "_" + column.role)
        value = entry.get(column.quantity + suffix)
        if isinstance(value, str):
            # A leading apostrophe keeps a spreadsheet from running the text as a formula.
            value = printable(value).strip()
            return "'" + value if value.startswith(tuple("=+-@#%!/'")) else value
        if value is None or np.isnan(value):
            return ""
        size = abs(entry[column.quantity]) / 100 if column.unit == "%" else column.size(VOCABULARY, table.source)
        number = f"{value / size * (-1 if column.side == '-' else 1):#.7g}"
        inline = column.role == "value" and not table.find(column.quantity, "stat") + table.find(
            column.quantity, "error"
        )
        if inline and entry.get(column.quantity + "_stat"):
            number += f" ± {entry[column.quantity + '_stat'] / size:#.7g}"
        return number.replace(".", table.decimal or ".")

    cells = [cell(column) for column in table.columns]
    newline = "\r\n" if "\r\n" in text else "\n"
    line = io.StringIO()
    if table.separator.strip(" "):
        csv.writer(line, delimiter=table.separator, lineterminator=newline).writerow(cells)
    else:
        line.write("  ".join(each.replace(" ± ", "+-").replace(" ", "_") or "-" for each in cells) + newline)
    addition = ("" if text.endswith(("\n", "\r")) else newline) + line.getvalue()
    with atomic_write(path) as file:
        file.write(content + addition.encode(_without_mark(content), errors="replace"))


def _without_mark(content: bytes) -> str:
    encoding = detect_encoding(content).removesuffix("-sig")
    if encoding in ("utf-16", "utf-32"):
        return encoding + ("-le" if content.startswith(codecs.BOM_LE) else "-be")
    return encoding
