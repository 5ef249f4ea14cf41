"""Seeded synthetic tables of tracked peaks, and how well a default fit finds their truth."""

from typing import NamedTuple

import numpy as np

import vrjax as vr
from vrjax.units import GeV

# The particle, its momentum in GeV/c, and the crystals' length in metres.
BEAMS = [
    ("proton", 400, 2e-3),
    ("pi-", 150, 1e-3),
    ("e-", 0.855, 30e-6),
    ("pi+", 180, 1e-3),
    ("e+", 0.855, 30e-6),
    ("e-", 20, 0.3e-3),
]
CRYSTALS = [("Si", "110"), ("Si", "111"), ("Ge", "110"), ("Si", "110"), ("Ge", "111")]
EVENTS = 20_000
SYSTEMATIC = 0.015  # θ_c on each angle, which is drawn too
NAMES = ("depth", "max_force")


def tracked_table(seed):
    """Five radii, and the potential that they were tracked in. Every other table states its windows."""
    random = np.random.default_rng(seed)
    (particle, momentum, length), (material, plane) = BEAMS[seed % 6], CRYSTALS[seed % 5]
    beam = vr.Beam(momentum * GeV, particle)
    if seed % 4 == 3:
        truth = vr.Moliere(material, plane, scale=random.uniform(0.87, 1.05))
    else:
        standard, factors = vr.DoyleTurner(material, plane), random.uniform(0.85, 1.15, 2)
        factors[1] = np.clip(factors[1], 0.85 * factors[0], 1.15 * factors[0])
        truth = standard.with_parameters(depth=factors[0] * standard.depth, max_force=factors[1] * standard.max_force)
    theta_c, r_c = (float(each(vr.Crystal(truth, 1.0), beam)) for each in (vr.critical_angle, vr.critical_radius))
    resolution = random.uniform(0.1, 0.5) * theta_c
    radii = np.geomspace(3.5 * r_c, length / (6 * theta_c), 5)

    def peak(crystal, incidences):
        before, after = random.normal(0, resolution / 2**0.5, (2, EVENTS))
        deflections = vr.track(crystal, beam, int(random.integers(2**31)), EVENTS, incidences + before).deflection
        counts, edges = np.histogram(deflections + before + after, np.arange(-7, 7, 0.05) * theta_c)
        return vr.measure_peak(vr.Histogram(edges, counts), (-7 * theta_c, 3 * theta_c))

    lines = []
    for radius in radii:
        crystal, window = vr.Crystal(truth, radius, length), np.array([0.35, 0.6]) * length / radius
        reflected, amorphous = peak(crystal, random.uniform(*window, EVENTS)), peak(crystal, -10 * theta_c)
        cells = {
            "radius [m]": radius,
            "length [m]": length,
            "angle [rad]": reflected.angle + random.normal(0, SYSTEMATIC * theta_c),
            "angle_stat [rad]": reflected.angle_error,
            "angle_sys [rad]": SYSTEMATIC * theta_c,
            "sigma [rad]": reflected.sigma,
            "sigma_stat [rad]": reflected.sigma_error,
            "amorphous_sigma [rad]": amorphous.sigma,
            "amorphous_sigma_stat [rad]": amorphous.sigma_error,
        } | ({"window_low [rad]": window[0], "window_high [rad]": window[1]} if seed // 6 % 2 else {})
        lines.append(",".join(map(str, [particle, momentum, material, plane, *cells.values()])))
    return "\n".join([",".join(["particle", "momentum [GeV/c]", "material", "plane", *cells]), *lines]), truth


class Closure(NamedTuple):
    fit: vr.FitResult
    pulls: np.ndarray  # of V₀ and F_max, each over the side of its 68% interval on which the truth lies


def closure(path, truth, *costs):
    fit = vr.fit(path, *costs)
    pulls = []
    for name in NAMES:
        value, true = fit.values[name], float(getattr(truth, name))
        pulls.append((value - true) / abs(fit.interval(name)[int(true > value)] - value))
    return Closure(fit, np.array(pulls))
