"""Spreading a batch over this host's devices and cores."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vrjax.core.numerics import in_float32

T = TypeVar("T")


def spread(tree: Any) -> Any:
    """Split each array's first axis evenly among the local devices."""
    mesh = Mesh(np.array(jax.local_devices()), ("batch",))
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec("batch")))


def _in_this_precision(function: Callable[..., T]) -> Callable[..., T]:
    is_wide = not in_float32()

    def run(*arguments: Any) -> T:
        with jax.enable_x64(is_wide):  # each thread has its own setting
            return function(*arguments)

    return run


def on_every_core(function: Callable[[Any], T], items: Iterable[Any], at_once: int = 1) -> Iterator[T]:
    """Results in order. XLA keeps a small batch on one core, so on a CPU several batches run side by side.

    At least `at_once` do, so that the last of a few long ones does not leave the other cores idle.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pool = ThreadPoolExecutor(max(cores // jax.local_device_count(), at_once) if jax.default_backend() == "cpu" else 1)
    try:
        yield from pool.map(_in_this_precision(function), items)
    finally:
        pool.shutdown(cancel_futures=True)


def meanwhile(function: Callable[..., T], *arguments: Any) -> Future[T]:
    """Start it in another thread. Compiling takes one core, so two programs can compile side by side."""
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(_in_this_precision(function), *arguments)
    finally:
        pool.shutdown(wait=False)
