"""`compare_devices`: whether an accelerator gives the CPU's answers."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.records import Record
from vrjax.predicting.device_works import MODELS, Work
from vrjax.text.progress import reporter
from vrjax.text.tables import text_table
from vrjax.version import __version__

# Of the largest value. Products cut to TF32's ten bits would exceed the second.
_AGREEMENT = {"float64": 1e-6, "float32": 2e-4}
_ROUNDINGS = 5  # two float32 results may differ by so many times the CPU's own error, which its float64 one shows


@dataclass(eq=False, repr=False)
class DeviceComparison(Record):
    """What `compare_devices` returns.

    Attributes:
        works: for each, its `precision`, the seconds on the CPU and on the device, and the largest `difference`
            between their values or their gradients, each over its largest.
        agree: whether every difference is within its `tolerance`.

    >>> DeviceComparison("cpu", "cpu", True, []).agree
    True
    """

    kind: ClassVar[str] = "devices"

    device: str
    platform: str
    agree: bool
    works: list[dict[str, Any]]
    version: str = __version__

    def describe(self) -> str:
        numbers = ("cpu_seconds", "device_seconds", "difference", "tolerance")
        rows = [[each["work"], each["precision"], *(f"{each[name]:.3g}" for name in numbers)] for each in self.works]
        table = text_table(["work", "precision", "CPU [s]", f"{self.device} [s]", "difference", "tolerance"], rows)
        return f"{table}\n\nThe results {'agree' if self.agree else 'DO NOT AGREE'}."


def _run(work: Work, device: Any, precision: str) -> tuple[list[np.ndarray], float]:
    """Its arrays, and its seconds once it is compiled."""
    with jax.default_device(device), jax.enable_x64(precision == "float64"):
        compute = work.prepare()
        jax.block_until_ready(compute())
        start = time.perf_counter()
        found = jax.block_until_ready(compute())
        return jax.tree.leaves(jax.device_get(found)), time.perf_counter() - start


def _difference(expected: list[np.ndarray], found: list[np.ndarray]) -> float:
    return float(np.max([np.abs(a - b).max() / np.abs(a).max() for a, b in zip(expected, found, strict=True)]))


def _compared(work: Work, host: Any, device: Any) -> Iterable[dict[str, Any]]:
    widest = None
    for precision in work.precisions:
        expected, on_host = _run(work, host, precision)
        found, on_device = (expected, on_host) if device == host else _run(work, device, precision)
        widest = widest or expected
        yield {
            "work": work.name,
            "precision": precision,
            "cpu_seconds": on_host,
            "device_seconds": on_device,
            "difference": _difference(expected, found),
            "tolerance": max(work.tolerance or _AGREEMENT[precision], _ROUNDINGS * _difference(widest, expected)),
        }


def compare_devices(progress: bool = False, *, models: Iterable[str] | None = None) -> DeviceComparison:
    """Run every model on the CPU and on JAX's last local device, with gradients, in float64 and in float32.

    Args:
        progress: whether to name each work on standard error.
        models: some of "exact", "averaged", "resolved", "maps", "tracker", "ring" and "radiation". The default is all.

    >>> compare_devices(models=["exact"]).agree  # doctest: +SKIP
    True
    """
    names = list(MODELS if models is None else [models] if isinstance(models, str) else models)
    if not names or not set(names) <= MODELS.keys():
        raise InputError(f"the models to compare must be among {', '.join(MODELS)}, not {', '.join(map(str, names))}")
    host, device = jax.devices("cpu")[0], jax.local_devices()[-1]
    if device.platform == "cpu":
        warn_of_data(
            "JAX sees no accelerator, so the CPU is compared with itself. For a GPU, install the 'cuda' or the "
            "'cuda13' extra"
        )
    report = reporter(progress)
    rows: list[dict[str, Any]] = []
    for work in (each for name in names for each in MODELS[name]):
        report(f"compiling and running {work.name}")
        rows += _compared(work, host, device)
    return DeviceComparison(
        device.device_kind, device.platform, all(row["difference"] < row["tolerance"] for row in rows), rows
    )
