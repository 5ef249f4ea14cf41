"""Work that any release can do. As a script it times the work that each line of its input names."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import vrjax as vr

PARABOLA, SILICON, PROTONS = vr.Parabolic(22.7, 6e11), vr.DoyleTurner("Si", "110"), vr.Beam(400e9)
STF45 = vr.Crystal(SILICON, 13.82, 2e-3)
RING = vr.Ring(300.0, 0.507e-9, gap=5, absorber_gap=7, phase_advance=0.191, tune=0.3107)


def uniform(low, high, count):
    return jnp.asarray(np.random.default_rng(count).uniform(low, high, count))


def mean_with_gradient(potential=SILICON, count=50_000):
    """By the radius and the potential's two parameters, at each radius."""
    at_one = jax.value_and_grad(lambda each, radius: vr.mean_angle(vr.Crystal(each, radius), PROTONS), (0, 1))
    compiled, radii = jax.jit(jax.vmap(at_one, (None, 0))), uniform(2, 100, count)
    return lambda: compiled(potential, radii), count


def thick_angle(count=1_000_000):
    compiled = jax.jit(lambda radius, nu: vr.thick_angle(vr.Crystal(PARABOLA, radius), PROTONS, nu))
    radii, nu = uniform(1, 100, count), uniform(0, 1, count + 1)[1:]
    return lambda: compiled(radii, nu), count


def tracker(count=16_384):
    return lambda: vr.track(STF45, PROTONS, 0, count, 70e-6).deflection, count


def ten_thousand_particles():
    return tracker(10_000)[0], 1


def exit_profile(length=2e-3):
    crystal, beam, edges = STF45.replace(length=length), PROTONS.replace(divergence=3e-6), np.linspace(-6e-5, 2e-4, 131)
    return lambda: vr.exit_profile(crystal, beam, length / 13.82 / 2, edges), 1


def profile_gradient():
    beam = PROTONS.replace(divergence=3e-6)
    grid = vr.PhaseGrid.covering(STF45, beam, 70e-6)
    compiled = jax.jit(jax.value_and_grad(lambda *given: vr.exit_profile(*given, [-1, -1e-5], grid)[0], (0, 1, 2)))
    return lambda: compiled(STF45, beam, 70e-6), 1


def angular_scan():
    crystal, incidences = vr.Crystal(SILICON, 80.0, 4e-3), np.linspace(-15e-6, 65e-6, 81)
    return lambda: vr.ring_losses(crystal, vr.Beam(6.8e12), RING, incidences), 1


def photon_spectrum():
    crystal, beam = vr.Crystal(SILICON, 3.0, 0.4e-3), vr.Beam(120e9, "e+", 5e-6)
    return lambda: vr.photon_spectrum(crystal, beam, 65e-6, np.geomspace(1e8, 1e11, 51)), 1


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    made = {}
    for name in map(str.strip, sys.stdin):
        if name not in made:
            made[name] = globals()[name]()
            jax.block_until_ready(made[name][0]())
        start = time.perf_counter()
        jax.block_until_ready(made[name][0]())
        print((time.perf_counter() - start) / made[name][1], flush=True)
