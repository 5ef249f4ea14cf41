"""Designs with scattering, each beside the tracker and, where that is quick, a dense scan of the resolved solver."""

import itertools

import numpy as np
from study import scales, show_table

import vrjax as vr
from vrjax.core.devices import on_every_core
from vrjax.designing.demand import Demand, Design, Trials, survey
from vrjax.units import GeV, mm, urad

SILICON, GERMANIUM = vr.DoyleTurner("Si", "110"), vr.DoyleTurner("Ge", "110")
# The potential, the particle, its momentum [GeV/c], the divergence and the window [µrad], and the tracked particles.
DEMANDS = [
    (SILICON, "proton", 400, 10, (None, -5), 200_000),
    (SILICON, "pi-", 150, 10, (None, -5), 200_000),
    (SILICON, "proton", 400, 5, (50, 90), 200_000),
    (SILICON, "pi-", 150, 5, (40, 90), 200_000),
    (SILICON, "proton", 200, 6, (2900, 3100), 30_000),
    (GERMANIUM, "proton", 200, 6, (2900, 3100), 30_000),
    (SILICON, "proton", 6800, 1, (6900, 7100), 6_000),
]


def tracked(found, beam, count):
    """The tracker has no nuclear collisions, so the design's loss to them is taken off."""
    start = np.random.default_rng(0).normal(found.incidence, beam.divergence, count)
    turned = vr.track(found.crystal, beam.replace(divergence=0.0), 0, count, start).deflection
    share = np.mean((turned > found.window[0]) & (turned < found.window[1]))
    return f"{100 * (share - found.losses['nuclear']):.2f} ± {100 * np.sqrt(share * (1 - share) / count):.2f}"


def gain_of_a_scan(found, potential, beam):
    """7 sizes at each of 5 bends, and 21 incidences for each. The design itself is read off the same grid."""
    demand = Demand(beam, np.clip(found.window, -1, 1), 0.0, 0.0, 1, 1, None)
    theta_c = scales(potential, beam)[0]
    bend_range = 0.4 * theta_c * found.radius / found.length if demand.is_channeling else 0.2
    designs = [
        Design(found.radius * size, found.length * size * bend, np.array([found.incidence * bend]))
        for size, bend in itertools.product(
            np.exp(np.linspace(-0.25, 0.25, 7)), np.exp(np.linspace(-bend_range, bend_range, 5))
        )
    ]
    grid = vr.PhaseGrid.meeting(demand.needs(potential, designs)).replace(single=True)
    moves = np.linspace(-0.5, 0.5, 21)[:, None] * theta_c

    def efficiencies(design):
        trials = Trials(design.tilts + moves, np.ones(len(moves)))
        return np.diff(survey(design, potential, demand, grid, 1.0, trials, demand.window))[:, 0]

    scan = np.array([efficiencies(designs[0]), *on_every_core(efficiencies, designs[1:])])
    return f"{100 * (scan.max() - scan[len(designs) // 2, len(moves) // 2]):.2f}"


rows = []
for potential, particle, momentum, divergence, window, count in DEMANDS:
    beam = vr.Beam(momentum * GeV, particle, divergence * urad)
    found = vr.design(potential, beam, between=[end and end * urad for end in window], least_efficiency=0.1)
    model = found.options["solver"]["model"]
    rows.append(
        [
            f"{momentum} GeV/c {particle} in {potential.material}, {divergence} µrad, into {window}",
            *(f"{each:.3g}" for each in (found.radius, found.length / mm)),
            f"{100 * found.efficiency:.2f} ({model})",
            tracked(found, beam, count),
            gain_of_a_scan(found, potential, beam) if model == "resolved" else "",
            ", ".join(found.flags),
        ]
    )
    print(*rows[-1], sep=" | ", flush=True)
show_table(["demand", "R [m]", "L [mm]", "stated [%]", "tracker", "gain of a scan", "flags"], rows)
