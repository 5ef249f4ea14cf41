"""A progress bar on standard error."""

import contextlib
import dataclasses
import sys
import time
from collections.abc import Callable, Iterator

from vrjax.text.encoding import readable
from vrjax.text.quantities import printable

Report = Callable[[str], None]
BETWEEN_REPORTS = 3.0  # seconds


@dataclasses.dataclass
class _Activity:
    last: float = 0.0  # when progress was last told
    bars: int = 0  # that are moving on a terminal


activity = _Activity()


@contextlib.contextmanager
def _moving(is_shown: bool) -> Iterator[None]:
    activity.bars += is_shown
    try:
        yield
    finally:
        activity.bars -= is_shown
        activity.last = time.monotonic()


@contextlib.contextmanager
def progress_bar(label: str, total: int, shown: bool, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the amount of work just finished."""
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar, _moving(bar.console.is_terminal):
        task = bar.add_task(label, total=total, completed=done)
        yield lambda amount: bar.advance(task, amount)


@contextlib.contextmanager
def waiting(label: str) -> Iterator[None]:
    """For one compiled program, which cannot say how far it is: the label, and on a terminal the time so far."""
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if not console.is_terminal:
        reporter(True)(label)
        yield
        return
    with (
        Progress(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            TimeElapsedColumn(),
            console=console,
            redirect_stdout=False,
        ) as bar,
        _moving(True),
    ):
        bar.add_task(label)
        yield


def reporter(shown: bool) -> Report:
    """For a search of unknown length: a function that prints a line with the time so far."""
    start = time.monotonic()

    def report(message: str) -> None:
        if shown:
            activity.last = time.monotonic()
            print(
                readable(f"{time.monotonic() - start:4.0f} s  {printable(message)}", sys.stderr),
                file=sys.stderr,
                flush=True,
            )

    return report


def steady(report: Report, label: str, total: int) -> Callable[[int], None]:
    """A function that takes the amount of work just finished, and reports the share every few seconds."""
    done, last_told = 0, time.monotonic()

    def advance(amount: int) -> None:
        nonlocal done, last_told
        done += amount
        if done < total and time.monotonic() - last_told > BETWEEN_REPORTS:
            last_told = time.monotonic()
            report(f"{label}: {done / total:.0%}")

    return advance
