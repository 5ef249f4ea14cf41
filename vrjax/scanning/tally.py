"""Which blocks of a store are done, with their bad and their too thin points.

Each run of each host appends to a log of its own, so the tally costs 32 bytes for a block and one read for a run.
"""

import contextlib
import uuid
from pathlib import Path
from typing import Any

import numpy as np

UNFINISHED = -1
_MARK = 0x7672_6A61_785F_6C67  # in each record's checksum, so that zeros do not pass


def _checksum(records: np.ndarray) -> np.ndarray:
    return records[..., 0] ^ (records[..., 1] << 21) ^ (records[..., 2] << 42) ^ _MARK


class Tally:
    def __init__(self, store: Path, blocks: int, older: Any) -> None:
        """`older` is the array in which format 1 kept the same, one file for each block."""
        self._folder = store / "progress"
        self._blocks = blocks
        self._older = older
        self._log = self._folder / f"{uuid.uuid4().hex}.log"
        self._from_older: np.ndarray | None = None

    def add(self, number: int, counts: list[int]) -> None:
        record = np.array([number, *counts], "<i8")
        self._folder.mkdir(exist_ok=True)
        with open(self._log, "ab") as file:
            file.write(np.append(record, _checksum(record)).astype("<i8").tobytes())

    def read(self) -> np.ndarray:
        """Blocks × 2. A record that was cut short or damaged leaves its block unfinished."""
        if self._from_older is None:
            self._from_older = self._read_older()
        counts = self._from_older.copy()
        for log in self._folder.glob("*.log"):
            content = log.read_bytes()
            records = np.frombuffer(content, "<i8", len(content) // 32 * 4).reshape(-1, 4)
            records = records[
                (records[:, 3] == _checksum(records)) & (records[:, 0] >= 0) & (records[:, 0] < self._blocks)
            ]
            counts[records[:, 0]] = records[:, 1:3]
        return counts

    def _read_older(self) -> np.ndarray:
        counts = np.full((self._blocks, 2), UNFINISHED)
        for file in (self._folder / "tally").glob("[0-9]*.0") if self._older is not None else ():
            # Its own codec reads a file far sooner than Zarr's indexing does.
            with contextlib.suppress(RuntimeError, ValueError, IndexError, SystemError):
                content = file.read_bytes()
                for codec in self._older.compressors:
                    content = codec.decode(content)
                counts[int(file.stem)] = np.frombuffer(content, "<i8")
        return counts
