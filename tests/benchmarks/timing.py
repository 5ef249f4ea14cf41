"""Timing by ratios. The two sides of a ratio take turns, so that a change in the machine's load hits both."""

import os
import subprocess
import tempfile
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

MILLION = 1_000_000
_arctan = jax.jit(jnp.arctan)


class Row(NamedTuple):
    work: str
    measured: float
    unit: str
    target: float
    at_most: bool = True

    def cells(self):
        met = self.measured <= self.target if self.at_most else self.measured >= self.target
        measured = f"{self.measured:,.0f}" if self.measured >= 100 else f"{self.measured:.3g}"
        target = f"{'≤' if self.at_most else '≥'} {self.target:,g}"
        return [self.work, measured + self.unit, target, "met" if met else "MISSED"]


def least_times(*functions, rounds=7):
    """The least time of each in seconds, after one call that compiles it."""
    times = np.empty((rounds + 1, len(functions)))
    for row in times:
        for i, function in enumerate(functions):
            start = time.perf_counter()
            jax.block_until_ready(function())
            row[i] = time.perf_counter() - start
    return times[1:].min(0)


def unit_work():
    """A million units."""
    values = jnp.asarray(np.random.default_rng(0).uniform(-3, 3, MILLION))
    return lambda: _arctan(values)


def run_process(*command):
    """The time in seconds and the peak memory in GB of a command in an empty folder."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise RuntimeError(f"{' '.join(command)} failed")
        return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9
