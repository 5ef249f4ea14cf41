import inspect
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import uproot
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import vrjax as vr
from tests.support import ROOT, run_json

PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    ROOT / "data/README.md",
    *sorted((ROOT / "docs").glob("*.md")),
]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.slow
@each_page
def test_examples_run(page):
    names = {}
    try:
        for example in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S):
            exec(example, names)
    finally:  # one example switches JAX's cache on, in a folder that later tests have left
        jax.config.update("jax_compilation_cache_dir", None)
        reset_cache()


def shell_commands(page):
    """Those of the `sh` blocks, and of a table whose rows each start with one."""
    text = page.read_text("utf-8")
    blocks = "".join(re.findall(r"```sh\n(.*?)```", text, re.S)).replace("\\\n", "")
    return blocks.splitlines() + re.findall(r"^\| `(vrjax [^`]*)` \|", text * (page.name == "commands.md"), re.M)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With the files that the manual names. All are synthetic."""
    folder = tmp_path_factory.mktemp("manual")
    crystal = vr.Crystal(vr.DoyleTurner("Si", "110"), 5.0, 0.6e-3)
    run = vr.simulate_run(
        crystal, vr.Beam(400e9, divergence=1e-5), 50_000, (-70e-6, 190e-6), beam_line=vr.BeamLine(0.01, 5e-6)
    )
    run.save_raw(folder / "run.csv")
    tracks = run.tracks
    (folder / "ring.toml").write_text(
        re.findall(r"```toml\n(.*?)```", (ROOT / "docs/ring.md").read_text("utf-8"), re.S)[0]
    )
    before, after = np.random.default_rng(0).normal(0, 3.5, (2, 50_000))
    angles = 1e6 * tracks.incidence - before, 1e6 * tracks.deflection + before + after
    with uproot.recreate(folder / "run.root") as file:
        file["map"] = np.histogram2d(*angles, (np.arange(-54.0, 175, 3), np.arange(-60.0, 170, 2)))
    (folder / "mine.csv").write_text("radius [m],angle [urad],error [urad]\n3,-9.5,0.5\n8,-13,0.5\n15,-14,0.5\n")
    header = "particle,momentum [GeV/c],length [mm],radius [m],angle [urad],error [urad]"
    (folder / "pions.csv").write_text(f"{header}\npi-,150,0.4,3,-11,0.5\npi-,150,0.5,4,-11.4,0.5\n")
    return folder


def users_environment(folder):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX", "XLA", "VRJAX"))}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment["XDG_CACHE_HOME"] = str(folder / "cache")
    return environment


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(shell_commands, PAGES)), ids=lambda page: page.name)
def test_commands_run_as_a_user_runs_them(page, folder):
    """Through the installed program with default settings. Each kind runs again, from what the cache then kept."""
    environment = users_environment(folder)
    for command in shell_commands(page):
        for _ in range(2 if page.name in ("commands.md", "maps.md") and command != "vrjax devices" else 1):
            done = subprocess.run(command, shell=True, cwd=folder, env=environment, capture_output=True, text=True)
            assert done.returncode == 0 and done.stdout and "Traceback" not in done.stderr, (command, done.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "fit --no-save",
        "predict --model doyle-turner --radius 10m --length 2mm --beyond 5urad",
        "predict --method averaged --radius 5m --length 0.6mm --incidence 0urad --divergence 6urad",
        "predict --method resolved --radius 3m --length 0.2mm --incidence 0urad --divergence 6urad",
        "design --beyond 5urad --divergence 10urad --no-save",
    ],
)
def test_the_optimised_programs_give_the_same_numbers(words, folder):
    """The other tests compile without optimisation. A user's commands compile with it, and then come from the cache."""
    expected = {name: value for name, value in run_json(words).items() if isinstance(value, float)}
    for _ in range(2):
        command = f"vrjax {words} --json"
        printed = json.loads(subprocess.check_output(command, shell=True, env=users_environment(folder), text=True))
        assert len(expected) > 1 and {name: printed[name] for name in expected} == pytest.approx(
            expected, rel=1e-4, abs=1e-12
        )


def test_every_public_function_and_class_has_an_example():
    public = {name: getattr(vr, name) for name in vr.__all__}
    documented = {
        name: ">>>" in each.__doc__ for name, each in public.items() if inspect.isclass(each) or callable(each)
    }
    assert len(documented) > 40 and [name for name, has in documented.items() if not has] == []
