"""The one place that decides a file's format. It goes by the first bytes, since names often lie."""

import bz2
import contextlib
import enum
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

from vrjax.errors import InputError
from vrjax.io.files import PathLike, detect_encoding, open_input

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ\0": lzma.open}
_COMPRESSIONS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 9)}


class Format(enum.Enum):
    TEXT = "a text file"
    COMPRESSED = "a compressed file"
    ROOT = "a ROOT file"
    SPREADSHEET = "a spreadsheet or an archive"
    PARQUET = "a Parquet file"
    HDF5 = "an HDF5 file"
    NUMPY = "a NumPy file"


_HDF5 = b"\x89HDF\r\n\x1a\n"
_USER_BLOCKS = [
    512 << power for power in range(12)
]  # HDF5 may start after a block of one of these sizes, as MATLAB's does
COLUMNAR = (Format.PARQUET, Format.HDF5, Format.NUMPY)
_SIGNATURES = {
    b"root\0": Format.ROOT,
    b"\xd0\xcf\x11\xe0": Format.SPREADSHEET,
    b"PAR1\x15": Format.PARQUET,
    b"\x89HDF": Format.HDF5,
    b"\x93NUMPY": Format.NUMPY,
    **dict.fromkeys(_COMPRESSIONS, Format.COMPRESSED),
}


def format_of(source: PathLike | bytes) -> Format:
    """Of a file, or of its content."""
    with io.BytesIO(source) if isinstance(source, bytes) else open_input(source) as file:
        start = file.read(64)
        if start.startswith(b"PK\x03\x04"):
            with contextlib.suppress(zipfile.BadZipFile, OSError):
                if all(name.endswith(".npy") for name in zipfile.ZipFile(file).namelist()):
                    return Format.NUMPY
            return Format.SPREADSHEET
        for offset in _USER_BLOCKS if file.seekable() else ():
            file.seek(offset)
            if file.read(len(_HDF5)) == _HDF5:
                return Format.HDF5
    return next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), Format.TEXT)


@contextlib.contextmanager
def unpacked(path: PathLike) -> Iterator[tuple[Any, Any]]:
    """A stream of the content, decompressed if need be, and the file itself, whose position shows the progress."""
    with open_input(path) as file:
        start = file.peek(8)
        unpack = next((each for signature, each in _COMPRESSIONS.items() if start.startswith(signature)), None)
        try:
            yield unpack(file) if unpack else file, file
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"{path}: is damaged or truncated ({error})") from None


def decode(content: bytes, path: PathLike) -> str:
    """Text in any usual encoding."""
    kind = format_of(content)
    if kind is not Format.TEXT:
        advice = "`vrjax peak` reads those" if kind is Format.ROOT else "Save the table as CSV"
        raise InputError(f"{path}: is {kind.value}, not {'a text table' if kind is Format.ROOT else 'text'}. {advice}")
    text = content.decode(detect_encoding(content), errors="replace").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    if not text.strip():
        raise InputError(f"{path}: is empty")
    return text
