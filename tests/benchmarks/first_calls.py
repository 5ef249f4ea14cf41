"""Prints the time of one first call, with the library's default settings, and its time once compiled."""

import itertools
import sys
import time

import jax
import numpy as np

import vrjax as vr

SILICON = vr.DoyleTurner("Si", "110")
STF45, PROTONS = vr.Crystal(SILICON, 13.82, 2e-3), vr.Beam(400e9, divergence=3e-6)
EDGES, INCIDENCES = np.linspace(-60e-6, 200e-6, 131), np.linspace(-40e-6, 180e-6, 56)
CALLS = itertools.count()
# The radius, the length and the momentum.
OTHERS = [
    (12.24, 1.988e-3, 400e9),
    (8.8, 1.89e-3, 400e9),
    (3.24, 0.8e-3, 400e9),
    (35.7, 2e-3, 400e9),
    (10.0, 1e-3, 180e9),
    (20.0, 3e-3, 450e9),
    (80.0, 4e-3, 6.8e12),
    (5.0, 0.6e-3, 120e9),
]


def fresh():
    """STF45 with a radius that no earlier call had, so that nothing can be remembered."""
    return STF45.replace(radius=STF45.radius + 1e-9 * next(CALLS))


def profile(crystal=None, beam=PROTONS, **options):
    return vr.exit_profile(crystal or fresh(), beam, 0.0, EDGES, method="averaged", **options)


def whole_map():
    return vr.deflection_map(fresh(), vr.Beam(400e9), INCIDENCES, EDGES, vr.Detector(3e-6, 3e-6), method="averaged")


def other_crystals():
    profile().block_until_ready()
    return lambda: [profile(vr.Crystal(SILICON, *each[:2]), PROTONS.replace(momentum=each[2])) for each in OTHERS]


def gradient():
    grid = vr.OrbitGrid.covering(STF45, PROTONS, 0.0)
    slopes = jax.jit(jax.grad(lambda crystal: (profile(crystal, grid=grid) ** 2).sum()))
    return lambda: slopes(STF45)


def exact_gradient():
    slopes = jax.jit(jax.grad(lambda crystal: (vr.profile(crystal, PROTONS, EDGES, 3e-6) ** 2).sum()))
    return lambda: slopes(STF45)


WORKS = {
    "averaged exit_profile": lambda: profile,
    "averaged deflection_map": lambda: whole_map,
    "profile of eight other crystals and beams": other_crystals,
    "jit(grad) of the averaged profile": gradient,
    "jit(grad) of the exact profile": exact_gradient,
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    work, times = WORKS[sys.argv[1]](), []
    for _ in range(30):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    print(times[0], min(times))
