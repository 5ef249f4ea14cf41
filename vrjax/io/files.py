"""Opening input with clear errors, and writing output atomically."""

import codecs
import contextlib
import glob
import hashlib
import io
import json
import math
import os
import shutil
import sys
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from vrjax.errors import InputError
from vrjax.interrupts import on_interrupt

PathLike = str | os.PathLike[str]
LARGEST_TEXT = 10_000_000  # bytes
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def open_input(path: PathLike) -> io.BufferedReader:
    try:
        return open(path, "rb")
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None


def read_start(path: PathLike, size: int) -> bytes:
    with open_input(path) as file:
        return file.read(size)


def read_bounded(path: PathLike, limit: int = LARGEST_TEXT) -> bytes:
    content = read_start(path, limit + 1)
    if len(content) > limit:
        raise InputError(f"{path}: too large. The limit for this kind of file is {limit // 10**6} MB")
    return content


def detect_encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even = start[:2000:2].count(0)
    odd = start[1:2000:2].count(0)
    if max(even, odd) > min(len(start), 2000) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        # Only µ, ± and Å carry meaning, and the legacy code pages put them in few places.
        if b"\xe6rad" in start or b" \xf1 " in start:
            return "cp850"
        if b"\x83\xca" in start:
            return "shift_jis"
        return "mac_roman" if b"[\x81]" in start else "cp1252"
    return "utf-8"


def sha256_of(path: PathLike) -> str:
    with open_input(path) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def files_named(path: PathLike) -> list[PathLike]:
    """The files of one run, from "a.csv+b.csv" or "run_*.csv". A name that exists is itself."""
    if os.path.exists(path):
        return [path]
    parts = str(path).split("+")
    if len(parts) > 1 and all(os.path.exists(each) or os.path.isfile(each.rpartition(":")[0]) for each in parts):
        return list(parts)
    return [*sorted(glob.glob(str(path)))] or [path]


@contextlib.contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Keeps other processes that ask for the same lock waiting. A file that is missing is empty meanwhile."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    target = Path(path).resolve()
    while True:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            was_there = target.exists()
            file = open(target, "ab")  # noqa: SIM115
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error.strerror})") from None
        with file:
            fcntl.flock(file, fcntl.LOCK_EX)
            # Whoever held the lock may have put another file in its place.
            if target.exists() and os.path.samestat(os.fstat(file.fileno()), target.stat()):
                try:
                    yield
                finally:
                    if not was_there and target.stat().st_size == 0:
                        target.unlink()
                return


def protect_inputs(outputs: Iterable[PathLike], inputs: Iterable[PathLike | None]) -> None:
    parts = [each for path in inputs if path is not None for each in (path, *files_named(path))]
    inputs = [each for path in parts for each in (path, str(path).rpartition(":")[0])]  # FILE:NAME
    existing = [path for path in inputs if path is not None and os.path.exists(path)]
    for output in outputs:
        if os.path.exists(output) and any(os.path.samefile(output, path) for path in existing):
            raise InputError(f"{output}: is an input, and would be overwritten. Choose another output")


@contextlib.contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """A name for a file or a folder, which is removed unless it has been renamed."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")

    def remove() -> None:
        shutil.rmtree(scratch, ignore_errors=True)
        with contextlib.suppress(OSError):
            scratch.unlink()

    try:
        with on_interrupt(remove):
            yield scratch
    finally:
        remove()


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole."""
    target = Path(path).resolve()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with scratch_beside(target) as scratch:
            with open(scratch, "xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                scratch.chmod(target.stat().st_mode)
            os.replace(scratch, target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None


def plain(value: Any) -> Any:
    """Arrays as lists and what is not finite as None, so that the JSON is standard."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "__array__"):
        return plain(np.asarray(value).tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(record: dict[str, Any]) -> str:
    return json.dumps(plain(record), indent=2, allow_nan=False)


def write_columns(path: PathLike, title: str, columns: dict[str, Any], style: str = "%s") -> None:
    """A CSV file of numbers under one comment line."""
    with atomic_write(path) as file:
        file.write(f"# {title}\n{','.join(columns)}\n".encode())
        np.savetxt(file, np.column_stack(list(columns.values())), style, ",")


def write_bytes(path: PathLike, content: bytes) -> None:
    with atomic_write(path) as file:
        file.write(content)


def write_json(path: PathLike, record: dict[str, Any]) -> None:
    write_bytes(path, to_json(record).encode() + b"\n")
