"""Joining the other processes of a scan."""

import contextlib
import signal
import socket
import threading
from collections.abc import Iterator
from typing import Any

import jax

from vrjax.cli.options import Text
from vrjax.cli.output import tell
from vrjax.errors import InputError
from vrjax.scanning.hosts import Interrupted, together


def _check_address(coordinator: str, listens: bool) -> None:
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"--coordinator: write {coordinator!r} as HOST:PORT, like node1:8476")
    if listens:
        # JAX crashes on a port that is taken.
        try:
            socket.create_server((host if _is_local(coordinator) else "", int(port))).close()
        except OSError as error:
            raise InputError(
                f"--coordinator: cannot listen on port {port} ({error.strerror}). Choose another"
            ) from None


def _is_local(coordinator: Text) -> bool:
    return coordinator is not None and coordinator.startswith(("127.", "localhost:"))


def _join(coordinator: Text, processes: int | None, process_id: int | None) -> None:
    if coordinator is not None:
        _check_address(coordinator, process_id == 0)
    by_hand = [each is not None for each in (coordinator, processes, process_id)]
    if any(by_hand) and not (all(by_hand) and 0 <= (process_id or 0) < (processes or 0)):
        raise InputError("give --coordinator HOST:PORT, --processes N and --process-id from 0 to N − 1 together")
    # Hosts share nothing but the store, so they need no collective operations.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # That service would swallow SIGTERM.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator, processes, process_id, coordinator_bind_address=coordinator if _is_local(coordinator) else None
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot join the other processes. Outside a cluster, give --coordinator. JAX says: {error}"
        ) from None


def _stop(*_: Any) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a second one ends the process at once
    raise Interrupted


@contextlib.contextmanager
def joined(distributed: bool, coordinator: Text, processes: int | None, process_id: int | None) -> Iterator[None]:
    """Inside, a refusal or a SIGTERM on any host stops them all."""
    if not (distributed or coordinator is not None or processes is not None or process_id is not None):
        yield
        return
    _join(coordinator, processes, process_id)
    try:
        with together():
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGTERM, _stop)
            yield
    except Interrupted:
        tell("stopped. The same command resumes the scan")
        raise
