"""The table of `vrjax fit --maps`: one map in each row, with its crystal and its beam."""

from pathlib import Path
from typing import Any

import numpy as np

from vrjax.errors import InputError
from vrjax.io.files import PathLike
from vrjax.io.measurements.angles import VOCABULARY, read_radii
from vrjax.io.measurements.beam_columns import read_setting
from vrjax.io.measurements.blocks import read_blocks
from vrjax.io.measurements.cells import Cells
from vrjax.io.tables.documents import load_document, split_name
from vrjax.io.tables.headers import Quantity

_MOST_MAPS = 12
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


def read_map_table(path: PathLike, given: dict[str, Any]) -> list[dict[str, Any]]:
    """Each row in base units, with None for what it leaves out. `given` has the options, as for `read_rows`."""
    rows = []
    for block in read_blocks(load_document(*split_name(path)), _VOCABULARY, None):
        if not block.table.find("file"):
            raise InputError(f"{path}: needs the columns 'file', 'radius [m]', 'length [mm]' and 'momentum [GeV/c]'")
        cells = Cells(block, _VOCABULARY)
        lengths = cells.setting("length", given["length"])
        cells.require(~np.isnan(lengths), "the length is missing")
        setting, defaults = read_setting(cells, given)
        columns = setting | {"length": lengths, "radius": read_radii(cells, lengths, given["bending"])[0]}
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
            row = {
                name: None if str(value) in ("", "-", "nan") else value
                for name, value in zip(columns, values, strict=True)
            }
            # A file is looked for beside the table first.
            beside = str(Path(split_name(path)[0]).parent / str(row["file"]))
            rows.append(
                row | {"file": beside if Path(split_name(beside)[0]).exists() else row["file"], "defaults": defaults}
            )
    if len(rows) > _MOST_MAPS:
        raise InputError(f"{path}: lists {len(rows)} maps. The limit is {_MOST_MAPS}")
    return rows
