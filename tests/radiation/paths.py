"""Baier and Katkov's double integral along a true path, Eq. (R1) of docs/radiation.md, in NumPy. Units: m, rad, eV.

`python -m tests.radiation.paths` prints tests/reference/double-integral.csv, which takes about ten minutes.
"""

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import vrjax as vr
from tests.support import PARABOLA
from vrjax.matter.constants import ELECTRON_MASS, FINE_STRUCTURE, HBAR_C

POTENTIALS = {"doyle-turner": vr.DoyleTurner("Si", "110"), "parabolic": PARABOLA}
RADIUS, LENGTH, MOMENTUM = 3.0, 0.4e-3, 120e9
PHOTONS = MOMENTUM * np.array([0.01, 0.02, 0.04, 0.08, 0.16, 0.3])
# The potential, the particle, the incidence and the number of paths.
CASES = [
    ("doyle-turner", "e+", 65e-6, 1000),
    ("doyle-turner", "e-", 65e-6, 1000),
    ("parabolic", "e+", 65e-6, 600),
    ("parabolic", "e-", 65e-6, 600),
    ("doyle-turner", "e+", 0.0, 4000),
    ("doyle-turner", "e-", 0.0, 3000),
]


def set_up(potential, particle):
    """The crystal, and a beam with an rms of a fifth of θ_c."""
    crystal, beam = vr.Crystal(POTENTIALS[potential], RADIUS, LENGTH), vr.Beam(MOMENTUM, particle)
    return crystal, beam.replace(divergence=0.2 * float(vr.critical_angle(crystal, beam)))


def integrated_paths(crystal, beam, incidences, step):
    """(paths, steps): the angle in the laboratory, by leapfrog in the tabulated force. The entrances fill a period."""
    spacing, count = float(crystal.potential.spacing), len(incidences)
    table = np.linspace(0, 1, 4097)
    pull = -beam.charge * np.asarray(crystal.potential.as_curve().slope(table)) / spacing / beam.momentum
    x, speed = spacing * ((np.arange(count) * 0.618034 + 0.3) % 1), -np.asarray(incidences, float)
    speeds = [speed]
    for _ in range(round(crystal.length / step)):
        x = x + speed * step / 2
        speed = speed + step * (np.interp(x / spacing % 1, table, pull) + 1 / crystal.radius)
        x = x + speed * step / 2
        speeds.append(speed)
    return (np.arange(len(speeds))[:, None] * step / crystal.radius - np.array(speeds)).T


def exact_paths(crystal, beam, incidences, step):
    """The same from the paper's closed forms for the parabola."""
    depths = np.arange(int(crystal.length / step) + 1) * step
    impacts = crystal.potential.spacing * ((np.arange(len(incidences)) * 0.618034 + 0.3) % 1 - 0.5)
    return np.array(
        [vr.trajectory(crystal, beam, *each, depths).angle for each in zip(impacts, incidences, strict=True)]
    )


def along_path(angles, step, energy, photon, starts=40, formation_lengths=10, seed=0):
    """dE/dω for one path, which goes on straight beyond both ends. The outer integral is sampled."""
    gamma, left = energy / ELECTRON_MASS, energy - photon
    wavenumber = photon * energy / left / HBAR_C
    longest = formation_lengths * 4 * np.pi * gamma**2 / wavenumber
    lags = np.arange(1, int(longest / step))
    angles = gamma * np.pad(angles - angles.mean(), lags.size + 1, "edge")
    sums, squares = (np.append(0, np.cumsum(each[1:] + each[:-1]) / 2) for each in (angles, angles**2))
    span = angles.size - lags.size - 1
    first = ((np.arange(starts) + np.random.default_rng(seed).random(starts)) * span / starts).astype(int)

    def rise(values):
        return sliding_window_view(values[1:], lags.size)[first] - values[first, None]

    per_step, fading = wavenumber * step / (2 * gamma**2), np.exp(-((2 * lags / lags.size) ** 4)) / lags
    phase = per_step * (lags + rise(squares) - rise(sums) ** 2 / lags)
    spin = (energy**2 + left**2) / (4 * energy * left) * rise(angles) ** 2
    inner = ((1 + spin) * np.sin(phase.astype(np.float32))) @ fading - np.sin(per_step * lags) @ fading
    return FINE_STRUCTURE * photon / (np.pi * gamma**2 * HBAR_C) * inner.mean() * span * step


def along_paths(potential, particle, incidence, count, photons=PHOTONS):
    """The mean of dE/dω, and its error."""
    from scipy.special import ndtri

    crystal, beam = set_up(potential, particle)
    theta_c = float(vr.critical_angle(crystal, beam))
    fastest = max(abs(incidence), abs(crystal.length / crystal.radius - incidence)) + 2 * theta_c
    gamma, hardest = beam.momentum / ELECTRON_MASS, max(photons) / (1 - max(photons) / beam.momentum)
    step = min(float(crystal.potential.spacing) / fastest / 24, 2 * gamma**2 * HBAR_C / hardest / (2 + gamma * theta_c))
    paths = exact_paths if potential == "parabolic" else integrated_paths
    incidences = incidence + beam.divergence * ndtri((np.arange(count) + 0.5) / count)
    angles = paths(crystal, beam.replace(divergence=0.0), incidences, step)
    found = np.array(
        [[along_path(each, step, beam.momentum, photon, seed=i) for photon in photons] for i, each in enumerate(angles)]
    )
    return found.mean(0), found.std(0) / np.sqrt(count)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("potential,particle,incidence [rad],paths,photon [eV],dE/domega,error")
    for case in CASES:
        for row in zip(PHOTONS, *along_paths(*case), strict=True):
            print(*case, *(f"{each:.4g}" for each in row), sep=",", flush=True)
