import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.support import PARABOLA, PROTONS
from vrjax.text.quantities import parse
from vrjax.units import GeV, MeV, mm

CRYSTAL = vr.Crystal(PARABOLA, 10.0)


def test_pv_follows_from_the_mass():
    for name, mass, charge in [("Proton", 938.272, 1), ("PI-", 139.570, -1), ("antiproton", 938.272, -1)]:
        beam = vr.Beam(1 * GeV, name)
        assert_allclose(beam.pv, GeV**2 / np.hypot(GeV, mass * MeV), rtol=1e-6)
        assert beam.charge == charge
    assert [vr.Beam(GeV, name).charge for name in ("pb208", "Pb208+54")] == [82, 54]


def test_the_critical_scales_and_their_gradients():
    assert_allclose(vr.critical_angle(CRYSTAL, PROTONS), np.sqrt(2 * 22.7 / 400e9), rtol=1e-5)
    assert_allclose(vr.critical_radius(CRYSTAL, PROTONS), 2 / 3, rtol=1e-5)
    assert_allclose(jax.grad(vr.critical_angle)(CRYSTAL, PROTONS).potential.depth, (2 * 22.7 * 400e9) ** -0.5, 1e-5)
    assert_allclose(jax.grad(vr.critical_radius, 1)(CRYSTAL, PROTONS).momentum, 1 / 6e11, rtol=1e-5)


def test_objects_are_immutable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        CRYSTAL.radius = 3.0


def test_fields_broadcast():
    grid = vr.mean_angle(vr.Crystal(vr.Parabolic([[20.0], [22.7]], 6e11), [5, 10, 20]), PROTONS)
    assert grid.shape == (2, 3)
    assert_allclose(grid[1, 1], vr.mean_angle(CRYSTAL, PROTONS))


def test_a_traced_bad_value_is_nan_at_that_point_alone():
    function = jax.value_and_grad(lambda radius: vr.mean_angle(vr.Crystal(PARABOLA, radius), PROTONS))
    for found in jax.jit(jax.vmap(function))(np.array([10.0, -1.0, 0.0, 5.0])):
        assert np.isnan(found).tolist() == [False, True, True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vr.Crystal(PARABOLA, 0.0), "radius must be finite and greater than zero"),
        (lambda: vr.Beam(-1.0), "momentum"),
        (lambda: vr.Beam(GeV, "unicorn"), "unknown"),
        (lambda: vr.Beam(GeV, "n"), "charge"),
        (lambda: vr.thick_angle(CRYSTAL, PROTONS, 1.5), "nu must be from 0 to 1"),
        (lambda: vr.scattering_angle(CRYSTAL, PROTONS), "needs the crystal's length"),
        (lambda: vr.efficiency(CRYSTAL, PROTONS, 5e-6), "needs the crystal's length"),
        (lambda: parse("10", "length", "--radius"), "needs a unit"),
        (lambda: parse("10GeV", "length", "--radius"), "not a unit of length"),
    ],
)
def test_bad_values_are_named(call, message):
    with pytest.raises(vr.InputError, match=message):
        call()


def test_a_thin_crystal_warns():
    with pytest.warns(vr.ModelWarning, match="too thin"):
        vr.mean_angle(vr.Crystal(PARABOLA, 10.0, 0.1 * mm), PROTONS)


def test_the_papers_criteria():
    r_c, theta_c = 2 / 3, np.sqrt(2 * 22.7 / 400e9)
    crystal = vr.Crystal(PARABOLA, 10.0, 2 * mm)
    highland = 13.6e6 / 400e9 * np.sqrt(2 / 93.7) * (1 + 0.038 * np.log(2 / 93.7))
    least_length, ratio = 20 * theta_c, highland / theta_c
    expected = [15 / 4, 4 * r_c, 12 * r_c, least_length, 2 * mm / least_length, ratio, ratio * 15 / np.pi]
    assert_allclose(vr.criteria(crystal, PROTONS), expected, rtol=1e-3)
    pions = vr.Beam(400e9, "pi-")
    neat = crystal.replace(radius=float(vr.criteria(crystal, pions).neat_radius))
    assert_allclose(vr.criteria(neat, pions).steering_quality, 3)
    slopes = jax.jacfwd(lambda length: vr.criteria(crystal.replace(length=length), PROTONS))(2 * mm)
    expected = ratio / (2 * mm) * (0.5 + 0.038 / (1 + 0.038 * np.log(2 / 93.7)))
    assert_allclose(slopes.scattering_to_critical, expected, rtol=1e-3)


def test_help_skips_jax_and_imports_change_no_setting():
    script = """
import contextlib, sys, vrjax, vrjax.cli
with contextlib.suppress(SystemExit):
    vrjax.cli.main(["fit", "--help"])
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
[getattr(vrjax, name) for name in vrjax.__all__]
assert jax.config.values == before
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


@pytest.mark.parametrize(
    "function", [vr.critical_angle, vr.critical_radius, vr.mean_angle, vr.asymptotic.positive_width]
)
def test_keywords_work_under_grad(function):
    assert jax.grad(function)(CRYSTAL, beam=PROTONS) == jax.grad(function)(CRYSTAL, PROTONS)
    assert function(beam=PROTONS, crystal=CRYSTAL) == function(CRYSTAL, PROTONS)


def test_a_subclass_of_the_parabola_gets_the_general_engine():
    class Halved(vr.Parabolic):
        def energy(self, x):
            return super().energy(x) / 2

    found, expected = (vr.Crystal(each, 10.0) for each in (Halved(22.7, 6e11), vr.Parabolic(11.35, 3e11)))
    assert_allclose(vr.mean_angle(found, PROTONS), vr.mean_angle(expected, PROTONS), rtol=1e-4)
