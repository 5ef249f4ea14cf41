"""How much work a device takes at once, and spreading a batch over this host's devices and cores.

A CPU is quickest on what fits its cache, and an accelerator on few, large launches. So the device sets the sizes of
batches and the unrolling of loops. It never chooses an equation, a grid or a model, on which a result would depend.
"""

import collections
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")
_HOST_MEMORY = 1 << 28  # bytes for one batch on a CPU
_MEMORY_SHARE = 0.25  # of an accelerator, since two batches are under way at once
_HOST_THREADS = 8  # that feed an accelerator, and take its results away
_ITEMS_AT_ONCE = 64
_STEPS_AT_ONCE = 12


def platform() -> str:
    """Of JAX's default device, which is part of every compiled program's key."""
    device = jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


def on_cpu() -> bool:
    return platform() == "cpu"


def local_devices() -> list[Any]:
    return jax.local_devices(backend=platform())


def memory_for_a_batch() -> float:
    """In bytes, on one device."""
    limit = (local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return _MEMORY_SHARE * limit if limit else _HOST_MEMORY


class Tile(NamedTuple):
    """The points that a device works on at once."""

    on_cpu: int  # at most
    bytes_each: float  # of working memory

    @property
    def points(self) -> int:
        fitting = max(int(memory_for_a_batch() / self.bytes_each), 1)
        return min(self.on_cpu, fitting) if on_cpu() else fitting


def unrolled() -> int:
    """How many steps of a short loop to compile as one. On an accelerator each would otherwise be a launch."""
    return 1 if on_cpu() else _STEPS_AT_ONCE


def map_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """Along the first axis: one row after another on a CPU, and side by side on an accelerator."""
    return jax.lax.map(function, rows, batch_size=None if on_cpu() else _ITEMS_AT_ONCE)


def spread(tree: Any) -> Any:
    """Split each array's first axis evenly among the local devices."""
    mesh = Mesh(np.array(local_devices()), ("batch",))
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec("batch")))


def _with_these_settings(function: Callable[..., T]) -> Callable[..., T]:
    is_wide, device = jax.enable_x64.value, jax.default_device.value

    def run(*arguments: Any) -> T:
        with jax.enable_x64(is_wide), jax.default_device(device):  # each thread has its own
            return function(*arguments)

    return run


def on_every_core(function: Callable[[Any], T], items: Iterable[Any], at_once: int = 1) -> Generator[T, None, None]:
    """Results in order. XLA keeps a small batch on one core, so several run side by side, and at least `at_once`.

    Items are taken only a little ahead of the results, so there may be any number.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = max(cores // len(local_devices()) if on_cpu() else min(cores, _HOST_THREADS), at_once)
    pool, run = ThreadPoolExecutor(threads), _with_these_settings(function)
    under_way: collections.deque[Future[T]] = collections.deque()
    try:
        for item in items:
            under_way.append(pool.submit(run, item))
            if len(under_way) >= 2 * threads:
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def meanwhile(function: Callable[..., T], *arguments: Any) -> Future[T]:
    """Start it in another thread. Compiling takes one core, so two programs can compile side by side."""
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(_with_these_settings(function), *arguments)
    finally:
        pool.shutdown(wait=False)
