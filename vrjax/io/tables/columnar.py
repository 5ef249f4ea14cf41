"""Parquet, HDF5 and NumPy files, as named arrays that are read a chunk at a time."""

import contextlib
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from vrjax.errors import InputError, import_extra
from vrjax.io.files import PathLike
from vrjax.io.formats import Format

ROWS_AT_ONCE = 250_000


class Arrays(NamedTuple):
    shapes: dict[str, tuple[int, ...]]
    chunks: Callable[[str], Iterator[np.ndarray]]  # of one array, along its first axis

    def whole(self, name: str) -> np.ndarray:
        parts = list(self.chunks(name))
        return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty(0)])


@contextlib.contextmanager
def opened_arrays(path: PathLike, kind: Format, group: str | None) -> Iterator[Arrays]:
    """`group` chooses a group or a table in an HDF5 file."""
    if group is not None and kind is not Format.HDF5:
        raise InputError(f"{path}: is {kind.value}, so it holds nothing named {group!r}")
    try:
        with contextlib.ExitStack() as stack:
            if kind is Format.PARQUET:
                yield _parquet(path, stack)
            elif kind is Format.HDF5:
                yield _hdf5(path, group, stack)
            else:
                yield _numpy(path, stack)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: is damaged, or holds more than arrays of numbers ({error})") from None


def _parquet(path: PathLike, stack: contextlib.ExitStack) -> Arrays:
    file = stack.enter_context(import_extra("pyarrow.parquet", "tables", "pyarrow").ParquetFile(path))

    def chunks(name: str) -> Iterator[np.ndarray]:
        return (each[0].to_numpy(zero_copy_only=False) for each in file.iter_batches(ROWS_AT_ONCE, columns=[name]))

    names = [name for name in file.schema_arrow.names if not name.startswith("__index_level")]
    return Arrays(dict.fromkeys(names, (file.metadata.num_rows,)), chunks)


def _sliced(arrays: dict[str, Any], units: dict[str, str]) -> Arrays:
    """Of arrays that stay on disk until they are sliced. Each field of a record array is an array of its own."""
    places = {
        (field or name) + units.get(name, ""): (array, field)
        for name, array in arrays.items()
        for field in array.dtype.names or [None]
    }
    if len(places) < sum(len(array.dtype.names or [None]) for array in arrays.values()):
        raise ValueError(f"several of {', '.join(arrays)} have the same columns. Choose one with FILE:NAME")

    def chunks(name: str) -> Iterator[np.ndarray]:
        array, field = places[name]
        starts = range(0, len(array), ROWS_AT_ONCE) if array.shape else [None]
        for start in starts:
            part = array[()] if start is None else array[start : start + ROWS_AT_ONCE]
            yield np.asarray(part[field] if field else part)

    return Arrays({name: array.shape for name, (array, _) in places.items()}, chunks)


def _hdf5(path: PathLike, group: str | None, stack: contextlib.ExitStack) -> Arrays:
    h5py = import_extra("h5py", "tables")
    file = stack.enter_context(h5py.File(path, "r"))
    found: dict[str, Any] = {}
    file.visititems(lambda name, each: found.update({name: each}) if isinstance(each, h5py.Dataset) else None)
    inside = {
        name: each for name, each in found.items() if group is None or f"{name}/".startswith(group.strip("/") + "/")
    }
    arrays = {name.rpartition("/")[2]: each for name, each in inside.items()}
    if "block0_values" in arrays:
        raise InputError(f"{path}: is in pandas' own layout. Save it with to_parquet")
    if not arrays or len(arrays) < len(inside):
        raise InputError(f"{path}: choose a group with FILE:NAME. It holds: {', '.join(list(found)[:20]) or 'nothing'}")
    stated = {name: each.attrs.get("unit", each.attrs.get("units")) for name, each in arrays.items()}
    return _sliced(arrays, {name: f" [{np.asarray(unit).astype(str)}]" for name, unit in stated.items() if unit})


class _Member:
    """An array in an NPZ file, which NumPy itself would read whole."""

    def __init__(self, file: Any) -> None:
        version = np.lib.format.read_magic(file)
        read_header = np.lib.format.read_array_header_1_0 if version[0] == 1 else np.lib.format.read_array_header_2_0
        self.shape, self.by_column, self.dtype = read_header(file)
        if self.dtype.hasobject:
            raise ValueError("it holds pickled objects")
        self.file = file
        self.start = file.tell()
        self.last: tuple[Any, Any] = (None, None)  # a record array's fields all ask for the same rows

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> np.ndarray:
        if len(self.shape) != 1:
            self.file.seek(self.start)
            order: Any = "F" if self.by_column else "C"
            return np.frombuffer(self.file.read(), self.dtype).reshape(self.shape, order=order)[rows]
        if rows != self.last[0]:
            self.file.seek(self.start + rows.start * self.dtype.itemsize)
            self.last = rows, np.frombuffer(self.file.read((rows.stop - rows.start) * self.dtype.itemsize), self.dtype)
        return self.last[1]


def _numpy(path: PathLike, stack: contextlib.ExitStack) -> Arrays:
    if not zipfile.is_zipfile(path):
        return _sliced({"deflection": np.load(path, mmap_mode="r")}, {})
    archive = stack.enter_context(zipfile.ZipFile(path))
    return _sliced({name[:-4]: _Member(stack.enter_context(archive.open(name))) for name in archive.namelist()}, {})
