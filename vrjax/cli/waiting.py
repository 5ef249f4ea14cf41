"""A line on standard error whenever a command has been silent for a while, which says what it is waiting for."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from vrjax.text import progress

FIRST_SILENCE = 4.0  # seconds
LONGEST_SILENCE = 15.0


@contextlib.contextmanager
def telling_of_waits(work: str) -> Iterator[None]:
    start = progress.activity.last = time.monotonic()
    finished = threading.Event()

    def watch() -> None:
        patience = FIRST_SILENCE
        while not finished.wait(FIRST_SILENCE / 8):
            if not progress.activity.bars and (now := time.monotonic()) - progress.activity.last > patience:
                print(f"{now - start:4.0f} s  {work}", file=sys.stderr, flush=True)
                progress.activity.last, patience = now, min(2 * patience, LONGEST_SILENCE)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
