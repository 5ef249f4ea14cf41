"""Which blocks of a store are done, with their bad and their too thin points.

Each run of each host appends to a log of its own, so the tally costs 32 bytes for a block and one read for a run.
"""

import uuid
from pathlib import Path

import numpy as np

UNFINISHED = -1
_MARK = 0x7672_6A61_785F_6C67  # in each record's checksum, so that zeros do not pass


def _checksum(records: np.ndarray) -> np.ndarray:
    return records[..., 0] ^ (records[..., 1] << 21) ^ (records[..., 2] << 42) ^ _MARK


class Tally:
    def __init__(self, store: Path, blocks: int) -> None:
        self._folder = store / "progress"
        self._blocks = blocks
        self._log = self._folder / f"{uuid.uuid4().hex}.log"

    def add(self, number: int, counts: list[int]) -> None:
        record = np.array([number, *counts], "<i8")
        self._folder.mkdir(exist_ok=True)
        with open(self._log, "ab") as file:
            file.write(np.append(record, _checksum(record)).astype("<i8").tobytes())

    def read(self) -> np.ndarray:
        """Blocks × 2. A record that was cut short or damaged leaves its block unfinished."""
        counts = np.full((self._blocks, 2), UNFINISHED)
        for log in self._folder.glob("*.log"):
            content = log.read_bytes()
            records = np.frombuffer(content, "<i8", len(content) // 32 * 4).reshape(-1, 4)
            records = records[
                (records[:, 3] == _checksum(records)) & (records[:, 0] >= 0) & (records[:, 0] < self._blocks)
            ]
            counts[records[:, 0]] = records[:, 1:3]
        return counts
