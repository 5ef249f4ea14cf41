"""Set-ups and fixtures that several test modules share."""

import contextlib
import csv
import functools
import io
import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import vrjax as vr
from vrjax.cli import main

ROOT = Path(__file__).parent.parent
DEPTH, FORCE = 22.7, 6e11
PARABOLA = vr.Parabolic(DEPTH, FORCE)
SPACING = 4 * DEPTH / FORCE
# Electrons and positrons have pv = p to 1e-12.
BEAMS = {1: vr.Beam(400e9, "e+"), -1: vr.Beam(400e9, "e-")}
PROTONS = vr.Beam(400e9)
THETA_C, R_C = np.sqrt(2 * DEPTH / BEAMS[1].pv), BEAMS[1].pv / FORCE
TAU = SPACING / (2 * THETA_C)
both_charges = pytest.mark.parametrize("sign", [1, -1])
slow_for_negative = pytest.mark.parametrize("sign", [1, pytest.param(-1, marks=pytest.mark.slow)])


# The paper's fit, which is quick and has exact references.
fit_exactly = functools.partial(vr.fit, model="parabolic", scattering=False)
exact_cost = functools.partial(vr.cost_function, model="parabolic", scattering=False)


def bent(ratio, potential=PARABOLA):
    """A crystal with R = ratio · R_c of the reference parabola."""
    return vr.Crystal(potential, np.asarray(ratio) * R_C)


def reference(name, sign):
    """The columns of a parabolic reference table for one charge."""
    rows = np.loadtxt(ROOT / "tests/reference" / f"parabolic_{name}.csv", delimiter=",", skiprows=1)
    return rows[rows[:, 0] == sign, 1:].T


def silicon_reference(model, plane, sign):
    with open(ROOT / "tests/reference/silicon.csv") as file:
        rows = [row[3:] for row in csv.reader(file) if row[:3] == [model, plane, str(sign)]]
    return np.array([[float(cell or "nan") for cell in row] for row in rows]).T


def shared(path):
    """A file that the project may read but not ship."""
    found = ROOT.parent / "shared" / path
    if not found.exists():
        pytest.skip(f"../shared/{path} is absent, and is not ours to ship")
    return found


def all_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _compilations.append(event) if "backend_compile" in event else None
)


@contextlib.contextmanager
def count_compilations():
    counted, before = [], len(_compilations)
    yield counted
    counted += _compilations[before:]


def run(*arguments):
    """A command in this process: its exit status, standard output and standard error."""
    out, err, status = io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([word for each in arguments for word in (each.split() if isinstance(each, str) else [str(each)])])
        except SystemExit as stop:
            status = stop.code
    return status, out.getvalue(), err.getvalue()


def run_json(*arguments):
    status, out, err = run(*arguments, "--json")
    assert status == 0, err
    return json.loads(out)


def gaussian_histogram(centre, sigma, count=20_000, seed=0):
    """Synthetic, in µrad."""
    counts, edges = np.histogram(np.random.default_rng(seed).normal(centre, sigma, count), np.arange(-60, 61))
    return edges, counts


def differences(function, point, step):
    """The Jacobian by central differences."""
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(point.size)], -1)


def assert_exports(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *given: jax.tree.leaves(function(*jax.tree.unflatten(structure, given))))
    module = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)", module)
