"""A line on standard error whenever a command has been silent for a while, which says what it is waiting for."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from vrjax.text import progress

FIRST_SILENCE = 4.0  # seconds
LONGEST_SILENCE = 15.0
_STAGES = ("jaxpr_trace_duration", "jaxpr_to_mlir_module_duration", "backend_compile_duration")


@contextlib.contextmanager
def _watching_the_compiler() -> Iterator[list[str]]:
    """Yields the stages of compiling that are under way. JAX reports a scalar at the start of each."""
    from jax import monitoring

    under_way: list[str] = []

    def started(event: str, *_: Any, **__: Any) -> None:
        if event.endswith(_STAGES):
            under_way.append(event)

    def ended(event: str, *_: Any, **__: Any) -> None:
        with contextlib.suppress(ValueError):
            under_way.remove(event)

    monitoring.register_scalar_listener(started)
    monitoring.register_event_duration_secs_listener(ended)
    try:
        yield under_way
    finally:
        monitoring.unregister_scalar_listener(started)
        monitoring.unregister_event_duration_listener(ended)


@contextlib.contextmanager
def telling_of_waits(work: str, is_kept: bool) -> Iterator[None]:
    """`work` is what the command does when it is not compiling."""
    start = progress.activity.last = time.monotonic()
    compiling = "compiling the model" + (". Later runs reuse it" if is_kept else "")
    finished = threading.Event()

    def watch(under_way: list[str]) -> None:
        patience = FIRST_SILENCE
        while not finished.wait(FIRST_SILENCE / 8):
            if not progress.activity.bars and (now := time.monotonic()) - progress.activity.last > patience:
                print(f"{now - start:4.0f} s  {compiling if under_way else work}", file=sys.stderr, flush=True)
                progress.activity.last, patience = now, min(2 * patience, LONGEST_SILENCE)

    with _watching_the_compiler() as under_way:
        threading.Thread(target=watch, args=(under_way,), daemon=True).start()
        try:
            yield
        finally:
            finished.set()
