"""What can be held of a GPU's path without one: the exported CUDA programs, and the settings."""

import os
import re
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import vrjax as vr
from tests.support import PROTONS
from vrjax.cli import cache, cluster, waiting
from vrjax.core.programs import compiler_options
from vrjax.tracking.medium import build_medium
from vrjax.tracking.stepping import cross, cross_counted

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


def test_no_option_for_the_cpu_reaches_another_backend():
    assert compiler_options("least", True) and not any(compiler_options(each, False) for each in ("least", "moderate"))


def test_the_trackers_loops_are_counted_when_they_compile():
    medium, steps, _ = build_medium(CRYSTAL, PROTONS, None)
    state = np.arange(64, dtype=np.uint64), np.linspace(0, 1, 64, endpoint=False), np.zeros(64)

    def counted(*state):
        return cross_counted(medium, *state, steps, True, False)

    program = str(jax.make_jaxpr(counted)(*state))
    assert "scan[" in program and "while[" not in program and "cond[" not in program
    assert "stablehlo.case" not in for_cuda(counted, *state)
    short = medium, *state, 101, True, False
    np.testing.assert_allclose(cross_counted(*short), cross(*short), 1e-6, 1e-12)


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
    with waiting.telling_of_waits("tracking", True):
        time.sleep(0.5)
    assert "s  tracking" in capsys.readouterr().err
