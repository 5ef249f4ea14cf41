"""Opening a scan's Zarr store, and finding the damage in it."""

import json
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from vrjax.errors import InputError, import_extra
from vrjax.io.records import check_format

ZARR_FORMAT = 2  # of vrjax: format 1 kept its tally as an array
_BLOSC_HEADER = 16  # bytes, of which the last four are the size of the whole chunk


def open_group(path: Path, mode: str) -> tuple[Any, dict[str, Any]]:
    zarr = import_extra("zarr", "zarr")
    try:
        group = zarr.open_group(path, mode=mode, zarr_format=2, use_consolidated=False)
        about = json.loads(group.attrs["vrjax"])
    except (OSError, ValueError, KeyError):
        raise InputError(f"{path}: is not a scan made by vrjax") from None
    check_format(about.get("format"), path, ZARR_FORMAT)
    for name in (*about["axes"], *about["variables"]):
        try:
            group[name]
        except (OSError, ValueError, KeyError):
            raise InputError(
                f"{path}: is damaged: the array {name} has lost its description. Delete the store and scan again"
            ) from None
    return group, about


def _is_whole(file: str, codecs: Any, size: int, thorough: bool) -> bool:
    try:
        with open(file, "rb", buffering=0) as opened:
            content = opened.read(_BLOSC_HEADER)
            if [codec.codec_id for codec in codecs] == ["blosc"]:
                if (
                    len(content) < _BLOSC_HEADER
                    or int.from_bytes(content[-4:], "little") != os.fstat(opened.fileno()).st_size
                ):
                    return False
                if not thorough:
                    return True
            content += opened.read()
        for codec in codecs:
            content = codec.decode(content)
        return len(content) == size
    except (OSError, RuntimeError, ValueError, SystemError):
        return False


def damaged_chunks(
    path: Path, array: Any, numbers: Iterable[int] | None = None, *, thorough: bool = False
) -> dict[int, str]:
    """The files that are lost or cut short, by the chunk's number. Unless `thorough`, it reads only their headers."""
    counts = array.cdata_shape
    numbers = np.arange(math.prod(counts)) if numbers is None else np.fromiter(numbers, int)
    keys = (".".join(map(str, corner)) for corner in np.transpose(np.unravel_index(numbers, counts)).tolist())
    codecs = array.compressors
    size = math.prod(array.chunks) * array.dtype.itemsize
    return {
        number: f"{array.path}/{key}"
        for number, key in zip(numbers.tolist(), keys, strict=True)
        if not _is_whole(f"{path}/{array.path}/{key}", codecs, size, thorough)
    }


def require_whole(path: Path, group: Any, about: dict[str, Any]) -> None:
    damaged = [
        file for name in (*about["axes"], *about["variables"]) for file in damaged_chunks(path, group[name]).values()
    ]
    if damaged:
        listed = ", ".join(damaged[:5]) + f" and {len(damaged) - 5:,} more" * (len(damaged) > 5)
        raise InputError(
            f"{path}: is damaged. These chunks are lost or cut short: {listed}. Run the scan again to redo them"
        )
