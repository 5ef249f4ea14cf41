"""`compare_devices`: whether an accelerator gives the CPU's answers."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from vrjax.beam import Beam
from vrjax.crystal import Crystal
from vrjax.errors import warn_of_data
from vrjax.io.records import Record
from vrjax.potentials.atomic import DoyleTurner
from vrjax.potentials.parabolic import Parabolic
from vrjax.reflection.angles import mean_angle, thick_angle
from vrjax.text.progress import reporter
from vrjax.text.tables import text_table
from vrjax.transport.averaged.grid import OrbitGrid
from vrjax.transport.profile import exit_profile
from vrjax.transport.resolved.grid import PhaseGrid
from vrjax.version import __version__

# Of the largest value. Products cut to TF32's ten bits would exceed the second.
_AGREEMENT = {"float64": 1e-6, "float32": 2e-4}


class _Work(NamedTuple):
    name: str
    function: Callable[[Any], Any]
    argument: np.ndarray
    precisions: tuple[str, ...] = ("float64",)


@dataclass(eq=False, repr=False)
class DeviceComparison(Record):
    """What `compare_devices` returns.

    Attributes:
        works: for each, its `precision`, the seconds on the CPU and on the device, and the largest `difference`
            between their results over the largest value.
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


def _works() -> list[_Work]:
    beam, silicon, parabola = Beam(400e9, divergence=3e-6), DoyleTurner("Si", "110"), Parabolic(22.7, 6e11)

    def profiles(kind: Any, crystal: Crystal) -> _Work:
        bend = crystal.length / crystal.radius
        grid = kind.covering(crystal, beam, bend / 2)
        edges = np.array([-np.inf, -15e-6, 15e-6, bend - 20e-6, np.inf])
        name = f"{kind.method} exit_profile, 8 incidences"
        return _Work(
            name,
            lambda angles: exit_profile(crystal, beam, angles, edges.copy(), grid),
            np.linspace(0, bend, 8),
            tuple(_AGREEMENT),
        )

    return [
        _Work(
            "parabolic thick_angle, 10⁶ points",
            lambda radii: thick_angle(Crystal(parabola, radii), beam, 0.3),
            np.linspace(1, 100, 10**6),
        ),
        _Work(
            "Doyle–Turner mean with its gradient, 10⁵ points",
            jax.vmap(jax.value_and_grad(lambda radius: mean_angle(Crystal(silicon, radius), beam))),
            np.linspace(2, 100, 10**5),
        ),
        profiles(PhaseGrid, Crystal(silicon, 8.0, 1e-3)),
        profiles(OrbitGrid, Crystal(silicon, 100.0, 5e-2)),
    ]


def _run(compiled: Any, argument: np.ndarray, device: Any) -> tuple[list[Any], float]:
    placed = jax.device_put(argument, device)
    times = []
    for _ in range(3):
        start = time.perf_counter()
        found = jax.block_until_ready(compiled(placed))
        times.append(time.perf_counter() - start)
    return jax.tree.leaves(jax.device_get(found)), min(times[1:])


def compare_devices(progress: bool = False) -> DeviceComparison:
    """Run the exact angles and both transport models on the CPU and on JAX's last local device.

    The transport models run in float32 as well as in float64. `progress` names each work on standard error.

    >>> compare_devices().agree  # doctest: +SKIP
    True
    """
    host, device = jax.devices("cpu")[0], jax.local_devices()[-1]
    if device.platform == "cpu":
        warn_of_data("JAX sees no accelerator, so the CPU is compared with itself. For a GPU, install the 'cuda' extra")
    report = reporter(progress)
    rows: list[dict[str, Any]] = []
    for work in _works():
        for precision in work.precisions:
            report(f"compiling and running {work.name}, in {precision}")
            with jax.enable_x64(precision == "float64"):
                question = jax.jit(work.function), work.argument.astype(precision)
                (expected, on_host), (found, on_device) = (_run(*question, where) for where in (host, device))
            difference = np.max([np.abs(a - b).max() / np.abs(a).max() for a, b in zip(expected, found, strict=True)])
            times = {"cpu_seconds": on_host, "device_seconds": on_device}
            rows.append(
                {
                    "work": work.name,
                    "precision": precision,
                    **times,
                    "difference": float(difference),
                    "tolerance": _AGREEMENT[precision],
                }
            )
    return DeviceComparison(
        device.device_kind, device.platform, all(row["difference"] < row["tolerance"] for row in rows), rows
    )
