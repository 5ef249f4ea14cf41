"""Seeded random crystals and beams, on which the averaged model is compared with the resolved one."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

import vrjax as vr
from vrjax.units import GeV

# Each with the least and the greatest momentum in GeV/c.
BEAMS = [("proton", 20, 7000), ("pi+", 20, 200), ("pi-", 20, 200), ("e+", 0.8, 50), ("e-", 0.8, 50), ("Pb", 3e3, 5e5)]
POTENTIALS = [
    *3 * [lambda: vr.DoyleTurner("Si", "110")],
    *2 * [lambda: vr.DoyleTurner("Si", "111")],
    lambda: vr.DoyleTurner("Ge", "110"),
    lambda: vr.DoyleTurner("C", "110"),
    lambda: vr.DoyleTurner("W", "110"),
    lambda: vr.Moliere("Si", "110"),
    lambda: vr.Parabolic(22.7, 6e11),
]
SMOOTHING = 0.4  # θ_c


class SetUp(NamedTuple):
    crystal: vr.Crystal
    beam: vr.Beam  # with one divergence for each incidence
    incidences: np.ndarray
    theta_c: float


def random_setup(seed, questions):
    """From 3 to 50 oscillations and from R_c/2 to 200 R_c. Most incidences lie at the two ends of the reflection."""
    random = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    particle, *momenta = BEAMS[random.integers(len(BEAMS))]
    beam = vr.Beam(between(*momenta) * GeV, particle)
    straight = vr.Crystal(POTENTIALS[random.integers(len(POTENTIALS))](), 1.0)
    theta_c = float(vr.critical_angle(straight, beam))
    radius = between(0.5, 200) * float(vr.critical_radius(straight, beam))
    oscillation = np.pi * float(straight.potential.spacing) / theta_c
    length = max(min(between(3, 50) * oscillation, 40 * theta_c * radius), 3.01 * oscillation)
    bend = length / radius / theta_c
    places = random.choice([0, 0, 0, 1, 0.5], questions)
    incidences = places * bend + random.uniform(-1.6, 1.6, questions)
    divergences = random.choice([0, 0.1, 0.3, 0.3, 0.6, 1.0], questions)
    crystal = straight.replace(radius=radius, length=length)
    return SetUp(crystal, beam.replace(divergence=divergences * theta_c), incidences * theta_c, theta_c)


def edges_of(set_up):
    bend = set_up.crystal.length / set_up.crystal.radius / set_up.theta_c
    return np.linspace(-12, bend + 12, 801) * set_up.theta_c


def distance(first, second, set_up):
    """The largest difference between two distribution functions, each smoothed by a Gaussian."""
    edges = edges_of(set_up) / set_up.theta_c
    smoothing = ndtr((edges[None] - (edges[1:] + edges[:-1])[:, None] / 2) / SMOOTHING)
    return np.abs((np.asarray(first) - np.asarray(second)) @ smoothing).max(-1)


def resolved_profiles(set_up):
    crystal, beam, incidences, _ = set_up
    grid = vr.PhaseGrid.covering(crystal, beam, 0.0).replace(single=True)
    return np.asarray(vr.exit_profile(crystal, beam, incidences, edges_of(set_up), grid))


def judged(seed, questions):
    """For each question: the distance between the two models, and whether the averaged one warned."""
    set_up = crystal, beam, incidences, _ = random_setup(seed, questions)
    profiles, warned = [], []
    for incidence, divergence in zip(incidences, beam.divergence, strict=True):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            one = beam.replace(divergence=divergence)
            profiles.append(vr.exit_profile(crystal, one, incidence, edges_of(set_up), method="averaged"))
        warned.append(any("resolved method" in str(each.message) for each in caught))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return distance(profiles, resolved_profiles(set_up), set_up), warned
