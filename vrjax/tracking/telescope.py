"""A test beam's raw events, simulated: what a telescope would record of tracked particles."""

from typing import NamedTuple

import numpy as np

from vrjax.units import mm, urad


class Telescope(NamedTuple):
    """A strip in a round beam that is wider than it, on a goniometer. In metres and radians."""

    torsion: float = 0.0
    resolution: float = 0.0  # of a deflection, shared by both tracks
    width: float = 2 * mm
    beam_size: float = 0.7 * mm  # rms
    goniometer_zero: float = 1000 * urad


def raw_events(
    incidence: np.ndarray, deflection: np.ndarray, divergence: float, telescope: Telescope, seed: int
) -> dict[str, np.ndarray]:
    """UA9's columns, from the true angles of shape (particles,). Tracks that miss the strip are added.

    The goniometer moves so that incidence = reading − zero + the track's angle − torsion · y. Each track's error is
    scattering after it was measured, and so is independent of the measured angle.
    """
    random = np.random.default_rng(seed)
    x = random.normal(0, telescope.beam_size, 4 * incidence.size + 100)
    hits = np.abs(x) < telescope.width / 2
    count = np.searchsorted(np.cumsum(hits), incidence.size, "right")
    x = x[:count]
    hits = hits[:count]
    true_incidence = random.choice(incidence, count)
    true_incidence[hits] = incidence[: hits.sum()]
    kick = np.zeros(count)
    kick[hits] = deflection[: hits.sum()]
    y = random.normal(0, telescope.beam_size, count)
    track = random.normal(0, divergence, count)
    before, after = random.normal(0, telescope.resolution / np.sqrt(2), (2, count))
    reading = telescope.goniometer_zero + true_incidence - track - before + telescope.torsion * y
    return {
        "thetaIn_x [urad]": track / urad,
        "thetaOut_x [urad]": (track + before + kick + after) / urad,
        "d0_x [mm]": x / mm,
        "d0_y [mm]": y / mm,
        "GonioPos_x [urad]": reading / urad,
    }
