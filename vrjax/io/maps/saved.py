"""A map in an NPZ file, as `vrjax measure` saves it. Any file of arrays with the same names is read likewise."""

import json
from typing import Any

import numpy as np

from vrjax.errors import InputError
from vrjax.io.files import PathLike, atomic_write, plain
from vrjax.io.reading import Binned, Reading
from vrjax.io.records import FORMAT, check_format
from vrjax.io.tables.columnar import Arrays
from vrjax.measured.map import MeasuredMap

_MOST_BINS = 20_000_000


def save_map(data: MeasuredMap, path: PathLike) -> None:
    arrays = {name: getattr(data, name) for name in ("incidence_edges", "deflection_edges", "counts", "variances")}
    about = {"setting": data.setting, "has_errors": data.has_errors, "source": data.source, "selection": data.selection}
    arrays |= {"format": FORMAT, "unit": "rad", "about": json.dumps(plain(about))}
    with atomic_write(path) as file:
        np.savez_compressed(file, **{name: values for name, values in arrays.items() if values is not None})


def holds_histogram(arrays: Arrays) -> bool:
    return "counts" in arrays.shapes and any("edges" in name for name in arrays.shapes)


def saved_about(arrays: Arrays) -> dict[str, Any]:
    return json.loads(str(arrays.whole("about"))) if "about" in arrays.shapes else {}


def saved_bins(arrays: Arrays, reading: Reading) -> tuple[Binned, dict[str, Any]]:
    """The bins, and the setting that was saved with them."""
    source = reading.source
    if "format" in arrays.shapes:
        check_format(arrays.whole("format"), source)
    if np.prod(arrays.shapes["counts"]) > _MOST_BINS:
        raise InputError(f"{source}: too many bins. The limit is {_MOST_BINS:,}")
    edges = [name for name in arrays.shapes if "edges" in name]
    edges.sort(key=lambda name: not name.startswith(("incidence", "x")))
    axes = [arrays.whole(name).astype(float) for name in edges]
    counts = arrays.whole("counts").astype(float)
    if [axis.shape for axis in axes] != [(size + 1,) for size in counts.shape]:
        raise InputError(f"{source}: {' and '.join(edges)} must be one longer than the counts along each axis")
    in_radians = "unit" in arrays.shapes and str(arrays.whole("unit")) == "rad"
    reading.check_unit_is_needed([1.0 if in_radians else None])
    axes = [axis if in_radians else axis * reading.unit_of_bare(axis, True) for axis in axes]
    about = saved_about(arrays)
    variances = arrays.whole("variances") if "variances" in arrays.shapes and about.get("has_errors", True) else None
    return Binned(axes, counts, variances), {"setting": about.get("setting")}
