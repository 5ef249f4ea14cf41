"""Designs on the transport solver, each checked with 200,000 tracked particles."""

import time

import numpy as np
from study import save_beside, show_table

import vrjax as vr
from vrjax.plots.common import new_figure
from vrjax.units import GeV, mm, urad

COUNT = 200_000
SI110, PROTONS, LHC = (
    vr.DoyleTurner("Si", "110"),
    vr.Beam(400 * GeV, divergence=10 * urad),
    vr.Beam(6800 * GeV, divergence=2 * urad),
)
DEMANDS = {
    "400 GeV/c p, 10 µrad, beyond 5 µrad": (SI110, PROTONS, {"beyond": 5 * urad}),
    "the same, free shape": (SI110, PROTONS, {"beyond": 5 * urad, "curvature_shape": 16}),
    "400 GeV/c p, 5 µrad, into 130 to 170 µrad": (
        SI110,
        PROTONS.replace(divergence=5 * urad),
        {"between": (130 * urad, 170 * urad)},
    ),
    "400 GeV/c p, 10 µrad, five crystals, beyond 40 µrad": (SI110, PROTONS, {"beyond": 40 * urad, "crystals": 5}),
    "150 GeV/c π⁻, 10 µrad, beyond 5 µrad": (SI110, vr.Beam(150 * GeV, "pi-", 10 * urad), {"beyond": 5 * urad}),
    "20 GeV/c e⁻, (111), 20 µrad, beyond 10 µrad": (
        vr.DoyleTurner("Si", "111"),
        vr.Beam(20 * GeV, "e-", 20 * urad),
        {"beyond": 10 * urad},
    ),
    "6.8 TeV/c p, 2 µrad, beyond 1.5 µrad": (SI110, LHC, {"beyond": 1.5 * urad}),
    "6.8 TeV/c p, 1 µrad, into 45 to 55 µrad": (
        SI110,
        LHC.replace(divergence=1 * urad),
        {"between": (45 * urad, 55 * urad)},
    ),
}


def tracked(found, beam):
    """The tracker has no nuclear collisions, so the design's loss to them is taken off."""
    start = np.random.default_rng(0).normal(0, beam.divergence, COUNT)
    turned, pencil = np.zeros(COUNT), beam.replace(divergence=0.0)
    for seed, tilt in enumerate(found.incidences):
        turned += vr.track(found.crystal, pencil, seed, COUNT, tilt + start + turned).deflection
    share = np.mean((turned > found.window[0]) & (turned < found.window[1]))
    return f"{100 * (share - found.losses['nuclear']):.2f} ± {100 * np.sqrt(share * (1 - share) / COUNT):.2f}%"


figure = new_figure(12, 13)
for (name, (potential, beam, demand)), axes in zip(DEMANDS.items(), figure.subplots(4, 2).ravel(), strict=True):
    start = time.perf_counter()
    found = vr.design(potential, beam, scattering=True, progress=True, **demand)
    seconds, quick = time.perf_counter() - start, found.quick_efficiency and f"{found.quick_efficiency:.2%}"
    row = [
        name,
        f"{found.radius:.3g}",
        f"{found.length / mm:.3g}",
        quick or "",
        f"{found.efficiency:.2%}",
        tracked(found, beam),
        f"{seconds:.0f}",
        ", ".join(found.flags),
    ]
    show_table(["demand", "R [m]", "L [mm]", "quick", "solver", "tracker", "seconds", "flags"], [row])
    if found.curvature_shape:
        print("shape:", np.round(found.curvature_shape, 2), flush=True)
    found.plot(axes)
save_beside(__file__, figure)
