"""This checkout beside an earlier commit, each in a process of its own."""

import compileall
import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.timing import Row, run_process

ROOT = Path(__file__).parent.parent.parent
WORKS = {
    "Doyle–Turner mean with its gradient, a point": ("mean_with_gradient",) * 2,
    "parabolic thick_angle, a point": ("thick_angle",) * 2,
    "tracker through STF45, a particle": ("tracker",) * 2,
    "exit_profile, against 10,000 tracked particles": ("exit_profile", "ten_thousand_particles"),
}
ROUNDS = {"mean_with_gradient": 30, "thick_angle": 60}  # short work needs more to meet a quiet moment
PREDICT = "predict --model doyle-turner --radius 10m --length 2mm"
DESIGNS = (
    "--beyond 5urad --divergence 10urad",
    "--beyond 4urad --divergence 12urad --momentum 300GeV",
    "--beyond 4.5urad --divergence 11urad --momentum 350GeV",
)


@contextlib.contextmanager
def worker(tree):
    command = [sys.executable, str(ROOT / "tests/benchmarks/works.py")]
    options = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "text": True,
        "env": os.environ | {"PYTHONPATH": tree},
    }
    with subprocess.Popen(command, **options) as process:

        def time_of(name):
            print(name, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield time_of


def against(commit):
    with tempfile.TemporaryDirectory() as older, tempfile.TemporaryDirectory() as cache:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", older], input=archive, check=True)
        trees = str(ROOT), older
        for tree in trees:  # as an installer does
            compileall.compile_dir(Path(tree, "vrjax"), quiet=1)
        with worker(trees[0]) as now, worker(trees[1]) as then:
            for work, (ours, theirs) in WORKS.items():
                times = np.min([(now(ours), then(theirs)) for _ in range(ROUNDS.get(ours, 8))], 0)
                yield Row(work, times[0], commit, times[1])

        def command(words, tree, **variables):
            return run_process(sys.executable, "-m", "vrjax", *words.split(), PYTHONPATH=tree, **variables)[0]

        times = np.min([[command(PREDICT, tree) for tree in trees] for _ in range(3)], 0)
        yield Row("a first predict --model doyle-turner", times[0], commit, times[1])
        first, *later = (f"design --model doyle-turner {each}" for each in DESIGNS)
        yield Row("a first design --model doyle-turner", command(first, trees[0], XDG_CACHE_HOME=cache))
        times = np.min([[command(each, tree, XDG_CACHE_HOME=cache) for tree in trees] for each in later], 0)
        yield Row("a second one, with other numbers", times[0], commit, times[1])
