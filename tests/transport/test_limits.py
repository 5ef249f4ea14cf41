"""The averaged model is right, or says that it is not."""

import warnings

import numpy as np
import pytest

import vrjax as vr
from tests.transport.random_setups import judged
from vrjax.transport.averaged.limits import TOLERATED, phase_memory
from vrjax.transport.scales import scales_of

SILICON = vr.DoyleTurner("Si", "110")


@pytest.mark.parametrize(
    ("radius", "length", "beam", "is_warned"),
    [
        (13.82, 2e-3, vr.Beam(400e9, divergence=10e-6), False),
        (3.24, 0.8e-3, vr.Beam(400e9, divergence=8e-6), False),
        (80.0, 4e-3, vr.Beam(6.8e12, divergence=1e-6), False),
        (21.0, 0.7e-3, vr.Beam(400e9), True),
    ],
)
def test_real_beams_are_not_warned_of(radius, length, beam, is_warned):
    assert (phase_memory(scales_of(vr.Crystal(SILICON, radius, length), beam), 0.0) > TOLERATED) == is_warned


@pytest.mark.slow
@pytest.mark.parametrize("seed", [197, 1057])
def test_what_is_not_warned_of_is_near_the_resolved_model(seed):
    """A sample of what fits/averaged_limits.py runs: the nearest misses, and the worst case."""
    distances, warned = judged(seed, 8 if seed > 1000 else 3)
    assert np.all((distances < TOLERATED) | warned) and distances.max() > 0.03


@pytest.mark.slow
def test_nothing_jumps_at_the_critical_radius_and_a_tail_has_no_holes():
    beam, edges = vr.Beam(400e9, divergence=3e-6), np.linspace(-60e-6, 320e-6, 96)
    with warnings.catch_warnings(action="ignore"):
        means = [
            vr.exit_profile(vr.Crystal(SILICON, radius, 0.2e-3), beam, 0.0, edges, method="averaged") @ edges[1:]
            for radius in (0.70, 0.705, 0.7055, 0.707, 0.71)
        ]
        crystal, edges = vr.Crystal(SILICON, 2.1937, 0.20827e-3), np.arange(0, 100, 2) * 1e-6
        tail = vr.deflection_map(
            crystal, vr.Beam(45.6e9, "e+"), [-3.59e-6], edges, vr.Detector(1e-6, 1e-6), method="averaged"
        )
    assert np.all((np.diff(means) > 0) & (np.diff(means) < 0.03e-6)) and tail.min() > 3e-4
