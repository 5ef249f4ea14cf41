"""Where a scan's blocks go: into memory, or into a Zarr store that can be resumed and shared between hosts."""

import json
import math
import os
import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np

from vrjax.errors import InputError, import_extra
from vrjax.io.files import scratch_beside
from vrjax.scanning.grid import Axis, Blocks
from vrjax.scanning.result import ScanResult
from vrjax.scanning.zarr_group import open_group

_AXIS_CHUNK = 1 << 20
_MOST_BLOCKS = 10_000_000
_PATIENCE = 600  # seconds to wait for the first host to make the store
_UNFINISHED = -1


class MemoryStore:
    def __init__(self, axes: dict[str, Axis], blocks: Blocks, about: dict[str, Any]) -> None:
        self.axes, self.blocks, self.about = axes, blocks, about
        self.arrays = {name: np.empty(blocks.shape, about["settings"]["precision"]) for name in about["variables"]}
        # For each block, its bad points and its too thin ones.
        self.tally: Any = np.full((len(blocks), 2), _UNFINISHED)

    def unfinished(self) -> np.ndarray:
        return np.flatnonzero(self.tally[:, 0] == _UNFINISHED)

    def write(self, number: int, columns: list[np.ndarray], counts: list[Any]) -> None:
        for array, column in zip(self.arrays.values(), columns, strict=True):
            array[self.blocks.region(number)] = column
        # Last, so that a block that was cut short is done again.
        self.tally[number] = np.array(counts)

    def _totals(self) -> dict[str, Any]:
        return self.about | dict(zip(("bad_points", "thin_points"), self.tally[:].sum(0).tolist(), strict=True))

    def finish(self) -> ScanResult:
        return ScanResult(
            {name: axis.take(0, axis.count) for name, axis in self.axes.items()}, self.arrays, self._totals()
        )


class ZarrStore(MemoryStore):
    """Hosts write different blocks, and learn of each other's from the shared file system."""

    def __init__(self, path: Path, axes: dict[str, Axis], blocks: Blocks, about: dict[str, Any], leads: bool) -> None:
        self.path, self.leads = path, leads
        if leads and not _is_occupied(path):
            _create(path, axes, blocks, about)
        deadline = time.monotonic() + _PATIENCE
        while not _is_occupied(path) and time.monotonic() < deadline:
            time.sleep(0.2)
        self.group, self.about = open_group(path, "r+")
        ours, theirs = json.loads(json.dumps(about["settings"])), self.about["settings"]
        if changed := [name for name in ours | theirs if ours.get(name) != theirs.get(name)]:
            raise InputError(
                f"{path}: was made with other settings ({', '.join(changed)}). Choose another output, or delete it"
            )
        settings = {"write_empty_chunks": True}
        self.arrays = {name: self.group[name].with_config(settings) for name in about["variables"]}
        self.tally = self.group["progress/tally"].with_config(settings)
        self.blocks = Blocks(blocks.shape, tuple(self.about["block"]))

    def write(self, number: int, columns: list[np.ndarray], counts: list[Any]) -> None:
        try:
            super().write(number, columns, counts)
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written ({error.strerror}). The same scan will resume") from None

    def finish(self) -> ScanResult:
        while self.unfinished().size:
            time.sleep(0.5)
        about = self._totals()
        if self.leads:
            self.group.attrs["vrjax"] = json.dumps(about)
            import_extra("zarr", "zarr").consolidate_metadata(self.path)
        return ScanResult.assemble(open_group(self.path, "r")[0], about, self.path)


def _is_occupied(path: Path) -> bool:
    return path.exists() and not (path.is_dir() and not any(path.iterdir()))


def _create(path: Path, axes: dict[str, Axis], blocks: Blocks, about: dict[str, Any]) -> None:
    zarr, precision = import_extra("zarr", "zarr"), about["settings"]["precision"]
    needed = math.prod(blocks.shape) * len(about["variables"]) * np.dtype(precision).itemsize + 8 * sum(blocks.shape)
    scratch = scratch_beside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if needed > (free := shutil.disk_usage(path.parent).free):
            raise InputError(
                f"{path}: the scan needs {needed / 1e9:,.1f} GB, and the disk has {free / 1e9:,.1f} GB free"
            )
        if len(blocks) > _MOST_BLOCKS:
            raise InputError(
                f"{path}: the scan has {len(blocks):,} chunks. The limit is {_MOST_BLOCKS:,}: use larger ones"
            )
        # Zarr's format 2 is the one whose consolidated metadata every xarray reads without a warning.
        described = {"vrjax": json.dumps(about | {"block": blocks.block})}
        group = zarr.open_group(scratch, mode="w", zarr_format=2, attributes=described)

        def add(name: str, dimensions: list[str], **layout: Any) -> Any:
            attributes = {"_ARRAY_DIMENSIONS": dimensions, "units": about["units"].get(name, "")}
            return group.create_array(name, attributes=attributes, **{"fill_value": np.nan} | layout)

        for name, axis in axes.items():
            array = add(name, [name], shape=(axis.count,), chunks=(min(axis.count, _AXIS_CHUNK),), dtype="float64")
            for start in range(0, axis.count, _AXIS_CHUNK):
                array[start : start + _AXIS_CHUNK] = axis.take(start, min(_AXIS_CHUNK, axis.count - start))
        for name in about["variables"]:
            add(name, list(axes), shape=blocks.shape, chunks=blocks.block, dtype=precision)
        add(
            "progress/tally",
            ["block", "count"],
            shape=(len(blocks), 2),
            chunks=(1, 2),
            dtype="int64",
            fill_value=_UNFINISHED,
        )
        zarr.consolidate_metadata(scratch)
        os.replace(scratch, path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
