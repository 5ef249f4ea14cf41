"""Several devices, several processes on loopback, and export for a GPU."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.support import PARABOLA, PROTONS, assert_exports, exact_cost, run
from vrjax.fitting import minimum
from vrjax.fitting.errors import intervals
from vrjax.scanning.observables import OBSERVABLES, evaluate_blocks
from vrjax.tracking.medium import build_medium
from vrjax.tracking.stepping import cross

SCAN = [sys.executable, "-m", "vrjax", "scan", "--model=parabolic", "--axis=radius=1m:100m:1000", "--out", "s.zarr"]
K = PROTONS.pv / 6e11 / np.linspace(1, 100, 1000)
MEAN = -np.pi / 2 * np.sqrt(2 * 22.7 / PROTONS.pv) * (1 - K) ** 2
NO_PROXY = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}


def test_every_device_takes_a_share():
    script = """
import jax, numpy as np, vrjax as vr
from vrjax.scanning import scan
from vrjax.tracking import track as tracking
used = set()
def counting(function):
    def call(*arguments):
        found = function(*arguments)
        leaf = jax.tree.leaves(found)[0]
        used.add((function.__name__, len({shard.index[0].start for shard in leaf.addressable_shards})))
        return found
    call.lower = function.lower
    return call
scan.evaluate_blocks, tracking.cross = counting(scan.evaluate_blocks), counting(tracking.cross)
crystal, beam = vr.Crystal(vr.Parabolic(22.7, 6e11), 1.0, 1e-4), vr.Beam(400e9)
np.save("scan.npy", vr.scan(crystal.replace(length=None), beam, {"radius": "1m:100m:1000"}, chunk=70)["mean_angle"])
np.save("track.npy", vr.track(crystal, beam, 0, 100, 5e-5, chunk=16).deflection)
assert used == {("evaluate_blocks", 4), ("cross", 4)}, used
"""
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=4"
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"XLA_FLAGS": flags})
    assert_allclose(np.load("scan.npy"), MEAN)
    on_one = vr.track(vr.Crystal(PARABOLA, 1.0, 1e-4), PROTONS, 0, 100, 5e-5).deflection
    assert_allclose(np.load("track.npy"), on_one, atol=1e-12)


@contextlib.contextmanager
def two_processes(*options):
    """On loopback. `options` are each one's own."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [*SCAN, "--coordinator", address, "--processes", "2", "--process-id"]
    processes = [
        subprocess.Popen([*command, str(i), *own.split()], env=NO_PROXY, stderr=subprocess.PIPE, text=True)
        for i, own in enumerate(options)
    ]
    try:
        yield processes
    finally:
        for each in processes:
            each.kill()


@pytest.mark.slow
def test_two_processes_fill_one_store():
    with two_processes("--chunk 100", "--chunk 30") as processes:
        assert [each.wait(120) for each in processes] == [0, 0]
    assert_allclose(vr.ScanResult.load("s.zarr")["mean_angle"], MEAN)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [(2 * ["--axis depth=1eV:9eV:1e9"], "the disk has"), (["", "--particle unicorn"], "unknown")],
)
def test_a_refusal_on_one_host_ends_all_with_status_2(options, message):
    with two_processes(*options) as processes:
        assert [(message in each.communicate(timeout=90)[1], each.returncode) for each in processes] == [(True, 2)] * 2


@pytest.mark.slow
def test_sigterm_on_one_host_stops_all_and_the_scan_resumes():
    with two_processes("--chunk 1", "--chunk 1") as processes:
        while processes[1].poll() is None and not Path("s.zarr/mean_angle/5").exists():
            time.sleep(0.01)
        processes[1].terminate()
        assert [each.wait(60) for each in processes] == [143, 143]
    with pytest.raises(vr.InputError, match="unfinished"):
        vr.ScanResult.load("s.zarr")
    subprocess.run(SCAN, check=True)
    assert_allclose(vr.ScanResult.load("s.zarr")["mean_angle"], MEAN)


def test_a_bad_or_busy_coordinator_gets_one_message():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for address, message in (("127.0.0.1", "HOST:PORT"), (f"127.0.0.1:{taken.getsockname()[1]}", "cannot listen")):
            status, _, err = run(*SCAN[3:], "--processes 2 --process-id 0 --coordinator", address)
            assert status == 2 and message in err


@pytest.mark.slow
def test_devices_compares_a_second_device_with_the_first():
    quick = os.environ.get("XLA_FLAGS", "").replace("level=0", "level=1")
    flags = {"XLA_FLAGS": f"{quick} --xla_force_host_platform_device_count=2"}
    command = [*SCAN[:3], "devices", "--only", "averaged,tracker", "--json"]
    done = subprocess.run(command, env=os.environ | flags, capture_output=True, check=True)
    found = json.loads(done.stdout)
    assert found["agree"] and b"no accelerator" in done.stderr
    assert sorted(work["precision"] for work in found["works"]) == ["float32"] + ["float64"] * 2


@pytest.mark.slow
def test_a_killed_scan_resumes():
    process = subprocess.Popen([*SCAN, "--chunk", "1"])
    while process.poll() is None and not Path("s.zarr/mean_angle/5").exists():
        time.sleep(0.01)
    process.kill()
    process.wait()
    stamp = Path("s.zarr/mean_angle/0").stat().st_mtime_ns
    with pytest.raises(vr.InputError, match="unfinished"):
        vr.ScanResult.load("s.zarr")
    subprocess.run(SCAN, check=True)
    assert_allclose(vr.ScanResult.load("s.zarr")["mean_angle"], MEAN)
    assert Path("s.zarr/mean_angle/0").stat().st_mtime_ns == stamp


def test_a_callback_does_not_export():
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_exports(lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x), np.float64(1))


@pytest.mark.parametrize("potential", [PARABOLA, pytest.param(vr.DoyleTurner("Si", "111"), marks=pytest.mark.slow)])
def test_the_model_exports_for_cuda(potential):
    crystal, is_parabola = vr.Crystal(potential, 10.0, 2e-3), potential is PARABOLA
    chosen = tuple(each for name, each in OBSERVABLES.items() if is_parabola or name != "reflection_angle")
    constants = {"nu": 0.5, "impact": 0.0, "incidence": 1e-4, "beyond": 5e-6}

    def everything(crystal, radii):
        path = is_parabola and vr.trajectory(crystal, PROTONS, 0.0, 1e-4, radii * 1e-4)
        observed = evaluate_blocks(chosen, (), crystal, PROTONS, constants, {"radius": radii})
        atomic = jax.grad(vr.mean_angle)(crystal.replace(potential=vr.DoyleTurner("Si", "110")), PROTONS)
        return observed, path, atomic, vr.profile(crystal, PROTONS, np.linspace(-2e-5, 0, 5), 1e-6)

    assert_exports(everything, crystal, np.ones((1, 3)))


def test_the_fit_and_the_tracker_export_for_cuda():
    likelihood, start = exact_cost()._likelihood, (np.zeros(2), np.eye(2))
    assert_exports(minimum.descend, likelihood, *start, 1e-6)
    assert_exports(lambda *given: intervals._fit_toys(*given, 0, 0, 4), likelihood, np.ones(5), *start)
    medium = build_medium(vr.Crystal(PARABOLA, 1.0, 1e-4), PROTONS, None)[0]
    state = np.arange(4, dtype=np.uint64), np.zeros(4), np.zeros(4)
    assert_exports(lambda *given: cross(*given, 100, True, True), medium, *state)
