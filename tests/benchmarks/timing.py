"""Timing. The two sides of a ratio take turns, so that a change in the machine's load hits both."""

import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

import jax
import numpy as np

# A child's peak memory starts from its parent's, so a small process starts the command.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def duration(seconds):
    unit, size = next((each for each in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)) if seconds >= each[1]), ("ns", 1e-9))
    return f"{seconds / size:.3g} {unit}"


class Row(NamedTuple):
    work: str
    seconds: float
    baseline: str = ""
    baseline_seconds: float | None = None

    def cells(self):
        if self.baseline_seconds is None:
            return [self.work, duration(self.seconds), self.baseline, "", ""]
        ratio = self.baseline_seconds / self.seconds
        return [
            self.work,
            duration(self.seconds),
            self.baseline,
            duration(self.baseline_seconds),
            f"{ratio:,.0f}" if ratio > 100 else f"{ratio:.3g}",
        ]


def least_times(*functions, rounds=3):
    """The least time of each in seconds, after one call that compiles it."""
    times = np.empty((rounds + 1, len(functions)))
    for row in times:
        for i, function in enumerate(functions):
            start = time.perf_counter()
            jax.block_until_ready(function())
            row[i] = time.perf_counter() - start
    return times[1:].min(0)


def run_process(*command, **variables):
    """The time in seconds and the peak memory in GB of a command in an empty folder, with an empty cache unless one is
    named."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"XDG_CACHE_HOME": folder} | variables
        done = subprocess.run(
            [sys.executable, "-c", LAUNCHER, *command], cwd=folder, env=environment, capture_output=True, text=True
        )
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
    seconds, kibibytes = map(float, done.stdout.split())
    return seconds, kibibytes * 1024 / 1e9
