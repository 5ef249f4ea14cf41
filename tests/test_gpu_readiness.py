"""What can be held of a GPU's path without one: the exported CUDA programs, and the settings."""

import contextlib
import os
import re
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.support import PROTONS
from vrjax.cli import cache, cluster, waiting
from vrjax.core import devices
from vrjax.core.fourier import irfft
from vrjax.predicting.device_works import MODELS
from vrjax.tracking.medium import build_medium
from vrjax.tracking.stepping import cross

CRYSTAL = vr.Crystal(vr.DoyleTurner("Si", "110"), 5.0, 0.2e-3)


def for_cuda(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


@pytest.mark.parametrize("kind", [vr.OrbitGrid, vr.PhaseGrid])
def test_every_float32_product_asks_for_full_precision(kind):
    with jax.enable_x64(False):
        grid = kind.covering(CRYSTAL, PROTONS, 0.0)
        module = for_cuda(
            lambda radius: vr.exit_profile(CRYSTAL.replace(radius=radius), PROTONS, 0.0, np.array([0, 1e-4]), grid), 5.0
        )
    products = re.findall(r"stablehlo.dot_general .*", module)
    assert len(products) > 3 and [each for each in products if "precision = [HIGHEST, HIGHEST]" not in each] == []


@contextlib.contextmanager
def as_on_a_gpu(monkeypatch):
    """Its batches and unrolled loops, with an inverse transform that reads what cuFFT needs to be zero."""
    plain, host = jax.numpy.fft.irfft, jax.devices()[:1]  # noqa: TID251

    def leaky(spectrum, count):
        ends = spectrum[..., :1].imag + spectrum[..., count // 2 :].imag.sum(-1, keepdims=True)
        return plain(spectrum, count) + ends

    with monkeypatch.context() as patch:
        patch.setattr(jax.numpy.fft, "irfft", leaky)
        patch.setattr(devices, "platform", lambda: "gpu")
        patch.setattr(jax, "local_devices", lambda backend=None: host)
        jax.clear_caches()
        yield
    jax.clear_caches()


@pytest.mark.parametrize("count", [12, 13])
def test_an_inverse_transform_is_numpys_on_any_device(monkeypatch, count):
    spectrum = np.random.default_rng(0).normal(size=(3, 7, 2)) @ [1, 1j]
    given = []
    plain = jax.numpy.fft.irfft  # noqa: TID251
    monkeypatch.setattr(jax.numpy.fft, "irfft", lambda each, count: given.append(each) or plain(each, count))
    assert_allclose(irfft(spectrum, count), np.fft.irfft(spectrum, count), atol=1e-15)
    assert np.flatnonzero(~given[0].imag.any(0)).tolist() == ([0] if count % 2 else [0, 6])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["resolved exit_profile", "a fit's resolved correction", "ring_losses", "track"])
def test_an_accelerators_program_gives_the_cpus_numbers(monkeypatch, name):
    work = next(each for works in MODELS.values() for each in works if each.name == name)
    expected = jax.tree.leaves(work.prepare()())
    with as_on_a_gpu(monkeypatch):
        found = jax.tree.leaves(work.prepare()())
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=(work.tolerance or 1e-5) * np.abs(theirs).max())


@pytest.mark.parametrize("steps", [7, 32, 101])
def test_the_trackers_unrolled_steps_are_its_plain_ones(steps):
    medium = build_medium(CRYSTAL, PROTONS, None)[0]
    state = np.arange(64, dtype=np.uint64), np.linspace(0, 1, 64, endpoint=False), np.linspace(-6, 6, 64)
    plain, unrolled = (cross(medium, *state, steps, True, False, 16, each) for each in (False, True))
    assert_allclose(unrolled, plain, 1e-6, 1e-12)


def test_the_processes_of_a_machine_share_out_its_devices():
    assert [cluster.own_devices(4, rank, 2) for rank in (0, 1)] == [([0, 2], False), ([1, 3], False)]
    assert cluster.own_devices(4, 0, 1) == ([0, 1, 2, 3], False) and cluster.own_devices(2, 2, 3) == ([0], True)
    slurm = {"SLURM_LOCALID": "1", "SLURM_NODEID": "3", "SLURM_STEP_TASKS_PER_NODE": "4(x3),2"}
    assert cluster.place_on_machine(slurm) == (1, 2) and cluster.place_on_machine({}) == (0, 1)


def test_pruning_reaches_the_autotuning_results(monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 150)
    (folder := Path("cpu/autotune")).mkdir(parents=True)
    for age, name in enumerate("ab"):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (1000 - age, 1000 - age))
    cache._prune(Path())
    assert os.listdir(folder) == ["a"]


def test_a_long_wait_says_what_it_is_for(monkeypatch, capsys):
    monkeypatch.setattr(waiting, "FIRST_SILENCE", 0.02)
    with waiting.telling_of_waits("tracking"):
        time.sleep(0.5)
    assert "s  tracking" in capsys.readouterr().err
