"""Where a scan's blocks go: into memory, or into a Zarr store that can be resumed and shared between hosts."""

import contextlib
import json
import math
import os
import shutil
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vrjax.errors import InputError, import_extra
from vrjax.io.files import scratch_beside
from vrjax.scanning.grid import Axis, Blocks
from vrjax.scanning.hosts import Team
from vrjax.scanning.result import ScanResult
from vrjax.scanning.tally import UNFINISHED, Tally
from vrjax.scanning.zarr_group import ZARR_FORMAT, damaged_chunks, open_group

_COMPRESSOR = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}  # its header states its size
_AXIS_CHUNK = 1 << 20
_MOST_BLOCKS = 10_000_000
_PATIENCE = 60  # seconds for a shared file system to show another host's writes


class MemoryStore:
    def __init__(self, axes: dict[str, Axis], blocks: Blocks, about: dict[str, Any]) -> None:
        self.axes = axes
        self.blocks = blocks
        self.about = about
        self.arrays = {name: np.empty(blocks.shape, about["settings"]["precision"]) for name in about["variables"]}
        self._counts = np.zeros(2, int)

    def pending(self) -> list[int]:
        """The blocks that this host has yet to do."""
        return list(range(len(self.blocks)))

    def write(self, number: int, columns: list[np.ndarray]) -> None:
        """Several threads may each write a block."""
        for array, column in zip(self.arrays.values(), columns, strict=True):
            array[self.blocks.region(number)] = column

    def count(self, number: int, counts: list[int]) -> None:
        """The block's bad points and its too thin ones. It then counts as done, so its values must be written."""
        self._counts += counts

    def _with_totals(self, totals: np.ndarray) -> dict[str, Any]:
        return self.about | dict(zip(("bad_points", "thin_points"), totals.tolist(), strict=True))

    def finish(self) -> ScanResult:
        axes = {name: axis.take(0, axis.count) for name, axis in self.axes.items()}
        return ScanResult(axes, self.arrays, self._with_totals(self._counts))


class ZarrStore(MemoryStore):
    """Hosts write different blocks to a file system that they share."""

    def __init__(self, path: Path, axes: dict[str, Axis], blocks: Blocks, about: dict[str, Any], team: Team) -> None:
        self.path = path
        self.axes = axes
        self.team = team
        if team.leads and not _is_occupied(path):
            _create(path, axes, blocks, about | {"format": ZARR_FORMAT})
        team.meet("made")
        deadline = time.monotonic() + _PATIENCE
        while not _is_occupied(path) and time.monotonic() < deadline:
            time.sleep(0.2)
        if not _is_occupied(path):
            raise InputError(f"{path}: was made by process 0, but is not here. The hosts must share its file system")
        self.group, self.about = open_group(path, "r+")
        if (made_by := self.about["version"]) != about["version"]:
            raise InputError(
                f"{path}: was made by vrjax {made_by}, whose numbers may differ from those of {about['version']}. "
                "Choose another output, or finish it with that release"
            )
        ours = json.loads(json.dumps(about["settings"]))
        theirs = self.about["settings"]
        if changed := [name for name in ours | theirs if ours.get(name) != theirs.get(name)]:
            raise InputError(
                f"{path}: was made with other settings ({', '.join(changed)}). Choose another output, or delete it"
            )
        self.arrays = {name: self.group[name].with_config({"write_empty_chunks": True}) for name in about["variables"]}
        self.blocks = Blocks(blocks.shape, tuple(self.about["block"]))
        self.tally = Tally(path, len(self.blocks))

    def pending(self) -> list[int]:
        """Those never done, and those whose files have been lost or damaged since. A finished store is read whole."""
        own = np.arange(self.team.index, len(self.blocks), self.team.count)
        done = own[self.tally.read()[own, 0] != UNFINISHED]
        damaged = {
            number
            for array in self.arrays.values()
            for number in damaged_chunks(self.path, array, done, thorough="bad_points" in self.about)
        }
        for name, axis in self.axes.items() if self.team.leads else ():
            _write_axis(self.group[name], axis, damaged_chunks(self.path, self.group[name], thorough=True))
        return sorted({*np.setdiff1d(own, done).tolist(), *damaged})

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written ({error.strerror}). The same scan will resume") from None

    def write(self, number: int, columns: list[np.ndarray]) -> None:
        with self._writing():
            super().write(number, columns)

    def count(self, number: int, counts: list[int]) -> None:
        with self._writing():
            self.tally.add(number, counts)

    def finish(self) -> ScanResult:
        self.team.meet("written")
        counts = self.tally.read()
        deadline = time.monotonic() + _PATIENCE
        while (counts == UNFINISHED).any():
            if time.monotonic() > deadline:
                raise InputError(f"{self.path}: some hosts' blocks have not appeared in it. The same scan will resume")
            time.sleep(0.5)
            counts = self.tally.read()
        about = self._with_totals(counts.sum(0))
        if self.team.leads:
            self.group.attrs["vrjax"] = json.dumps(about)
            _consolidate(self.path)
        self.team.meet("finished")
        return ScanResult.assemble(open_group(self.path, "r")[0], about, self.path)


def _consolidate(path: Path) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")  # the tally's logs
        import_extra("zarr", "zarr").consolidate_metadata(path)


def _write_axis(array: Any, axis: Axis, chunks: Iterable[int]) -> None:
    for start in (number * _AXIS_CHUNK for number in chunks):
        part = slice(start, min(start + _AXIS_CHUNK, axis.count))
        array.with_config({"write_empty_chunks": True})[part] = axis.take(start, part.stop - start)


def _is_occupied(path: Path) -> bool:
    return path.exists() and not (path.is_dir() and not any(path.iterdir()))


def _create(path: Path, axes: dict[str, Axis], blocks: Blocks, about: dict[str, Any]) -> None:
    path = path.resolve()  # a link is followed, not replaced
    with scratch_beside(path) as scratch:
        _create_through(scratch, path, axes, blocks, about)


def _create_through(scratch: Path, path: Path, axes: dict[str, Axis], blocks: Blocks, about: dict[str, Any]) -> None:
    zarr = import_extra("zarr", "zarr")
    precision = about["settings"]["precision"]
    needed = math.prod(blocks.shape) * len(about["variables"]) * np.dtype(precision).itemsize + 8 * sum(blocks.shape)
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
            return group.create_array(name, attributes=attributes, fill_value=np.nan, compressors=_COMPRESSOR, **layout)

        for name, axis in axes.items():
            array = add(name, [name], shape=(axis.count,), chunks=(min(axis.count, _AXIS_CHUNK),), dtype="float64")
            _write_axis(array, axis, range(array.nchunks))
        for name in about["variables"]:
            add(name, list(axes), shape=blocks.shape, chunks=blocks.block, dtype=precision)
        _consolidate(scratch)
        os.replace(scratch, path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None
