import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import vrjax as vr
from tests.support import run_json
from vrjax.cli import cache
from vrjax.core.resources import DATA

COMMAND = "predict --model parabolic --radius 10m --length 2mm"


@pytest.fixture
def folder(monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("cache").resolve()))
    monkeypatch.delenv("VRJAX_NO_CACHE")
    return Path("cache/vrjax")


def in_a_new_process(*options):
    command = [sys.executable, "-B", "-m", "vrjax", *COMMAND.split(), "--json", *options]
    done = subprocess.run(command, capture_output=True, check=True)
    assert all(b" s  " in line for line in done.stderr.splitlines())  # a busy machine may report its progress
    return done.stdout


@pytest.mark.slow
def test_a_damaged_or_unusable_cache_changes_no_result(folder, monkeypatch):
    expected = in_a_new_process("--no-cache")
    assert not folder.exists()
    assert in_a_new_process() == expected
    files = {file: file.stat().st_mtime_ns for file in folder.glob("programs/*/*")}
    assert any(file.name.endswith("cache") for file in files)
    assert in_a_new_process() == expected
    assert files == {file: file.stat().st_mtime_ns for file in folder.glob("programs/*/*")}
    for file in files:
        file.write_bytes(file.read_bytes()[:100])
    assert in_a_new_process() == expected
    assert all(file.stat().st_size > 100 for file in files if file.exists())
    monkeypatch.setenv("XDG_CACHE_HOME", os.devnull)
    assert in_a_new_process() == expected


def test_the_cache_is_private_and_bounded_and_leaves_no_setting(folder, monkeypatch):
    old = folder / "programs/other/old"
    old.parent.mkdir(parents=True)
    old.write_bytes(bytes(2_000_000))
    os.utime(old, (0, 0))
    monkeypatch.setattr(cache, "MOST_BYTES", 2_000_000)
    before = dict(jax.config.values)
    run_json(COMMAND)
    assert not old.exists() and list(folder.glob("programs/*/*"))
    assert folder.stat().st_mode & 0o077 == 0 and jax.config.values == before


@pytest.mark.slow
def test_a_replaced_source_and_dangling_links_give_no_stale_result(folder):
    shutil.copytree(vr.__path__[0], "vrjax", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(DATA, "vrjax/data", dirs_exist_ok=True)
    before = json.loads(in_a_new_process())["scattering_angle"]
    source = Path("vrjax/scattering/amorphous.py")
    times = source.stat()
    source.write_bytes(source.read_bytes().replace(b"13.6 * MeV", b"27.2 * MeV"))
    os.utime(source, ns=(times.st_atime_ns, times.st_mtime_ns))
    kept = next(folder.glob("programs/*"))
    for link in (kept / "link", Path("vrjax/.#beam.py")):
        link.symlink_to("nowhere")
    with open(kept / "large", "wb") as file:
        file.truncate(400_000_000)  # sparse
    assert json.loads(in_a_new_process())["scattering_angle"] == pytest.approx(2 * before)
    assert not (kept / "large").exists()
