"""Seeded test-beam runs that mix every fault at random, and the pulls of their data sheets against the truth.

Each kind of crystal is tracked once, densely in the incidence. A run's particle takes the deflection of a tracked one
with nearly its incidence. A peak's truth is what a far longer run gives in the same windows, rightly corrected.
"""

import functools
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import vrjax as vr
from vrjax.measuring.channeled_peak import ChanneledPeak
from vrjax.measuring.channeling import merging
from vrjax.measuring.figures import Choices, figures_of
from vrjax.units import GeV, mm, urad

# The plane, the radius, the length, the momentum, the particle and how many are tracked.
KINDS = {
    "strip": ("110", 5.0, 0.6 * mm, 400 * GeV, "proton", 400_000),
    "quasi-mosaic": ("111", 5.0, 0.5 * mm, 400 * GeV, "proton", 300_000),
    "small bend": ("110", 25.0, 0.7 * mm, 400 * GeV, "proton", 200_000),
    "pions": ("110", 4.0, 0.4 * mm, 150 * GeV, "pi-", 200_000),
    "milliradian": ("110", 0.6, 0.7 * mm, 60 * GeV, "pi+", 200_000),
    "electrons": ("111", 0.0335, 30.5e-3 * mm, 0.855 * GeV, "e-", 200_000),
}
NAMES = ["efficiency", "bend", "reflection_angle", "reflection_width", "capture_share", "torsion", "anticlastic"]
NAMES += ["incoming_error", "goniometer_zero"]


class Pool(NamedTuple):
    crystal: vr.Crystal
    beam: vr.Beam
    theta_c: float
    bend: float
    incidences: np.ndarray
    deflections: np.ndarray

    def deflect(self, incidences, random):
        near = np.searchsorted(self.incidences, incidences) + random.integers(-150, 151, incidences.size)
        ends = random.integers(0, 3000, incidences.size)  # beyond the pool, any amorphous particle will do
        return self.deflections[np.where(near < 0, ends, np.where(near >= self.incidences.size, -1 - ends, near))]


