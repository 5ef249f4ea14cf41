"""Joining the other processes of a scan."""

import contextlib
import os
import re
import signal
import socket
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from vrjax.cli.options import Text, tell
from vrjax.errors import InputError
from vrjax.scanning.hosts import Interrupted, together

_LOCAL_RANKS = (
    ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
    ("LOCAL_RANK", "LOCAL_WORLD_SIZE"),
)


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


def place_on_machine(environment: Mapping[str, str]) -> tuple[int, int]:
    """This process's rank among those on its machine, and their number, as the launcher states them."""
    if "SLURM_LOCALID" in environment:
        # Slurm writes the tasks of each node as "2(x3),1".
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_STEP_TASKS_PER_NODE", "1"))
        tasks = [int(count) for count, repeats in runs for _ in range(int(repeats or 1))]
        if (count := tasks[min(int(environment.get("SLURM_NODEID", 0)), len(tasks) - 1)]) > 1:
            return int(environment["SLURM_LOCALID"]), count
    for rank, size in _LOCAL_RANKS:
        if rank in environment and size in environment:
            return int(environment[rank]), int(environment[size])
    return 0, 1


def _visible_gpus() -> int:
    """Counted without JAX, which must not open them before it has joined."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return len([each for each in listed.split(",") if each.strip() not in ("", "-1")])
    return len(list(Path("/dev").glob("nvidia[0-9]*")))


def own_devices(gpus: int, rank: int, processes: int) -> tuple[list[int] | None, bool]:
    """The GPUs of one of a machine's processes, and whether another process uses them too."""
    if not gpus:
        return None, False
    return list(range(rank % gpus, gpus, processes)), processes > gpus


def _join(coordinator: Text, processes: int | None, process_id: int | None) -> None:
    if coordinator is not None:
        _check_address(coordinator, process_id == 0)
    by_hand = [each is not None for each in (coordinator, processes, process_id)]
    if any(by_hand) and not (all(by_hand) and 0 <= (process_id or 0) < (processes or 0)):
        raise InputError("give --coordinator HOST:PORT, --processes N and --process-id from 0 to N − 1 together")
    # Hosts share nothing but the store, so they need no collective operations.
    jax.config.update("jax_cpu_collectives_implementation", None)
    place = (process_id or 0, processes or 1) if _is_local(coordinator) else place_on_machine(os.environ)
    own, is_shared = own_devices(_visible_gpus(), *place) if "JAX_LOCAL_DEVICE_IDS" not in os.environ else (None, False)
    if is_shared:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # That service would swallow SIGTERM.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        address = coordinator if _is_local(coordinator) else None
        jax.distributed.initialize(coordinator, processes, process_id, own, coordinator_bind_address=address)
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
