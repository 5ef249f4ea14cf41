"""The table of `vrjax fit --maps`: one map in each row, with its crystal and its beam."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vrjax.errors import InputError
from vrjax.io.files import PathLike
from vrjax.io.measurements.angles import VOCABULARY, read_radii
from vrjax.io.measurements.beam_columns import read_setting
from vrjax.io.measurements.blocks import read_blocks
from vrjax.io.measurements.cells import Cells
from vrjax.io.tables.documents import load_document, split_name
from vrjax.io.tables.headers import Quantity
from vrjax.measured.histogram import Window
from vrjax.set_up import SetUp

_MOST_MAPS = 12
_READING = ("window", "unit", "columns", "flip", "goniometer_zero", "torsion")
_TEXTS = {
    "file": "file filename path map",
    "histogram": "histogram object tree hist",
    "flip": "flip",
    "unit": "unit",
    "columns": "columns",
    "curvature_shape": "curvatureshape shape",
}
_VOCABULARY = {name: each for name, each in VOCABULARY.items() if "angle" not in name and "sigma" not in name} | {
    **{name: Quantity("text", aliases) for name, aliases in _TEXTS.items()},
    "range": Quantity("text", "range span deflectionrange"),
    "range_low": Quantity("angle", "rangelow rangemin deflectionlow deflectionmin"),
    "range_high": Quantity("angle", "rangehigh rangemax deflectionhigh deflectionmax"),
    "goniometer_zero": Quantity("angle", "goniometerzero"),
    "torsion": Quantity("torsion", "torsion"),
}


class MapRow(NamedTuple):
    file: str
    name: str
    set_up: SetUp
    reading: dict[str, Any]  # the options of `read_map` that the row states
    span: Window | None
    curvature_shape: str | None


def read_map_table(path: PathLike, given: SetUp) -> list[MapRow]:
    """`given` supplies what the table leaves out."""
    rows = []
    for block in read_blocks(load_document(*split_name(path)), _VOCABULARY, None):
        if not block.table.find("file"):
            raise InputError(f"{path}: needs the columns 'file', 'radius [m]', 'length [mm]' and 'momentum [GeV/c]'")
        cells = Cells(block, _VOCABULARY)
        lengths = cells.setting("length", given.length)
        cells.require(~np.isnan(lengths), "the length is missing")
        setting, defaults = read_setting(cells, given)
        columns = setting | {"length": lengths, "radius": read_radii(cells, lengths, given.bending_angle)[0]}
        columns |= {name: cells.text(name) for name in (*_TEXTS, "name")} | {
            name: cells.values(name) for name in ("goniometer_zero", "torsion")
        }
        columns |= {
            name: [None if np.isnan(ends).any() else ends for ends in zip(*cells.span(name), strict=True)]
            for name in ("window", "range")
        }
        cells.require(np.array(columns["file"]) != "", "the file is empty")
        block.table.warn_of_unused()
        for values in zip(*columns.values(), strict=True):
            row: dict[str, Any] = {
                name: None if str(value) in ("", "-", "nan") else value
                for name, value in zip(columns, values, strict=True)
            }
            # A file is looked for beside the table first.
            beside = str(Path(split_name(path)[0]).parent / str(row["file"]))
            file = beside if Path(split_name(beside)[0]).exists() else str(row["file"])
            stated = {name: row[name] for name in (*setting, "radius", "length") if name not in defaults}
            reading = {name: row[name] for name in _READING} | {"name": row["histogram"]}
            reading = {name: value for name, value in reading.items() if value is not None}
            rows.append(MapRow(file, row["name"] or "", SetUp(**stated), reading, row["range"], row["curvature_shape"]))
    if len(rows) > _MOST_MAPS:
        raise InputError(f"{path}: lists {len(rows)} maps. The limit is {_MOST_MAPS}")
    return rows
