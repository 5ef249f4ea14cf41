"""Opening a scan's Zarr store."""

import json
from pathlib import Path
from typing import Any

from vrjax.errors import InputError, import_extra
from vrjax.io.records import check_format


def open_group(path: Path, mode: str) -> tuple[Any, dict[str, Any]]:
    zarr = import_extra("zarr", "zarr")
    try:
        group = zarr.open_group(path, mode=mode, zarr_format=2, use_consolidated=False)
        about = json.loads(group.attrs["vrjax"])
    except (OSError, ValueError, KeyError):
        raise InputError(f"{path}: is not a scan made by vrjax") from None
    check_format(about.get("format"), path)
    return group, about
