"""Print the table of docs/benchmarks.md: `python -m tests.benchmarks [GROUP …]`."""

import os
import platform
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import vrjax as vr
from tests.benchmarks import baselines
from tests.benchmarks.timing import MILLION, Row, least_times, run_process, unit_work
from vrjax.text.tables import text_table
from vrjax.tracking.medium import build_medium
from vrjax.tracking.stepping import cross

PARABOLA, PROTONS, VRJAX = vr.Parabolic(22.7, 6e11), vr.Beam(400e9), (sys.executable, "-m", "vrjax")
RANDOM = np.random.default_rng(1)


def in_units(work, function, count, target):
    unit, seconds = least_times(unit_work(), function)
    return Row(work, seconds / count / (unit / MILLION), " units", target)


def speed_up(work, ours, our_count, theirs, their_count, target, rounds=5):
    our_time, their_time = least_times(ours, theirs, rounds=rounds)
    return Row(work, their_time / their_count / (our_time / our_count), "×", target, at_most=False)


def mean_with_gradient(potential, radii):
    """The mean, and its gradient by the radius and the potential's two parameters, at each radius."""
    at_one = jax.value_and_grad(lambda each, radius: vr.mean_angle(vr.Crystal(each, radius), PROTONS), (0, 1))
    compiled = jax.jit(jax.vmap(at_one, (None, 0)))
    return lambda: compiled(potential, radii)


def parabola():
    radii, nu = jnp.asarray(RANDOM.uniform(1, 100, MILLION)), jnp.asarray(RANDOM.uniform(0, 1, MILLION))
    yield in_units("parabolic mean with its gradient", mean_with_gradient(PARABOLA, radii), MILLION, 3)
    thick = jax.jit(lambda radius, beam, nu: vr.thick_angle(vr.Crystal(PARABOLA, radius), beam, nu))
    for name, beam, target in (("positive", PROTONS, 15), ("negative", vr.Beam(400e9, "pi-"), 30)):
        yield in_units(f"parabolic thick_angle, {name}", lambda beam=beam: thick(radii, beam, nu), MILLION, target)

    straight, few = vr.Crystal(PARABOLA, 1.0), np.asarray(nu[:200])
    radius, theta_c = 25 * vr.critical_radius(straight, PROTONS), vr.critical_angle(straight, PROTONS)
    ours, theirs = lambda: thick(radius, PROTONS, nu), lambda: baselines.papers_sum(1 / 25, 20, few)
    np.testing.assert_allclose(ours()[:200] / theta_c, theirs(), atol=0.04)  # the sum's own truncation
    yield speed_up("thick_angle against the paper's sum in NumPy", ours, MILLION, theirs, few.size, 500)


def atomic():
    potential, radii = vr.DoyleTurner("Si", "110"), jnp.asarray(RANDOM.uniform(2, 100, 50_000))
    ours = mean_with_gradient(potential, radii)
    yield in_units("Doyle–Turner mean with its gradient", ours, radii.size, 400)

    def theirs():
        return [baselines.doyle_turner_mean_with_gradient(r, 1.0, potential.thermal_amplitude) for r in few]

    few, (means, (_, by_radius)) = radii[:10].tolist(), ours()
    np.testing.assert_allclose([means[:10], by_radius[:10]], np.transpose([(m, g[0]) for m, g in theirs()]), 1e-3)
    yield speed_up("the same against SciPy quadrature", ours, radii.size, theirs, len(few), 1000)


def toys():
    result, data = vr.fit(), vr.read_measurements()
    drawn, start = result.toys(10_000), (result.values["depth"], result.values["max_force"] / 1e11)

    def theirs():
        return baselines.minuit_toys(data.radius, drawn.observed[:300], data.angle_error, PROTONS.pv, start)

    np.testing.assert_allclose(drawn.values["depth"][:300], theirs(), atol=0.05)
    yield speed_up("10,000 toy fits against a loop of iminuit", lambda: result.toys(10_000), 10_000, theirs, 300, 50)
    ours = least_times(lambda: result.toys(10_000))[0]
    with mock.patch("vrjax.fitting.minimum.minimise", baselines.optax_minimise):
        jax.clear_caches()
        yield Row(
            "the same against optax's line search", least_times(lambda: result.toys(10_000))[0] / ours, "×", 1, False
        )
    jax.clear_caches()


def start_up():
    commands = (sys.executable, "-c", "import jax, optax, matplotlib.pyplot"), (*VRJAX, "fit")
    commands += ((*VRJAX, "fit", "--model", "doyle-turner"),)
    imports, *fits = least_times(*(lambda each=each: run_process(*each) for each in commands), rounds=3)
    yield Row("cold `vrjax fit` over the imports", fits[0] / imports, "×", 2.5)
    yield Row("the same with doyle-turner", fits[1] / imports, "×", 5)
    log = subprocess.run([sys.executable, "-X", "importtime", *VRJAX[1:], "--help"], capture_output=True, text=True)
    loaded = [line.split("|")[-1].strip().split(".")[0] for line in log.stderr.splitlines()]
    yield Row("JAX modules that `vrjax --help` imports", loaded.count("jax"), "", 0)


def scans():
    small, large = (
        run_process(*VRJAX, "scan", "--axis", f"radius=1m:100m:{rows}", "--axis", "momentum=50GeV:7TeV:10000")
        for rows in (1000, 10_000)
    )
    yield Row("scan of 10⁸ points over 10⁷: time", large[0] / small[0], "×", 11)
    yield Row("the same: peak memory", large[1] / small[1], "×", 1.2)
    yield Row("scan of 10⁸ points: peak memory", large[1], " GB", 1.5)


def tracker():
    crystal, count, angle = vr.Crystal(vr.DoyleTurner("Si", "110"), 13.82, 0.5e-3), 8192, 18e-6
    medium, steps, unit = build_medium(crystal, PROTONS, None)

    def ours():
        return vr.track(crystal, PROTONS, 0, count, angle)

    yield in_units("tracker, per particle and step", ours, count * steps, 4)
    start = np.array([1, 2], np.uint32), np.arange(count, dtype=np.uint32), RANDOM.uniform(size=count)
    start += (np.full(count, -angle / unit),)
    np.testing.assert_allclose(cross(medium, *start, 32, True, False), baselines.cross(medium, *start, 32), atol=1e-8)
    theirs = lambda: baselines.cross(medium, *start, 320)  # noqa: E731
    yield speed_up("the same against vectorised NumPy", ours, count * steps, theirs, count * 320, 3)


GROUPS = {group.__name__: group for group in (parabola, atomic, toys, start_up, scans, tracker)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - GROUPS.keys():
        sys.exit(f"there is no group {unknown.pop()!r}. Choose from: {', '.join(GROUPS)}")
    jax.config.update("jax_enable_x64", True)
    rows = [row.cells() for name in sys.argv[1:] or GROUPS for row in GROUPS[name]()]
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {os.cpu_count()} cores, {jax.default_backend()}")
    print(f"One unit is {least_times(unit_work())[0] * 1e9 / MILLION:.2g} ns\n")
    print(text_table(["work", "measured", "target", ""], rows))
