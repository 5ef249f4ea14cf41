"""Ctrl-C and kill for a command. Python hears a signal only between two compiled programs, so a thread listens."""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_LONGEST_CLEAN_UP = 1.0  # seconds
_clean_ups: list[Callable[[], object]] = []


@contextlib.contextmanager
def on_interrupt(clean_up: Callable[[], object]) -> Iterator[None]:
    """If a signal ends the process in here, `clean_up` runs first, and no `finally` does."""
    _clean_ups.append(clean_up)
    try:
        yield
    finally:
        _clean_ups.remove(clean_up)


def _wait(*_: object) -> None:
    threading.Event().wait()  # the main thread must do nothing more


def exit_on_interrupt() -> None:
    """Files take their place by a rename, so leaving at any moment damages none."""
    if threading.current_thread() is not threading.main_thread():
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    for number in _SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:  # as in a background job, or under nohup
            signal.signal(number, _wait)
    threading.Thread(target=_listen, args=(receiver, sender), daemon=True).start()


def _listen(receiver: socket.socket, _sender: socket.socket) -> None:
    # A scan on several hosts takes SIGTERM over, to stop them together.
    while signal.getsignal(number := receiver.recv(1)[0]) is not _wait:
        pass
    status = 128 + number
    threading.Timer(_LONGEST_CLEAN_UP, os._exit, [status]).start()
    for clean_up in _clean_ups[::-1]:
        with contextlib.suppress(Exception):
            clean_up()
    with contextlib.suppress(OSError):
        # A progress bar hides the cursor.
        os.write(2, b"\x1b[?25h\n" * os.isatty(2) + b"interrupted\n")
    os._exit(status)
