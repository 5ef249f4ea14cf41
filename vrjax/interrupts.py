"""Ctrl-C for a command. Python hears a signal only between two compiled programs, so a thread listens instead."""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator

_STATUS = 130
_LONGEST_CLEAN_UP = 1.0  # seconds
_clean_ups: list[Callable[[], object]] = []


@contextlib.contextmanager
def on_interrupt(clean_up: Callable[[], object]) -> Iterator[None]:
    """If Ctrl-C ends the process in here, `clean_up` runs first, and no `finally` does."""
    _clean_ups.append(clean_up)
    try:
        yield
    finally:
        _clean_ups.remove(clean_up)


def exit_on_interrupt() -> None:
    """Files take their place by a rename, so leaving at any moment damages none."""
    is_ignored = signal.getsignal(signal.SIGINT) == signal.SIG_IGN  # as in a background job
    if is_ignored or threading.current_thread() is not threading.main_thread():
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGINT, lambda *_: threading.Event().wait())  # the main thread must do nothing more
    threading.Thread(target=_listen, args=(receiver, sender), daemon=True).start()


def _listen(receiver: socket.socket, _sender: socket.socket) -> None:
    while receiver.recv(1) != bytes([signal.SIGINT]):
        pass
    threading.Timer(_LONGEST_CLEAN_UP, os._exit, [_STATUS]).start()
    for clean_up in _clean_ups[::-1]:
        with contextlib.suppress(Exception):
            clean_up()
    with contextlib.suppress(OSError):
        # A progress bar hides the cursor.
        os.write(2, b"\x1b[?25h\n" * os.isatty(2) + b"interrupted\n")
    os._exit(_STATUS)
