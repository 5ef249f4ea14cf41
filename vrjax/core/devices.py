"""Spreading a batch over this host's devices and cores."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def spread(tree: Any) -> Any:
    """Split each array's first axis evenly among the local devices."""
    mesh = Mesh(np.array(jax.local_devices()), ("batch",))
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec("batch")))


def on_every_core(function: Callable[[int], int], items: range) -> Iterator[int]:
    """Results in order. XLA keeps a small batch on one core, so on a CPU several batches run side by side."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pool = ThreadPoolExecutor(max(cores // jax.local_device_count(), 1) if jax.default_backend() == "cpu" else 1)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)
