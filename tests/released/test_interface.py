"""The first promise: what was written against a release keeps working. The records here are never regenerated."""

import importlib
import json
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.released import interface
from tests.support import ROOT
from vrjax._moved import _RETIRED, MOVED

HERE = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("*.json"))}
each_release = pytest.mark.parametrize("released", RELEASES.values(), ids=RELEASES)


@each_release
def test_names_keep_their_modules_and_arguments(released):
    now = interface.names()
    for name, then in released["names"].items():
        assert name in now
        if "module" in then and "." not in name:
            assert getattr(importlib.import_module(then["module"]), name) is getattr(vr, name)
        before, after = then["arguments"], now[name]["arguments"]
        positional = [each for each in before if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert [each[0] for each in after[: len(positional)]] == [each[0] for each in positional], name
        defaults = {each[0]: each[2] for each in after}
        assert all(
            argument in defaults and (default in ("required", defaults[argument]) or argument == "version")
            for argument, _, default in before
        ), name
        assert {each[0] for each in after if each[2] == "required"} <= {
            each[0] for each in before if each[2] == "required"
        }, name


@each_release
def test_options_stay(released):
    now = interface.options()
    assert {name: set(then) - set(now[name]) for name, then in released["options"].items()} == {
        name: set() for name in released["options"]
    }


@pytest.mark.slow
@pytest.mark.parametrize("command", interface.COMMANDS)
def test_json_keys_stay(command):
    then = {key for released in RELEASES.values() for key in released["keys"].get(command, ())}
    assert then and not then - set(interface.json_keys(command))


def test_moved_modules_import_and_others_do_not():
    for old, places in MOVED.items():
        modules = [importlib.import_module(f"vrjax.{each}") for each in places.split()]
        defined = {
            name: each
            for module in modules
            for name, each in vars(module).items()
            if getattr(each, "__module__", "") == module.__name__
        }
        public = {
            name: each for name, each in defined.items() if name[0] != "_" and name not in _RETIRED.get(old, ())
        } or {name: each for name, each in vars(modules[0]).items() if name.isupper()}
        assert public and all(
            getattr(importlib.import_module(f"vrjax.{old}"), name) is each for name, each in public.items()
        ), old
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("vrjax.histogrammes")


def test_pickles_of_the_release_open():
    old = pickle.loads((HERE / "0.1.0.pickle").read_bytes())
    assert old["function"] is vr.efficiency and old["crystal"] == vr.Crystal(vr.Parabolic(22.7, 6e11), 10.0, 1e-3)
    assert_allclose(vr.measure_peak(old["histogram"])[:7], old["peak"][:7], rtol=1e-7)
    assert_allclose(vr.mean_angle(old["crystal"], old["beam"]), -14.578e-6, rtol=1e-4)
    assert "19.68 ± 1.06" in str(old["fit"]) and "Efficiency" in str(old["design"])
    assert old["tracks"].plot().axes and old["peak"].plot().axes and old["scan"].plot().axes
    assert_allclose(vr.fit(old["measurements"]).chi2, old["fit"].chi2)
    assert vr.fit(old["cost"]).ndof == 4


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_fit_keeps_its_likelihood(release):
    fit = pickle.loads((HERE / f"{release}.pickle").read_bytes())["fit"]
    assert_allclose(fit.interval("depth"), [18.647, 20.769], atol=1e-3)
    assert_allclose(fit.cost(19.68, 5.64e11), 0.9037, atol=1e-4)
    assert fit.contour("depth", "max_force", points=4).shape == (4, 2) and fit.toys(10).converged.all()


@pytest.mark.slow
def test_a_map_fit_a_detector_and_a_grid_of_0_2_open():
    old = pickle.loads((HERE / "0.2.0.pickle").read_bytes())
    assert old["detector"].readout_share == 1 and old["grid"].steps > 0 and old["design"].crystal.radius > 1
    fit = old["map_fit"]
    assert fit.plot().axes and "converged" in str(fit) and abs(fit.potential.scale - 1) < 0.05
    scale = fit.potential.scale
    with pytest.warns(vr.DataWarning):
        cost = fit.cost
    moved = np.array(cost.start) * np.where(np.array(cost.names) == "scale", 1.1, 1.0)
    assert cost(moved) > cost(cost.start) + 4 and fit.potential.scale == scale


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_a_pickled_cost_function_keeps_its_value(release):
    old = pickle.loads((HERE / f"{release}-costs.pickle").read_bytes())
    assert_allclose([old[name](old[name].start) for name in ("table", "mixed")], [29.4057, 734.8986], 1e-5)


@pytest.mark.slow
def test_the_results_of_0_3_open():
    old = pickle.loads((HERE / "0.3.0.pickle").read_bytes())
    for name in ("cost_function", "profile_cost_function", "map_cost_function"):
        assert_allclose(old[name](old[name].start), old["values"][name], 1e-3)
    for name in ("fit", "atomic_fit", "map_fit", "data_sheet", "peak", "design", "scattering_design", "scan"):
        assert str(old[name]) and old[name].plot().axes, name
    assert old["data_sheet"].to_dict()["format"] == 1 and old["map_cost"].radius > 0
    crystal, beam = vr.Crystal(vr.DoyleTurner("Si", "110"), 4.0, 0.4e-3), vr.Beam(400e9, divergence=3e-6)
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(
            vr.exit_profile(crystal, beam, 0.0, [80e-6, 120e-6], old["orbit_grid"]), old["values"]["orbit_grid"], 1e-3
        )


@pytest.mark.slow
def test_a_type_checker_sees_the_names():
    Path("user.py").write_text(
        "import vrjax as vr\nreveal_type(vr.critical_angle)\nreveal_type(vr.plots.plot_fit)\nvr.mean_angel\n"
    )
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--config-file=",
        "--follow-imports=silent",
        str(Path("user.py").resolve()),
    ]
    found = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert "crystal: vrjax.crystal.Crystal" in found and "Figure" in found and 'no attribute "mean_angel"' in found
