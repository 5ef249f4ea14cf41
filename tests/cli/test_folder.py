"""A command's folder holds one run's files, and what else is in it stays."""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import pytest

import vrjax as vr
from tests.support import PROTONS, ROOT, run

FIT, SCAN = "fit --model parabolic", "scan --model parabolic --axis radius=5m,10m"


def files_in(folder):
    return {each.relative_to(folder).as_posix() for each in Path(folder).rglob("[!.]*") if each.is_file()}


def own(*names):
    for path in map(Path, names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    return lambda: all(Path(name).read_text() == "mine" for name in names)


def test_a_scan_leaves_files_of_its_name_alone():
    are_whole = own("thesis.pdf", "thesis.png", "notes.csv")
    for _ in range(2):
        status, _, err = run(SCAN, "--out thesis.csv")
        assert status == 0 and "thesis-2.png" in err
    status, _, err = run(SCAN, "--out notes.csv")
    assert status == 2 and "is not a scan" in err
    assert are_whole() and files_in(".") == {"thesis.pdf", "thesis.png", "notes.csv", "thesis.csv", "thesis-2.png"}


def test_a_fit_replaces_its_own_files_and_no_others():
    names = {"potential.pdf", "contour.svg", "fit.pdf", "tables/angles.tex"}
    are_whole = own(*(f"paper/{name}" for name in names))
    assert run(FIT, "--out paper --tables csv,hepdata --contour depth,max_force")[0] == 0
    assert {"contour.png", "tables/angles.csv", "tables/hepdata/angles.yaml"} < files_in("paper")
    is_still_edited = own("paper/tables/parameters.csv")
    assert run(FIT, "--out paper --format svg")[0] == 0
    assert files_in("paper") == names | {"fit.json", "fit.svg", "tables/parameters.csv"}
    assert are_whole() and is_still_edited() and not Path("paper/tables/hepdata").exists()


def test_a_run_clears_the_last_of_its_command_but_not_its_own_input():
    track = "track --radius 5m --length 0.05mm --count 50 --out ."
    assert run(FIT, "--out .")[0] == run(track, "--raw")[0] == 0 and "run.csv" in files_in(".")
    assert run(track)[0] == run(FIT, "--model moliere --no-scattering --out .")[0] == 0
    compared = {"comparison.json", "comparison.png", "fit-parabolic.json", "fit-moliere.json"}
    assert files_in(".") == compared | {"events.csv", "track.json", "track.png"}


def test_a_folder_from_before_the_list_is_replaced():
    Path("vrjax-fit").mkdir()
    shutil.copy(ROOT / "tests/stored/1/fit.json", "vrjax-fit")
    own("vrjax-fit/fit.png")
    assert run(FIT)[0] == 0 and files_in("vrjax-fit") == {"fit.json", "fit.png"}
    assert vr.FitResult.load("vrjax-fit/fit.json").version == vr.__version__


@pytest.mark.parametrize("listed", ["[", "[1]", '{"fit": 3}', "outside"])
def test_a_damaged_list_removes_nothing(listed):
    from vrjax.io.files import sha256_of

    are_whole = own("kept.txt", "out/fit.pdf")
    outside = json.dumps({"fit": {"../kept.txt": sha256_of("kept.txt")}})
    Path("out/.vrjax.json").write_text(outside if listed == "outside" else listed)
    assert run(FIT, "--out out")[0] == 0 and are_whole()


def test_a_store_refuses_a_potential_whose_code_has_changed():
    def scan(shape):
        class Mine(vr.Potential):
            depth: float
            spacing: float

            def energy(self, x):
                return self.depth * shape(x)

        return vr.scan(vr.Crystal(Mine(21.3, 1.92e-10), 10.0), PROTONS, {"radius": [3.0, 10.0]}, out="own.zarr")

    for _ in range(2):
        assert scan(lambda x: (2 * x - 1) ** 2)["mean_angle"][1] < 0
    with pytest.raises(vr.InputError, match="the potential's code"):
        scan(lambda x: jnp.cos(jnp.pi * x) ** 2)
