"""Adding a measured peak to a table that `read_measurements` reads."""

import codecs
import contextlib
import csv
import io
import os
import warnings
from typing import Any

import numpy as np

from vrjax.errors import DataWarning, InputError, warn_of_data
from vrjax.io.files import PathLike, atomic_write, detect_encoding, locked, read_bounded
from vrjax.io.formats import decode
from vrjax.io.measurements.angles import OWN_HEADER, VOCABULARY, read_rows
from vrjax.io.measurements.beam_columns import DEFAULTS
from vrjax.io.tables.documents import Document
from vrjax.io.tables.headers import FRACTION, Column
from vrjax.io.tables.hepdata import is_hepdata_yaml
from vrjax.io.tables.latex import is_latex
from vrjax.io.tables.parsing import parse_table
from vrjax.matter.kinematics import KINDS
from vrjax.matter.particles import species
from vrjax.set_up import SetUp
from vrjax.text.quantities import printable

_NEW_TABLE = OWN_HEADER + ",format,window_low [urad],window_high [urad]\n"


def append_row(path: PathLike, entry: dict[str, Any]) -> None:
    """Add a row in the table's own columns, units, signs, separator and encoding, or start a new table.

    `entry` maps a quantity to its value, and "quantity_stat" or "quantity_sys" to its errors, in base units.
    """
    with locked(path):
        _append(path, entry)


def _append(path: PathLike, entry: dict[str, Any]) -> None:
    content = (read_bounded(path) if os.path.exists(path) else b"") or _NEW_TABLE.encode()
    text = decode(content, path)
    if is_latex(text) or is_hepdata_yaml(text):
        raise InputError(f"{path}: a row can be added to a plain text table only")
    table = parse_table(text, str(path), VOCABULARY)
    present = {column.quantity for column in table.columns if column.role == "value"}
    if "angle" not in present or not present & {"radius", "curvature", "bending"}:
        raise InputError(f"{path}: is not a table of radii and angles, so no row was added")
    if not present & {"radius", "curvature"} and entry.get("length") is None:
        raise InputError(f"{path}: gives bending angles, so the new row needs --length")
    if present & set(KINDS) and entry.get("momentum") is None:
        raise InputError(f"{path}: the new row needs --momentum")
    if entry.get("angle_sys") and not table.find("angle", "sys"):
        raise InputError(f"{path}: has no column for a systematic error, so no row was added")
    if lost := [
        name for name in ("momentum", "length", "sigma", "amorphous_angle") if entry.get(name) and name not in present
    ]:
        warn_of_data(f"{path}: has no column for the {' or '.join(lost)}, so the new row leaves that out")

    entry = {**entry, "format": "1", "curvature": 1 / entry["radius"], "charge": str(species(entry["particle"]).charge)}
    entry["bending"] = (entry.get("length") or np.nan) / entry["radius"]
    if entry.get("momentum"):
        entry["energy"] = np.hypot(entry["momentum"], species(entry["particle"]).mass)
        entry["kinetic_energy"] = entry["energy"] - species(entry["particle"]).mass
    if table.rows:
        rows = _rows(text, path, entry)
        if np.any(
            np.isclose(np.abs(rows["angle"]), abs(entry["angle"]), 1e-6, 0)
            & np.isclose(rows["radius"], entry["radius"])
        ):
            raise InputError(f"{path}: already has this peak, which would count twice, so no row was added")
        if np.any((rows["name"] == entry["name"]) & np.isclose(rows["radius"], entry["radius"])):
            raise InputError(
                f"{path}: already has a row {entry['name']!r} with this radius. Delete it, or give another --name"
            )
        entry["angle"] *= -1 if rows["angle"].sum() > 0 else 1

    def cell(column: Column) -> str:
        if column.quantity is None or column.quantity not in VOCABULARY:
            return ""
        suffix = {"value": "", "error": "_stat"}.get(column.role, "_" + column.role)
        value = entry.get(column.quantity + suffix)
        if isinstance(value, str):
            # A leading apostrophe keeps a spreadsheet from running the text as a formula.
            value = printable(value).strip()
            return "'" + value if value.startswith(tuple("=+-@#%!/'")) else value
        if value is None or np.isnan(value):
            return ""
        share = {"%": 0.01, FRACTION: 1.0}.get(column.unit)
        size = abs(entry[column.quantity]) * share if share else column.size(VOCABULARY, table.source)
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
    last = {name: column[-1] for name, column in _rows(text + addition, path, entry).items()}
    for name in (*DEFAULTS, "momentum"):
        if entry.get(name) and not (
            last[name] == entry[name] if name in DEFAULTS else np.isclose(last[name], entry[name], 1e-5)
        ):
            raise InputError(f"{path}: has no {name} column to hold {entry[name]!r}, so no row was added")
    with atomic_write(path) as file:
        file.write(content + addition.encode(_without_mark(content), errors="replace"))


def _rows(text: str, path: PathLike, entry: dict[str, Any]) -> dict[str, Any]:
    """The table as a fit would read it."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        with contextlib.suppress(InputError):
            return read_rows(Document(text, str(path), None), SetUp(), None, False)[0]
        return read_rows(Document(text, str(path), None), SetUp(momentum=entry.get("momentum") or 1.0), None, False)[0]


def _without_mark(content: bytes) -> str:
    encoding = detect_encoding(content).removesuffix("-sig")
    if encoding in ("utf-16", "utf-32"):
        return encoding + ("-le" if content.startswith(codecs.BOM_LE) else "-be")
    return encoding
