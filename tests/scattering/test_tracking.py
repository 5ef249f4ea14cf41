import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

import vrjax as vr
from tests.support import BEAMS, PARABOLA, PROTONS, SPACING, THETA_C, shared
from vrjax.scattering.collisions import Collisions
from vrjax.tracking.path import integrate_path
from vrjax.tracking.stepping import splitmix
from vrjax.units import angstrom, keV, mm, urad

SILICON = vr.DoyleTurner("Si", "110")
STF45 = vr.Crystal(SILICON, 13.82, 2 * mm)
slow = pytest.mark.slow


def core_width(angles):
    return np.ptp(np.quantile(angles, [0.1587, 0.8413])) / 2


def test_the_generator_is_splitmix():
    """The values are those of Java's SplittableRandom(1234567)."""
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert splitmix(np.full(3, 1234567, np.uint64), np.arange(3, dtype=np.uint64)).tolist() == expected


@pytest.mark.parametrize(
    ("potential", "sign"),
    [
        (SILICON, 1),
        pytest.param(vr.DoyleTurner("Si", "111"), -1, marks=slow),
        pytest.param(SILICON, -1, marks=slow),
        pytest.param(vr.DoyleTurner("Si", "111"), 1, marks=slow),
        pytest.param(PARABOLA, 1, marks=slow),
        pytest.param(PARABOLA, -1, marks=slow),
    ],
)
def test_without_scattering_the_moments_are_the_exact_ones_at_either_step(potential, sign):
    crystal, count, step = vr.Crystal(potential, 3.0, 0.9 * mm), 1024, None
    mean, spread = (float(moment(crystal, BEAMS[sign])) for moment in (vr.mean_angle, vr.angle_spread))
    for _ in range(2):
        tracks = vr.track(crystal, BEAMS[sign].replace(divergence=5 * urad), 1, count, 150 * urad, False, step=step)
        squares, step = (tracks.deflection - mean) ** 2, tracks.step / 2
        assert abs(tracks.deflection.mean() - mean) < 3 * spread / count**0.5
        assert abs(squares.mean() - spread**2) < 3 * squares.std() / count**0.5


@pytest.mark.parametrize("incidence", [-300 * urad, 0.05])
def test_far_from_alignment_the_core_is_highlands(incidence):
    tracks = vr.track(STF45.replace(length=0.5 * mm), PROTONS, 0, 2048, incidence)
    highland = 13.6e6 / 400e9 * np.sqrt(0.5 / 93.7) * (1 + 0.038 * np.log(0.5 / 93.7))
    assert_allclose(core_width(tracks.deflection), highland, rtol=0.15)


def test_too_long_a_step_warns():
    with pytest.warns(vr.ModelWarning, match="too long"):
        vr.track(STF45, PROTONS, 0, 10, 0.0, step=0.01 * mm)


def test_events_depend_on_the_key_alone():
    crystal = STF45.replace(length=0.05 * mm)
    first = vr.track(crystal, PROTONS, 5, 1500, 0.0).deflection
    assert_array_equal(vr.track(crystal, PROTONS, jax.random.key(5), 100, 0.0).deflection, first[:100])
    assert abs(np.corrcoef(first[:400], first[1024:1424])[0, 1]) < 0.2
    assert abs(np.corrcoef(first, vr.track(crystal, PROTONS, 6, 1500, 0.0).deflection)[0, 1]) < 0.1


def test_collision_rates_match_a_quadrature_of_their_formulas():
    hbar_c, alpha, mass, density = 1973.2698, 1 / 137.036, 510998.95, 8 / 5.431**3  # eV and Å
    screening = (hbar_c / (0.8853 * 0.52917721 * 14 ** (-1 / 3))) ** 2 * (1.13 + 3.76 * (14 * alpha) ** 2)

    def on_nuclei(y):
        return (
            4
            * np.pi
            * density
            * (14 * alpha * hbar_c) ** 2
            * -np.expm1(-y * (0.075 / hbar_c) ** 2)
            / (y + screening) ** 2
        )

    def on_electrons(t):
        return 2 * np.pi * (alpha * hbar_c) ** 2 * 14 * density / (mass * t**2)

    cut, collisions = (300 * keV) ** 2, Collisions.of(SILICON, PROTONS)
    nuclear = integrate.quad(lambda y: y / 2 * on_nuclei(y), 0, cut)[0]
    electronic = integrate.quad(lambda t: mass * t * on_electrons(t), 173.0, cut / (2 * mass), limit=200)[0]
    found = [kind(0.0, 300.0**2).variance() * keV**2 for kind in (collisions.nuclear, collisions.electronic)]
    assert_allclose(found, [nuclear, electronic], rtol=1e-3)


def test_an_integrated_path_follows_the_exact_one():
    crystal, z = vr.Crystal(PARABOLA, 3.0), np.linspace(0, 0.2 * mm, 50)
    arguments = crystal, PROTONS, 0.3 * angstrom, 3 * THETA_C, z
    found, exact = integrate_path(*arguments), vr.trajectory(*arguments)
    assert_allclose(found.x, exact.x, atol=0.02 * SPACING)


@slow
def test_against_the_measured_scan_of_stf45():
    random, count, resolution = np.random.default_rng(0), 30_000, 5.45 * urad
    measured = vr.read_histogram(shared("ua9/STF45.root"), "dTheta_x_vs_Impact_x_cor", window=(30 * urad, 130 * urad))
    angles = vr.track(STF45, PROTONS, 0, count, np.linspace(30, 130, count) * urad).deflection
    angles = angles + random.normal(0, resolution, count)
    peak = vr.measure_peak(vr.Histogram(measured.edges, np.histogram(angles, measured.edges)[0]))
    assert abs(peak.angle - vr.measure_peak(measured).angle) < 0.7 * urad
    share = measured.counts[measured.centres > 30 * urad].sum() / measured.counts.sum()
    assert_allclose(np.mean(angles > 30 * urad), share, rtol=0.3)


def test_aligned_protons_are_channeled_and_antiprotons_dechannel():
    crystal = vr.Crystal(SILICON, 5.0, 0.5 * mm)
    positive, negative = (
        np.mean(vr.track(crystal, vr.Beam(100e9, name), 0, 512, 0.0).deflection > 70 * urad) for name in ("p", "pbar")
    )
    assert positive > 0.75 and negative < positive / 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((STF45.replace(length=None), PROTONS, 0, 10, 0.0), "length"),
        ((STF45, PROTONS, 0, 0, 0.0), "count"),
        ((STF45, PROTONS, 0, 10**9, 0.0), "count"),
        ((STF45, PROTONS, 0, 10, np.zeros(3)), "one for each"),
        ((STF45.replace(length=0.25), vr.Beam(1e7, "e+"), 0, 10, 0.0), "steps"),
    ],
)
def test_bad_values_are_named(arguments, message):
    with pytest.raises(vr.InputError, match=message):
        vr.track(*arguments)
