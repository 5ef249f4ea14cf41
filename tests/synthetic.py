"""Synthetic maps from the tracker, seen through a detector."""

from unittest import mock

import numpy as np

import vrjax as vr
from vrjax.scattering.collisions import Collisions
from vrjax.units import urad

INCOMING, OUTGOING = 3.0 * urad, 4.2 * urad
ZEROS = 2 * urad, -0.5 * urad


def tracked(crystal, beam, seed, incidences, rates=(1.0, 1.0)):
    """Deflections, with factors on the rates of collisions with nuclei and with electrons."""
    usual = Collisions.of

    def changed(*given):
        found = usual(*given)
        return found._replace(
            nuclear_strength=rates[0] * found.nuclear_strength, electron_strength=rates[1] * found.electron_strength
        )

    with mock.patch.object(Collisions, "of", changed):
        return vr.track(crystal, beam, seed, incidences.size, incidences).deflection


def synthetic_map(crystal, beam, count, seed=0, width=None, readout_share=0.0, rates=(1.0, 1.0)):
    """As `np.histogram2d` gives it, in µrad: an even scan, or one alignment with a beam of this rms width.

    Of the incoming error's variance, `readout_share` is an error of reading. The rest is scattering after the track.
    """
    random, bend = np.random.default_rng(seed), crystal.length / crystal.radius
    upstream = random.normal(0, width, count) if width else np.linspace(-60 * urad, bend + 60 * urad, count)
    scattered, misread = random.normal(0, INCOMING * np.sqrt([[1 - readout_share], [readout_share]]), (2, count))
    true, measured = upstream + scattered, upstream + misread
    leaving = true + tracked(crystal, beam, seed, true, rates) + random.normal(0, OUTGOING, count)
    columns = np.arange(-60.0, 61) if width else np.arange(-45.0, bend / urad + 45)
    edges = columns, np.arange(-80.0, bend / urad + 60)
    return np.histogram2d((measured + ZEROS[0]) / urad, (leaving - measured + ZEROS[1]) / urad, edges)


PEAK, CHANNELED, BEND = -13.2, 0.73, 150.0


def simple_deflections(incidence, random, bend=BEND):
    """In µrad: Gaussians 7 wide, with no physics and so with a truth that is known exactly."""
    channeled = random.random(incidence.size) < CHANNELED / (1 + (incidence / 10) ** 8)
    reflected = (incidence > 0) & (incidence < bend)
    return np.select([channeled, reflected], [bend - incidence, PEAK]) + random.normal(0, 7, incidence.size)


def simple_run(seed, count=60_000, low=-60, high=210, divergence=10, **faults):
    """A scan of that crystal as a telescope records it, with a torsion of 10 µrad/mm."""
    random = np.random.default_rng(seed)
    line = vr.BeamLine(**{"torsion": 0.01} | faults)
    scan = low * urad, high * urad
    return line._events(
        lambda angles: simple_deflections(angles / urad, random) * urad, count, scan, divergence * urad, seed + 1
    )