@functools.cache
def pool_of(kind):
    plane, radius, length, momentum, particle, count = KINDS[kind]
    crystal, beam = vr.Crystal(vr.DoyleTurner("Si", plane), radius, length), vr.Beam(momentum, particle)
    theta_c, bend, random = float(vr.critical_angle(crystal, beam)), length / radius, np.random.default_rng(0)
    parts = (
        random.uniform(-4 * theta_c, 4 * theta_c, count // 2),
        random.uniform(-6 * theta_c, bend + 6 * theta_c, count // 2),
    )
    incidences = np.sort(np.concatenate(parts))
    return Pool(crystal, beam, theta_c, bend, incidences, vr.track(crystal, beam, 0, count, incidences).deflection)


def random_run(seed):
    """The pool, the beam line, the scan, the divergence, and how many particles hit."""
    random = np.random.default_rng(seed)
    pool = pool_of(list(KINDS)[seed % len(KINDS)])
    theta_c, bend = pool.theta_c, pool.bend

    def sometimes(chance, value):
        return value if random.random() < chance else 0.0

    style = random.choice(["fixed", "fixed", "scan", "coarse", "reflection", "screen"])
    style = "fixed" if style == "reflection" and bend < 9 * theta_c else style
    centre = random.uniform(-0.3, 0.3) * theta_c
    whole = (-5 * theta_c + centre, min(bend + 4 * theta_c, 12 * theta_c))
    scan = {"fixed": (centre, centre), "reflection": (bend / 2, bend / 2)}.get(style, whole)
    is_screen = style == "screen"
    line = vr.BeamLine(
        torsion=sometimes(0.8, random.uniform(-0.8, 0.8) * theta_c / mm),
        anticlastic=sometimes(0.3, random.uniform(-2, 2) * theta_c / mm),
        bow=sometimes(0.25, random.uniform(-0.3, 0.3) * theta_c / mm**2),
        resolution=random.uniform(0.2, 0.55) * theta_c,
        reading_share=0.0 if is_screen else random.choice([0, 0.5, 1.0]),
        drift=sometimes(0.2 * (style == "fixed"), random.uniform(-1, 1) * theta_c),
        jump=sometimes(0.25 * (style == "fixed"), random.uniform(-1.2, 1.2) * theta_c),
        width=random.choice([1.5, 2, 20]) * mm,
        height=random.choice([2.5, 50]) * mm,
        holder_scattering=4 * theta_c,
        beam_size=0.8 * mm,
        goniometer_step={"coarse": 1.8, "screen": 0.3}.get(style, 0.2) * theta_c,
        goniometer_scale=random.choice([1, 1, -1]) if style == "scan" else 1,
        has_incoming_track=not is_screen,
    )
    divergence = (0.2 if is_screen else random.uniform(1.0, 1.8) if style != "coarse" else 0.7) * theta_c
    return style, pool, line, scan, divergence, int(random.uniform(40_000, 80_000))


def _ideal_figures(sheet, pool, line, scan, divergence, seed):
    random = np.random.default_rng(seed + 10_000)
    events = line._events(lambda each: pool.deflect(each, random), 1_000_000, scan, divergence, seed + 10_000)
    x, y = events["d0_x [mm]"] * mm, events["d0_y [mm]"] * mm
    misread = line.reading_share * line.resolution**2 / 2
    track = events.get("thetaIn_x [urad]", 0.0) * urad * (1 - misread / (misread + divergence**2))
    time = np.linspace(0, 1, x.size)
    best = line.torsion * y + line.bow * y**2 + line.anticlastic * x + line.drift * time + line.jump * (time >= 0.5)
    turn = (events["GonioPos_x [urad]"] * urad - line.goniometer_zero) / line.goniometer_scale
    hits = (np.abs(x) < line.width / 2) & (np.abs(y) < line.height / 2)
    incidence = turn + track - best - (np.median(turn) if sheet.alignment is None else 0.0)
    edges = sheet.map.incidence_edges, sheet.map.deflection_edges
    counts = np.histogram2d(incidence[hits], (events["thetaOut_x [urad]"] * urad - track)[hits], edges)[0]
    windows = sheet.windows
    peak = windows.get("channeled_peak") and ChanneledPeak(
        np.mean(windows["channeled_peak"]), np.ptp(windows["channeled_peak"]) / 4
    )
    chosen = windows.get("reflection"), tuple(windows.get("amorphous", ())), windows.get("dechanneling")
    ideal = vr.MeasuredMap(*edges, counts)
    peak = peak and merging(ideal, sheet.acceptance, peak)
    choices = Choices(pool.theta_c, sheet.acceptance, peak, *chosen, pool.crystal.length)
    return {name: value for name, (value, _) in figures_of(ideal, choices).items()}


class Closure(NamedTuple):
    style: str
    sheet: vr.DataSheet
    pulls: dict
    warnings: list


def closure(seed):
    style, pool, line, scan, divergence, count = random_run(seed)
    random = np.random.default_rng(seed + 5000)
    events = line._events(lambda each: pool.deflect(each, random), count, scan, divergence, seed)
    beam = pool.beam.replace(divergence=divergence * (style == "screen"))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        parts = 2 if line.jump else 1
        files = [str(Path(folder, f"{part}.npz")) for part in range(parts)]
        for part, file in enumerate(files):
            np.savez(file, **{name: np.array_split(each, parts)[part] for name, each in events.items()})
        sheet = vr.measure(files, beam, plane=pool.crystal.potential.plane)
    truth = _ideal_figures(sheet, pool, line, scan, divergence, seed)
    truth |= {"bend": pool.bend, "torsion": line.torsion, "anticlastic": line.anticlastic}
    truth["incoming_error"] = line.resolution * np.sqrt(line.reading_share / 2)
    if not (line.drift or line.bow or line.anticlastic):  # which leave no one zero
        truth["goniometer_zero"] = line.goniometer_zero
    pulls = {
        name: (getattr(sheet, name) - truth[name]) / np.hypot(getattr(sheet, f"{name}_error"), sheet.systematics[name])
        for name in (*NAMES, "dechanneling_angle")
        if name in truth and getattr(sheet, name) is not None
    }
    return Closure(style, sheet, pulls, [str(each.message) for each in caught])
