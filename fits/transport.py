"""The transport solver on its default grid against 200,000 tracked particles, and beside the SLAC curves."""

import argparse
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.signal import find_peaks
from study import save_beside, show_table
from transport_cases import CASES, SI111

import vrjax as vr
from vrjax.plots.common import new_figure
from vrjax.units import GeV, um, urad

COUNT = 200_000
DRAWN = [
    "STF45, reflection",
    "STF45, channeling",
    "π⁻ 150 GeV/c, reflection",
    "855 MeV/c, (111), channeling",
    "uneven curvature, reflection",
    "6.8 TeV/c, reflection",
]
SLAC = vr.Crystal(SI111, 0.1613, 60 * um)
SLAC_CUTS = np.array([50, 150, 330]) * urad


def compare(name, panels):
    crystal, beam, incidence = CASES[name]
    tracks, theta_c = vr.track(crystal, beam, 0, COUNT, incidence), float(vr.critical_angle(crystal, beam))
    exits = np.sort(tracks.deflection + tracks.incidence - incidence)
    edges = np.linspace(exits[100], exits[-100], 501)
    shares = np.asarray(vr.exit_profile(crystal, beam, incidence, [-np.inf, *edges, np.inf]))
    counts, peak = np.histogram(exits, edges)[0], ""
    if "reflection" in name:
        solved, tracked = (vr.measure_peak(vr.Histogram(edges, each)).angle for each in (1e7 * shares[1:-1], counts))
        peak = f"{(solved - tracked) / theta_c:+.3f}"
    for axes in (axes for ending, axes in panels.items() if name.endswith(ending)):
        for each, style in (
            (counts / COUNT, {"color": "0.7", "fill": True, "label": "tracker"}),
            (shares[1:-1], {"color": "C3", "label": "transport solver"}),
        ):
            axes.stairs(each.reshape(-1, 4).sum(1) / np.diff(edges[::4] / urad), edges[::4] / urad, **style)
        top = shares.max() / np.diff(edges / urad)[0]
        axes.set(
            title=name, xlabel="exit angle [µrad]", ylabel="share per µrad", yscale="log", ylim=(3e-4 * top, 2 * top)
        )
    return [name, f"{np.abs(np.cumsum(shares)[:-1] - np.searchsorted(exits, edges) / COUNT).max():.4f}", peak]


def oscillations(angles, density):
    """The maxima between the dechanneled tail and the channeling peak, in µrad."""
    places = angles[find_peaks(np.log(np.maximum(density, 1e-300)), prominence=0.03)[0]] / urad
    return ", ".join(f"{each:.0f}" for each in places[(places > 230) & (places < 345)]) or "none"


def beside_slac(path, particle, axes):
    """Only the divergence and the incidence are adjusted, to the four shares."""
    angles, density = np.loadtxt(path, delimiter=",").T * [[urad], [1]]
    angles, density = np.sort(angles), density[np.argsort(angles)]
    below = np.append(0, np.cumsum(np.diff(angles) * (density[1:] + density[:-1])))
    measured = np.diff(np.interp([-1, *SLAC_CUTS, 1], angles, below / below[-1]))
    grid = vr.PhaseGrid.covering(SLAC, vr.Beam(20.35 * GeV, particle, [10 * urad, 70 * urad]), [-1e-4, 1e-4])

    def model(values, edges):
        # The curves count angles from the beam's axis, and have only what lies between their ends.
        beam = vr.Beam(20.35 * GeV, particle, np.clip(values[0], 10, 70) * urad)
        shares = np.asarray(vr.exit_profile(SLAC, beam, values[1] * urad, edges, grid))
        return shares / shares.sum()

    def misfit(values):
        return np.sum((np.sqrt(model(values, [angles[0], *SLAC_CUTS, angles[-1]])) - np.sqrt(measured)) ** 2)

    best = minimize(
        misfit, [30, 0], method="Nelder-Mead", options={"xatol": 0.3, "initial_simplex": [[30, 0], [40, 0], [30, 10]]}
    ).x
    edges = np.linspace(angles[0], angles[-1], 301)
    centres, ours = (edges[1:] + edges[:-1]) / 2, model(best, edges) / np.diff(edges / urad)
    axes.plot(centres / urad, ours, "C3", label="transport solver")
    axes.set(
        title=f"{particle} 20.35 GeV/c, SLAC's crystal",
        xlabel="exit angle [µrad]",
        ylabel="share per µrad",
        yscale="log",
        ylim=(1e-5, 0.03),
    )
    solved = model(best, [angles[0], *SLAC_CUTS, angles[-1]])
    label = f"solver, divergence {best[0]:.0f}, incidence {best[1]:.0f} µrad"
    return [
        [particle, "measured", *(f"{each:.3f}" for each in measured), oscillations(angles, density)],
        [particle, label, *(f"{each:.3f}" for each in solved), oscillations(centres, ours)],
    ]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "slac",
    type=Path,
    nargs="?",
    help=(
        "the folder python/expdata of ebagli/G4_MC_CHANNELING on GitHub, with the files named "
        "e212_electrons.txt and e212_positrons.txt"
    ),
)
folder = parser.parse_args().slac
figure = new_figure(13, 10 if folder else 7)
panels = figure.subplots(3 if folder else 2, 3).ravel()
if folder:
    rows = beside_slac(folder / "e212_electrons.txt", "e-", panels[6]) + beside_slac(
        folder / "e212_positrons.txt", "e+", panels[7]
    )
    show_table(["beam", "", "below 50", "50 to 150", "150 to 330", "above 330 µrad", "oscillations [µrad]"], rows)
    panels[8].remove()
show_table(
    ["case", "largest difference", "peak [θ_c]"],
    [compare(name, dict(zip(DRAWN, panels, strict=False))) for name in CASES],
)
panels[0].legend()
save_beside(__file__, figure)
