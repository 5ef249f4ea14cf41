"""`vrjax devices`."""

import time
from typing import Any

import typer

from vrjax.cli.options import Json
from vrjax.cli.output import report, tell

_AGREEMENT = 1e-6  # of the largest value, in float64


def _works() -> dict[str, Any]:
    """By name: a function and its argument."""
    import jax
    import numpy as np

    import vrjax as vr

    beam = vr.Beam(400e9, divergence=3e-6)
    silicon = vr.DoyleTurner("Si", "110")
    parabola = vr.Parabolic(22.7, 6e11)
    crystal = vr.Crystal(silicon, 8.0, 1e-3)
    grid = vr.PhaseGrid.covering(crystal, beam, 60e-6)
    edges = np.linspace(-50e-6, 150e-6, 101)
    return {
        "parabolic thick_angle, 10⁶ points": (
            lambda radii: vr.thick_angle(vr.Crystal(parabola, radii), beam, 0.3),
            np.linspace(1, 100, 10**6),
        ),
        "Doyle–Turner mean with its gradient, 10⁵ points": (
            jax.vmap(jax.value_and_grad(lambda radius: vr.mean_angle(vr.Crystal(silicon, radius), beam))),
            np.linspace(2, 100, 10**5),
        ),
        "exit_profile, 8 incidences": (
            lambda angles: vr.exit_profile(crystal, beam, angles, edges, grid),
            np.linspace(0, 120e-6, 8),
        ),
    }


def _run(function: Any, argument: Any, device: Any) -> tuple[list[Any], float]:
    import jax

    compiled = jax.jit(function)
    placed = jax.device_put(argument, device)
    times = []
    for _ in range(3):
        start = time.perf_counter()
        found = jax.block_until_ready(compiled(placed))
        times.append(time.perf_counter() - start)
    return jax.tree.leaves(jax.device_get(found)), min(times[1:])


def devices(as_json: Json = False) -> None:
    """Compare an accelerator's results with the CPU's, and print both speeds. The exit status is 1 if they differ."""
    import jax
    import numpy as np

    from vrjax.io.records import versioned
    from vrjax.text.tables import text_table

    host = jax.devices("cpu")[0]
    device = jax.local_devices()[-1]
    rows: list[dict[str, Any]] = []
    if device.platform == "cpu":
        tell(
            "warning: JAX sees no accelerator, so the CPU is compared with itself. For a GPU, install the 'cuda' extra"
        )
    with jax.enable_x64(True):
        for name, (function, argument) in _works().items():
            tell(f"running {name}")
            (expected, on_host), (found, on_device) = (_run(function, argument, where) for where in (host, device))
            difference = np.max([np.abs(a - b).max() / np.abs(a).max() for a, b in zip(expected, found, strict=True)])
            rows.append(
                {"work": name, "cpu_seconds": on_host, "device_seconds": on_device, "difference": float(difference)}
            )
    agree = all(row["difference"] < _AGREEMENT for row in rows)
    table = text_table(
        ["work", "CPU [s]", f"{device.device_kind} [s]", "difference"],
        [[name, *(f"{x:.3g}" for x in numbers)] for name, *numbers in (row.values() for row in rows)],
    )
    verdict = (
        f"The results {'agree' if agree else 'DO NOT AGREE'} to {_AGREEMENT:g} of their largest value, in float64."
    )
    report(
        versioned(
            "devices", {"device": device.device_kind, "platform": device.platform, "agree": agree, "works": rows}
        ),
        f"{table}\n\n{verdict}",
        as_json,
    )
    raise typer.Exit(0 if agree else 1)
