"""Parquet, HDF5 and NumPy files, as named arrays that are read a chunk at a time."""

import contextlib
import functools
import pickletools
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from vrjax.errors import InputError, import_extra
from vrjax.io.files import PathLike, detect_encoding
from vrjax.io.formats import Format
from vrjax.io.tables.headers import with_unit

ROWS_AT_ONCE = 250_000
# What NumPy, zipfile, h5py and pyarrow raise for a file with wrong bytes in it.
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    TypeError,
    RuntimeError,
    SyntaxError,
    MemoryError,
    OverflowError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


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
    except _DAMAGE as error:
        raise InputError(f"{path}: is damaged, or holds more than arrays of numbers ({error})") from None


class _Stored(NamedTuple):
    """One column, in an array that stays on disk until it is sliced."""

    array: Any
    pick: Callable[[np.ndarray], np.ndarray] = np.asarray  # the column, from some of the array's rows
    shape: tuple[int, ...] | None = None  # if it is not the array's


class _Attributes(NamedTuple):
    """What a column's metadata say of its numbers, in the conventions of NetCDF. Keys may have any letter case."""

    unit: str = ""
    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()

    @classmethod
    def of(cls, metadata: Any) -> "_Attributes":
        keys = {_text(key).lower(): key for key in metadata or {}}

        def stated(*names: str) -> list[str]:
            return [_text(metadata[keys[name]]) for name in names if name in keys]

        return cls(
            next(filter(None, stated("unit", "units")), ""),
            float(next(iter(stated("scale_factor")), 1)),
            float(next(iter(stated("add_offset")), 0)),
            tuple(float(each) for each in stated("_fillvalue", "missing_value") if each),
        )

    def header(self, name: str) -> str:
        return with_unit(name, self.unit) if self.unit not in ("", "1") else name

    def unpacked(self, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind not in "fiu" or self[1:] == _Attributes()[1:]:
            return values
        is_missing = np.isin(values, np.array(self.missing).astype(values.dtype))
        return np.where(is_missing, np.nan, values.astype(float) * self.scale + self.offset)


def _text(value: Any) -> str:
    """An attribute is text, bytes or a number, alone or in an array of one."""
    items = np.ravel(value).tolist() if isinstance(value, bytes | str | np.ndarray | np.generic | float | int) else []
    first = items[0] if items else ""
    return (first.decode(detect_encoding(first)) if isinstance(first, bytes) else str(first)).strip()


def _parquet(path: PathLike, stack: contextlib.ExitStack) -> Arrays:
    file = stack.enter_context(import_extra("pyarrow.parquet", "tables", "pyarrow").ParquetFile(path))
    fields = [each for each in file.schema_arrow if not each.name.startswith("__index_level")]
    columns = {(about := _Attributes.of(each.metadata)).header(each.name): (each.name, about) for each in fields}

    def chunks(header: str) -> Iterator[np.ndarray]:
        name, about = columns[header]
        for batch in file.iter_batches(ROWS_AT_ONCE, columns=[name]):
            yield about.unpacked(batch[0].to_numpy(zero_copy_only=False))

    return Arrays(dict.fromkeys(columns, (file.metadata.num_rows,)), chunks)


def _columns(name: str, array: Any, about: _Attributes) -> list[tuple[str, _Stored]]:
    """Each field of a record array is a column of its own."""

    def pick(field: str | None, rows: np.ndarray) -> np.ndarray:
        return about.unpacked(np.asarray(rows[field] if field else rows))

    return [
        (about.header(field or name), _Stored(array, functools.partial(pick, field)))
        for field in array.dtype.names or [None]
    ]


def _sliced(columns: list[tuple[str, _Stored]]) -> Arrays:
    places = dict(columns)
    if len(places) < len(columns):
        raise ValueError("several of its arrays have the same columns. Choose one with FILE:NAME")

    def chunks(name: str) -> Iterator[np.ndarray]:
        array, pick, _ = places[name]
        for start in range(0, len(array), ROWS_AT_ONCE) if array.shape else [None]:
            yield pick(array[()] if start is None else array[start : start + ROWS_AT_ONCE])

    return Arrays({name: each.shape or each.array.shape for name, each in places.items()}, chunks)


def _pandas_columns(arrays: dict[str, Any]) -> list[tuple[str, _Stored]]:
    """pandas keeps the columns of each type side by side in a block, and their names apart. Empty for other files."""

    def split(array: Any, field: str | None, names: list[str]) -> Iterator[tuple[str, _Stored]]:
        def pick(index: int, rows: np.ndarray) -> np.ndarray:
            return (rows[field] if field else rows).reshape(len(rows), -1)[:, index]

        return ((name, _Stored(array, functools.partial(pick, i), array.shape[:1])) for i, name in enumerate(names))

    columns: list[tuple[str, _Stored]] = []
    for name, array in arrays.items():
        if name.endswith("_values") and (items := name.replace("_values", "_items")) in arrays:
            columns += split(array, None, list(map(_text, arrays[items][()])))
        for field in array.dtype.names if "index_kind" in array.attrs else ():
            # The names are a pickle. It is only taken apart here, and never run.
            pickled = bytes(array.attrs[f"{field}_kind"]) if field != "index" else b"."
            columns += split(
                array, field, [each for _, each, _ in pickletools.genops(pickled) if isinstance(each, str)]
            )
    return columns


def _hdf5(path: PathLike, group: str | None, stack: contextlib.ExitStack) -> Arrays:
    h5py = import_extra("h5py", "tables")
    file = stack.enter_context(h5py.File(path, "r"))
    found: dict[str, Any] = {}
    file.visititems(lambda name, each: found.update({name: each}) if isinstance(each, h5py.Dataset) else None)
    inside = {
        name: each
        for name, each in found.items()
        if (group is None or f"{name}/".startswith(group.strip("/") + "/")) and "/_i_table/" not in name
    }
    arrays = {name.rpartition("/")[2]: each for name, each in inside.items()}
    if not arrays or len(arrays) < len(inside):
        raise InputError(f"{path}: choose a group with FILE:NAME. It holds: {', '.join(list(found)[:20]) or 'nothing'}")
    plain = (column for name, each in arrays.items() for column in _columns(name, each, _Attributes.of(each.attrs)))
    return _sliced(_pandas_columns(arrays) or list(plain))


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
    arrays: dict[str, Any]
    if zipfile.is_zipfile(path):
        archive = stack.enter_context(zipfile.ZipFile(path))
        arrays = {name[:-4]: _Member(stack.enter_context(archive.open(name))) for name in archive.namelist()}
    else:
        arrays = {"deflection": np.load(path, mmap_mode="r")}
    return _sliced([column for name, array in arrays.items() for column in _columns(name, array, _Attributes())])
