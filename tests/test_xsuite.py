import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ks_2samp

import vrjax as vr
from tests.support import ROOT
from vrjax.units import GeV, mm, urad
from vrjax.xsuite import ABSORBED, BentCrystal

pytestmark = pytest.mark.slow
xt = pytest.importorskip("xtrack", reason="needs the xsuite extra")
CRYSTAL, PROTONS, COUNT = vr.Crystal(vr.DoyleTurner("Si", "110"), 5.0, 0.4 * mm), vr.Beam(400 * GeV), 200_000


def particles_of(beam, **coordinates):
    return xt.Particles(**{"p0c": beam.momentum, "mass0": beam.mass, "q0": beam.charge} | coordinates)


def through_a_line(element, particles):
    line = xt.Line(elements=[xt.Drift(length=1.0), element, xt.Drift(length=2.0)])
    line.track(particles)
    particles.sort(interleave_lost_particles=True)
    assert_allclose(line.get_length(), 3 + element.length)
    return particles


def drawn_and_tracked(element, beam, angles):
    found = through_a_line(element, particles_of(beam, px=angles))
    return (found.px - angles)[found.state > 0], vr.track(CRYSTAL, beam, 0, COUNT, angles).deflection


@pytest.fixture(scope="module")
def element():
    return BentCrystal(CRYSTAL, PROTONS)


@pytest.mark.parametrize("beam", [PROTONS, vr.Beam(150 * GeV, "pi-")])
def test_deflections_through_a_line_match_the_tracker(beam, element):
    element = element if beam.charge > 0 else BentCrystal(CRYSTAL, beam)
    spread = np.random.default_rng(0).normal(0, 4 * urad, COUNT)
    for angles in (spread, spread + 9 * urad, np.full(COUNT, 41 * urad), np.linspace(-60, 140, COUNT) * urad):
        assert ks_2samp(*drawn_and_tracked(element, beam, angles)).statistic < 0.01


def test_a_pencil_along_the_planes_matches_the_tracker_to_a_cell(element):
    """It leaves with spikes that are narrower than a cell, so the distribution function is compared a cell aside."""
    edges, cell = np.linspace(-30, 100, 1301) * urad, vr.critical_angle(CRYSTAL, PROTONS) / 32
    drawn, tracked = (np.sort(each) for each in drawn_and_tracked(element, PROTONS, np.zeros(COUNT)))
    found, (low, high) = (
        np.searchsorted(drawn, edges) / drawn.size,
        np.searchsorted(tracked, [edges - cell, edges + cell]),
    )
    assert np.all(found > low / COUNT - 0.01) and np.all(found < high / COUNT + 0.01)


def test_a_tilt_the_other_side_and_an_extent(element):
    mirrored = element.copy()
    mirrored.tilt, mirrored.side, mirrored.x_range = 200 * urad, -1, (0.0, 1 * mm)
    found = through_a_line(mirrored, particles_of(PROTONS, px=200 * urad, x=np.repeat([0.0, 2 * mm], 5000)))
    assert abs(np.median(found.px[:5000]) - 120 * urad) < 2 * urad and np.std(found.py[:5000]) > 1 * urad
    assert_array_equal(found.px[5000:], 200 * urad)
    assert_allclose(found.x[5000:], 2 * mm + 200 * urad * (3 + 0.4 * mm))


def test_absorbed_particles_stop_at_the_crystal(element):
    found = through_a_line(element, particles_of(PROTONS, px=np.full(10**6, -1e-3)))
    lost = found.state == ABSORBED
    assert_allclose(lost.mean(), 0.4 / 457, rtol=0.15)
    assert set(found.at_element[lost]) == {1} and np.all(found.s[lost] < 1.1)
    assert_array_equal(found.at_turn, ~lost)  # xtrack sets s back to zero at the end of a turn


def test_a_seed_repeats_and_a_fit_gives_the_potential():
    short, found = CRYSTAL.replace(length=0.02 * mm), []
    for seed in (1, 1, 2):
        element = BentCrystal(short.replace(potential=vr.Moliere("Si", "110")), PROTONS, seed=seed, refinement=0.5)
        element.track(particles := particles_of(PROTONS, px=np.zeros(10)))
        found.append(particles.px.tolist())
    assert found[0] == found[1] != found[2]
    fitted = BentCrystal(short, PROTONS, fit=ROOT / "tests/stored/1/fit.json", refinement=0.5)
    assert_allclose(fitted.crystal.potential.depth, 19.68, atol=0.01)


def test_other_particles_and_momenta_are_not_passed_in_silence(element):
    for change, message in [
        ({"q0": -1}, "charges from -1"),
        ({"mass0": 139.57e6}, "masses"),
        ({"p0c": 180e9}, "55.0% from"),
    ]:
        with pytest.raises(vr.InputError, match=message):
            element.track(particles_of(PROTONS, **change))
    with pytest.warns(vr.ModelWarning, match="5.0% from"):
        element.track(particles_of(PROTONS, delta=[0.0, 0.05]))
