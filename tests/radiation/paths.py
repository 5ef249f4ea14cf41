"""Baier and Katkov's double integral along a true path, Eq. (R1) of docs/radiation.md, in NumPy. Units: m, rad, eV."""

import numpy as np

import vrjax as vr
from vrjax.matter.constants import ELECTRON_MASS, FINE_STRUCTURE, HBAR_C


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


def along_path(angles, step, energy, photon, starts=400, formation_lengths=10, seed=0):
    """dE/dω for one path, which goes on straight beyond both ends. The outer integral is sampled."""
    gamma, left = energy / ELECTRON_MASS, energy - photon
    wavenumber = photon * energy / left / HBAR_C
    longest = formation_lengths * 4 * np.pi * gamma**2 / wavenumber
    lags = np.arange(1, int(longest / step))
    angles = gamma * np.pad(angles - angles.mean(), lags.size + 1, "edge")
    sums, squares = (np.append(0, np.cumsum(each[1:] + each[:-1]) / 2) for each in (angles, angles**2))
    span = angles.size - lags.size - 1
    first = ((np.arange(starts) + np.random.default_rng(seed).random(starts)) * span / starts).astype(int)[:, None]
    last, per_step = first + lags, wavenumber * step / (2 * gamma**2)
    phase = per_step * (lags + squares[last] - squares[first] - (sums[last] - sums[first]) ** 2 / lags)
    spin = (energy**2 + left**2) / (4 * energy * left) * (angles[last] - angles[first]) ** 2
    inner = ((1 + spin) * np.sin(phase) - np.sin(per_step * lags)) @ (np.exp(-((2 * lags / lags.size) ** 4)) / lags)
    return FINE_STRUCTURE * photon / (np.pi * gamma**2 * HBAR_C) * inner.mean() * span * step


def both_ways(crystal, beam, incidence, photons, count=48, paths=integrated_paths):
    """dE/dω along paths, its error, and by orbits. The beam has an rms of a fifth of θ_c."""
    from scipy.special import ndtri

    theta_c = float(vr.critical_angle(crystal, beam))
    fastest = max(abs(incidence), abs(crystal.length / crystal.radius - incidence)) + 2 * theta_c
    gamma, hardest = beam.momentum / ELECTRON_MASS, max(photons) / (1 - max(photons) / beam.momentum)
    step = min(float(crystal.potential.spacing) / fastest / 24, 2 * gamma**2 * HBAR_C / hardest / (2 + gamma * theta_c))
    angles = paths(crystal, beam, incidence + 0.2 * theta_c * ndtri((np.arange(count) + 0.5) / count), step)
    found = np.array(
        [[along_path(each, step, beam.momentum, photon, seed=i) for photon in photons] for i, each in enumerate(angles)]
    )
    edges = np.outer(photons, [0.96, 1.04]).ravel()
    numbers = vr.photon_spectrum(crystal, beam.replace(divergence=0.2 * theta_c), incidence, edges, scattering=False)
    return found.mean(0), found.std(0) / np.sqrt(count), np.asarray(numbers)[::2] / 0.08
