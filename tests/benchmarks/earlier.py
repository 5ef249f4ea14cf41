"""This checkout beside an earlier commit, each in a process of its own."""

import compileall
import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.first_calls import WORKS as FIRST_CALLS
from tests.benchmarks.timing import Row, run_process

ROOT = Path(__file__).parent.parent.parent
WORKS = {
    "Doyle–Turner mean with its gradient, a point": ("mean_with_gradient",) * 2,
    "parabolic thick_angle, a point": ("thick_angle",) * 2,
    "tracker through STF45, a particle": ("tracker",) * 2,
    "exit_profile, against 10,000 tracked particles": ("exit_profile", "ten_thousand_particles"),
    "a ring's losses at 81 incidences": ("angular_scan",) * 2,
    "a photon spectrum of 50 bins": ("photon_spectrum",) * 2,
}
ROUNDS = {"mean_with_gradient": 30, "thick_angle": 60}  # short work needs more to meet a quiet moment
FIRST_ROUNDS = 3  # each in a new process, from an empty cache
PREDICT = "predict --model doyle-turner --radius 10m"
DESIGNS = "--beyond 5urad --divergence 10urad", "--beyond 4.5urad --divergence 11urad --momentum 350GeV"
CORRECTED = "dTheta_x_vs_Impact_x_cor"
MAP_COLUMNS = "file,histogram,radius [m],length [mm],momentum [GeV/c],particle,plane,curvature_shape,window [urad]"
# Only the runs at one alignment get a shape, since 0.2.0 cannot afford one in a scan.
MAPS = {
    "STF45": f"{CORRECTED},13.82,2,400,proton,110,,-70:214",
    "ST101": f"{CORRECTED},12.24,1.988,400,proton,110,,",
    "STF99": f"{CORRECTED},16.35,1.994,400,proton,110,,",
    "STF49": "hH8,3.24,0.8,400,proton,110,free,",
    "STF38": f"{CORRECTED},8.8,1.89,400,proton,110,free,",
    "QMP27": "hH8,16.28,1.77,400,proton,111,free,",
    "QMP25": f"{CORRECTED},12.24,2.1,180,pi+,111,free,",
}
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


def command(words, tree, **variables):
    """Its seconds and its peak memory in GB."""
    return run_process(sys.executable, "-m", "vrjax", *words.split(), PYTHONPATH=tree, **variables)


def works(commit, older):
    with worker(str(ROOT)) as now, worker(older) as then:
        for work, (ours, theirs) in WORKS.items():
            times = np.min([(now(ours), then(theirs)) for _ in range(ROUNDS.get(ours, 8))], 0)
            yield Row(work, times[0], commit, times[1])
    times = np.min([[command(PREDICT, tree)[0] for tree in (str(ROOT), older)] for _ in range(3)], 0)
    yield Row("a first predict --model doyle-turner", times[0], commit, times[1])


def first_calls(commit, older):
    def times(work, tree):
        script = [sys.executable, str(ROOT / "tests/benchmarks/first_calls.py"), work]
        printed = subprocess.check_output(script, env=os.environ | {"PYTHONPATH": tree}, text=True)
        return [float(each) for each in printed.split()]

    for work in FIRST_CALLS:
        ours, theirs = np.min([[times(work, tree) for tree in (str(ROOT), older)] for _ in range(FIRST_ROUNDS)], 0)
        yield Row(f"a first {work}", ours[0], commit, theirs[0])
        yield Row("the same, compiled", ours[1], commit, theirs[1])


def twice(names, commands, commit, older):
    """A first command from an empty cache and a second after it, each beside the same of the earlier commit."""

    def from_empty(tree):
        with tempfile.TemporaryDirectory() as cache:
            return [command(each, tree, XDG_CACHE_HOME=cache) for each in commands]

    ours, theirs = np.min([[from_empty(tree) for tree in (str(ROOT), older)] for _ in range(FIRST_ROUNDS)], 0)
    for name, (seconds, memory), (their_seconds, _) in zip(names, ours, theirs, strict=True):
        yield Row(f"{name}, in {memory:.1f} GB", seconds, commit, their_seconds)


def design(commit, older):
    names = "a first design with scattering", "a second, with other numbers"
    yield from twice(names, [f"design --scattering {each}" for each in DESIGNS], commit, older)


def fit(commit, older):
    """This is the default, but for the paper's parabola beside it."""
    words = "fit --scattering --model doyle-turner --free depth --free max_force"
    yield from twice(["a first fit of UA9's peaks", "the same, compiled"], [words] * 2, commit, older)


def element(commit, older):
    ours = run_process(sys.executable, "-c", ELEMENT.format(", method='averaged'"), PYTHONPATH=str(ROOT))[0]
    theirs = run_process(sys.executable, "-c", ELEMENT.format(""), PYTHONPATH=older)[0]
    yield Row("an LHC crystal for Xsuite, with the imports", ours, commit, theirs)


def maps(commit, older, name, folder):
    """One of UA9's, or "joint" for all seven together."""
    with tempfile.TemporaryDirectory() as scratch:
        rows = [f"{folder.resolve() / each}.root,{MAPS[each]}" for each in (MAPS if name == "joint" else [name])]
        (table := Path(scratch, "maps.csv")).write_text("\n".join([MAP_COLUMNS, *rows]))
        yield from twice([f"a first fit of {name}", "the same, compiled"], [f"fit --maps {table}"] * 2, commit, older)


GROUPS = {group.__name__: group for group in (works, first_calls, fit, design, element)}


def against(commit, names, folder):
    with tempfile.TemporaryDirectory() as older:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", older], input=archive, check=True)
        for tree in (ROOT, older):  # as an installer does
            compileall.compile_dir(Path(tree, "vrjax"), quiet=1)
        for name in names:
            yield from GROUPS[name](commit, older) if name in GROUPS else maps(commit, older, name, folder)
