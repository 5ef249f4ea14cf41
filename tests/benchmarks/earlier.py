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
DESIGNS = "--beyond 5urad --divergence 10urad", "--beyond 4.5urad --divergence 11urad --momentum 350GeV"
STF45_MAP = (
    "--histogram dTheta_x_vs_Impact_x_cor --radius 13.82m --length 2mm --momentum 400GeV --window -70urad:214urad"
)
ELEMENT = "import vrjax as vr, vrjax.xsuite as x\n"
ELEMENT += "x.BentCrystal(vr.Crystal(vr.DoyleTurner('Si', '110'), 80.0, 4e-3), vr.Beam(6.8e12){})"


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
        first, second = (f"design --scattering {each}" for each in DESIGNS)
        theirs = command(f"{first} --no-cache", trees[1])
        yield Row("a first design with scattering", command(first, trees[0], XDG_CACHE_HOME=cache), commit, theirs)
        yield Row("a second, with other numbers", command(second, trees[0], XDG_CACHE_HOME=cache), commit, theirs)
        scripts = ELEMENT.format(", method='averaged'"), ELEMENT.format("")
        times = [
            run_process(sys.executable, "-c", *each[:1], PYTHONPATH=each[1])[0]
            for each in zip(scripts, trees, strict=True)
        ]
        yield Row("an LHC crystal for Xsuite, with the imports", times[0], commit, times[1])
        if (data := ROOT.parent / "shared/ua9/STF45.root").exists():
            fit = f"fit --map {data} {STF45_MAP}"
            theirs = command(f"{fit} --no-cache", trees[1])
            yield Row("a first fit of STF45's map", command(fit, trees[0], XDG_CACHE_HOME=cache), commit, theirs)
            yield Row(
                "a second, averaged",
                command(f"{fit} --method averaged", trees[0], XDG_CACHE_HOME=cache),
                commit,
                theirs,
            )
