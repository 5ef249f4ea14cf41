import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.special import ndtr

import vrjax as vr
from tests.support import PARABOLA, assert_exports, run, run_json
from vrjax.transport.averaged.cells import energies_at
from vrjax.transport.averaged.collisions import _over_segments, _unpacking, kernel
from vrjax.transport.grid import harmonics
from vrjax.units import GeV, MeV, TeV, mm, um, urad

SI110, SI111 = vr.DoyleTurner("Si", "110"), vr.DoyleTurner("Si", "111")
STF45, BEAM = vr.Crystal(SI110, 13.82, 2 * mm), vr.Beam(400 * GeV, divergence=3 * urad)
GRID = vr.OrbitGrid.covering(STF45, BEAM, 0.0)
EDGES = np.array([-np.inf, *np.linspace(-100, 220, 641) * urad, np.inf])
slow = pytest.mark.slow


def smoothed_distance(crystal, beam, incidence, count=60_000):
    """From the tracker, between distribution functions that are smoothed by 0.4 θ_c."""
    theta_c = float(vr.critical_angle(crystal.replace(curvature_shape=None), beam))
    beam = beam.replace(divergence=0.3 * theta_c)
    edges = np.arange(-15, crystal.length / crystal.radius / theta_c + 15, 0.1) * theta_c
    tracks = vr.track(crystal, beam, 0, count, incidence)
    tracked = np.histogram(tracks.deflection + tracks.incidence - incidence, edges)[0] / count
    gaps = vr.exit_profile(crystal, beam, incidence, edges, method="averaged") - tracked
    return np.abs(ndtr((edges[:, None] - edges[None, 1:]) / (0.4 * theta_c)) @ gaps).max()


@pytest.mark.parametrize(
    ("crystal", "beam", "limit"),
    [
        (STF45, BEAM, 0.02),
        pytest.param(vr.Crystal(SI111, 16.28, 1.77 * mm), BEAM, 0.02, marks=slow),
        pytest.param(vr.Crystal(SI110, 80.0, 4 * mm), vr.Beam(6.8 * TeV), 0.02, marks=slow),
        pytest.param(vr.Crystal(SI110, 8.0, 1 * mm, [0.4, 1.0, 1.7, 0.8]), BEAM, 0.02, marks=slow),
        pytest.param(vr.Crystal(PARABOLA, 10.0, 1 * mm), vr.Beam(82 * 400 * GeV, "Pb"), 0.02, marks=slow),
        pytest.param(vr.Crystal(SI110, 1e6, 1 * mm), BEAM, 0.02, marks=slow),
        pytest.param(vr.Crystal(SI110, 8.0, 1 * mm), vr.Beam(150 * GeV, "pi-"), 0.03, marks=slow),
        pytest.param(vr.Crystal(SI111, 33.5 * mm, 30.5 * um), vr.Beam(855 * MeV, "e-"), 0.03, marks=slow),
    ],
)
@pytest.mark.filterwarnings("ignore:a beam this narrow")  # which is cautious: test_limits.py tests it
def test_channeling_and_reflection_match_the_tracker(crystal, beam, limit):
    for incidence in (0.0, crystal.length / crystal.radius / 2):
        assert smoothed_distance(crystal, beam, incidence) < limit


def test_the_kernel_is_the_second_antiderivative_of_rutherfords_law():
    """Γ(θ) = ∫ (a − θ) dP(a) over the kicks a > θ in one plane, with dP/da = 1/(2 (a² + q₀²)^(3/2))."""
    for angle in (0.02, 0.3, 2.0):
        expected = integrate.quad(lambda a, angle=angle: (a - angle) / (2 * (a * a + 0.01) ** 1.5), angle, np.inf)[0]
        assert_allclose(jax.grad(jax.grad(kernel))(angle, 0.01), expected, rtol=1e-7)


@pytest.mark.parametrize("radius", [13.82, pytest.param(3.0, marks=slow), pytest.param(0.5, marks=slow)])
def test_without_collisions_the_mean_and_spread_are_the_exact_ones(radius):
    crystal = STF45.replace(radius=radius, length=2 * mm * np.clip(radius / 13.82 * 1.2, 0.1, 1))
    beam = BEAM
    shares = vr.exit_profile(crystal, beam, 75 * urad, EDGES, method="averaged", scattering=False)[1:-1]
    centres = (EDGES[2:-1] + EDGES[1:-2]) / 2
    mean = shares @ centres
    assert_allclose(shares.sum(), 1, atol=1e-4)
    assert abs(mean - vr.mean_angle(crystal, beam)) < 0.1 * urad
    # Bins of ν leave out the far tail of the orbiting particles.
    spread = np.sqrt(shares @ (centres - mean) ** 2 - beam.divergence**2)
    assert 0.75 < spread / vr.angle_spread(crystal, beam) < 1.05


def test_particles_are_conserved_or_absorbed_as_in_matter():
    incidences = np.array([-0.05, 0.0, 70e-6, 145e-6, 0.05])
    assert_allclose(vr.exit_profile(STF45, BEAM, incidences, EDGES, GRID).sum(1), 1, atol=1e-6)
    lost = 1 - vr.exit_profile(STF45, BEAM, incidences, EDGES, GRID, absorption=True).sum(1)
    assert_allclose(lost[0], 2 / 457, rtol=0.05)  # silicon's interaction length is about 457 mm
    assert lost[1] < 0.5 * lost[0]


def share(values, grid=GRID, shape=False):
    scale, amplitude, radius, length, momentum, divergence, incidence, middle = values
    potential = SI110.replace(scale=scale, thermal_amplitude=amplitude)
    crystal = vr.Crystal(potential, radius, length, jnp.array([0.8, middle, 1.1]) if shape else None)
    return vr.exit_profile(crystal, vr.Beam(momentum, "proton", divergence), incidence, [-1, -9 * urad], grid)[0]


VALUES = np.array([1.0, 0.075e-10, 13.82, 2 * mm, 400 * GeV, 3 * urad, 9 * urad, 1.2])


@slow
@pytest.mark.parametrize("shape", [False, True])
def test_gradients_have_no_ripple_and_hold_in_float32_and_export_for_cuda(shape):
    grid = vr.OrbitGrid.covering(STF45.replace(curvature_shape=[0.8, 1.2, 1.1]), BEAM, 0.0) if shape else GRID
    function = jax.jit(lambda values: share(values, grid, shape))
    found = jax.jit(jax.grad(function))(VALUES) * VALUES
    steps = 0.01 * np.diag(VALUES)
    expected = np.array([function(VALUES + step) - function(VALUES - step) for step in steps]) / 0.02
    assert_allclose(found, expected, rtol=0.02, atol=1e-3 * np.abs(expected).max())
    if not shape:
        with jax.enable_x64(False):
            single = jax.jit(jax.grad(share))(VALUES.astype(np.float32))
        assert single.dtype == np.float32
        assert_allclose(single * VALUES, found, rtol=0.02, atol=5e-3 * np.abs(found).max())
        assert_exports(jax.grad(share), VALUES)


@slow
def test_the_hessian_matches_differences_of_the_forward_gradient():
    def function(factors):
        return share(VALUES * jnp.ones(8).at[np.array([0, 2])].set(factors))

    gradient, here = jax.jit(jax.jacfwd(function)), np.ones(2)
    expected = np.array([gradient(here + step) - gradient(here - step) for step in 0.01 * np.eye(2)]) / 0.02
    assert_allclose(jax.jit(jax.hessian(function))(here), expected, atol=0.05 * np.abs(expected).max())


@slow
def test_gradients_stay_finite_for_a_pencil_at_the_critical_radius_below_it_and_in_a_flat_crystal():
    beam, r_c = vr.Beam(400 * GeV), float(vr.critical_radius(STF45, BEAM))
    radii = np.array([r_c / 2, r_c, 1.001 * r_c, 1e9])
    grid = vr.OrbitGrid.covering(vr.Crystal(SI110, radii, 0.2 * mm), beam, 0.0)
    slopes = jax.jit(jax.grad(lambda *given: vr.exit_profile(*given, [-np.inf, 0.0, np.inf], grid)[0], (0, 1, 2)))
    for radius in radii:
        assert all(
            np.isfinite(each) for each in jax.tree.leaves(slopes(vr.Crystal(SI110, radius, 0.2 * mm), beam, 0.0))
        )


def test_a_grid_that_is_too_small_gives_an_error_or_nan_and_a_short_crystal_a_warning():
    def total(radius):
        return vr.exit_profile(STF45.replace(radius=radius), BEAM, 0.0, EDGES, GRID).sum()

    assert np.isnan(jax.vmap(total)(np.array([13.82, 11.5, 4.0, -1.0]))).tolist() == [False, False, True, True]
    for call, message in [
        (lambda: total(4.0), "OrbitGrid.covering"),
        (lambda: vr.exit_profile(STF45.replace(curvature_shape=[1, 2]), BEAM, 0.0, EDGES, GRID), "does not cover"),
        (lambda: vr.exit_profile(STF45, BEAM, 0.0, EDGES, GRID, method="resolved"), "averaged model's"),
        (lambda: vr.exit_profile(STF45, BEAM, 0.0, EDGES, method="fast"), "averaged or resolved"),
    ]:
        with pytest.raises(vr.InputError, match=message):
            call()
    with pytest.raises(vr.ModelWarning, match="oscillations long"):
        vr.exit_profile(STF45.replace(length=0.1 * mm), BEAM, 0.0, EDGES, method="averaged")


@pytest.mark.filterwarnings("ignore:a beam this narrow")
@pytest.mark.parametrize("method", ["averaged", pytest.param("resolved", marks=slow)])
def test_a_wide_or_shifted_detector_does_not_wrap_round_the_grid(method):
    crystal, edges = vr.Crystal(SI110, 3.0, 0.2 * mm), np.array([-np.inf, -100, 100, np.inf]) * urad
    narrow, pencil = vr.Detector(2 * urad, 2 * urad), vr.Beam(400 * GeV)
    for detector, expected in [
        (narrow.replace(deflection_zero=300 * urad), [0, 0, 1]),
        (narrow.replace(deflection_zero=-200 * urad), [1, 0, 0]),
        (narrow.replace(outgoing=100 * urad), np.diff(ndtr([-np.inf, -1, 1, np.inf]))),
    ]:
        assert_allclose(
            vr.deflection_map(crystal, pencil, -60 * urad, edges, detector, method=method)[0], expected, atol=1e-3
        )
    small = {"averaged": vr.OrbitGrid, "resolved": vr.PhaseGrid}[method].covering(crystal, pencil, [-1e-4, 1e-4])
    with pytest.raises(vr.InputError, match="does not cover"):
        vr.deflection_map(crystal, pencil, -60 * urad, edges, detector, small)


@slow
def test_a_long_crystal_matches_the_tracker():
    crystal, beam = vr.Crystal(SI110, 74 * mm / 6e-3, 74 * mm), vr.Beam(180 * GeV, divergence=10 * urad)
    edges = np.array([-1, 0.3e-3, 2e-3, 5.97e-3, 1])
    tracks = vr.track(crystal, beam, 0, 12_000, 0.0)
    tracked = np.histogram(tracks.deflection + tracks.incidence, edges)[0] / 12_000
    assert_allclose(vr.exit_profile(crystal, beam, 0.0, edges, method="averaged"), tracked, atol=0.02)


@slow
def test_predict_names_its_peak_and_says_when_scattering_hides_the_shares():
    lhc = "--method averaged --momentum 6.8TeV --length 4mm --radius 80m --incidence 0urad"
    tracks = vr.track(vr.Crystal(SI110, 80.0, 4 * mm), vr.Beam(6.8 * TeV), 0, 20_000, 0.0).deflection
    found = run_json("predict", lhc)
    assert found["peak_kind"] == "channeled"
    assert_allclose(found["peak_width"], tracks[tracks > found["cuts"]["channeled"]].std(), rtol=0.1)
    mami = "predict --scattering --particle e- --momentum 855MeV --plane 111 --length 30.5um --radius 33.5mm"
    status, out, err = run(mami, "--incidence 0urad")
    assert status == 0 and "is not small beside" in err and "no Gaussian fits" in out


@slow
def test_a_scan_of_the_efficiency_matches_its_points():
    crystal, beam = vr.Crystal(SI110, 7.0, 0.6 * mm), vr.Beam(400 * GeV, divergence=10 * urad)
    found = vr.scan(
        crystal,
        beam,
        {"radius": [6.0, 9.0], "length": [0.5 * mm, 0.8 * mm]},
        "efficiency",
        beyond=5 * urad,
        method="averaged",
    )
    tracks = vr.track(crystal.replace(radius=9.0, length=0.8 * mm), beam, 0, 40_000, 0.4 * mm / 9)
    assert_allclose(found["efficiency"][1, 1], np.mean(tracks.deflection < -5 * urad), atol=0.01)


@slow
def test_an_averaged_scan_shards_over_devices_and_resumes():
    axes = "--axis radius=6m:9m:4 --axis length=0.5mm:0.8mm:4"
    command = f"scan --scattering --method averaged {axes} --observable efficiency --beyond 5urad --divergence 10urad"
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    words = [sys.executable, "-m", "vrjax", *command.split(), "--chunk", "4", "--out", "two.zarr"]
    subprocess.run(words, check=True, env=os.environ | {"XLA_FLAGS": flags})
    on_two = vr.ScanResult.load("two.zarr")["efficiency"]
    kept, lost, *_ = sorted(Path("two.zarr/efficiency").glob("[0-9]*"))
    stamp = kept.stat().st_mtime_ns
    lost.unlink()
    assert run(command, "--chunk 4 --out two.zarr")[0] == 0 and kept.stat().st_mtime_ns == stamp
    assert_allclose(vr.ScanResult.load("two.zarr")["efficiency"], on_two, atol=1e-9)
    assert on_two.min() > 0.8


def test_a_pencil_is_conserved_where_the_zone_meets_the_line():
    incidences = np.outer([-1, 1], np.linspace(2.5, 5.5, 19)).ravel() * 10.65 * urad
    whole = vr.exit_profile(STF45, vr.Beam(400 * GeV), incidences, [-np.inf, np.inf], GRID)
    assert_allclose(whole, 1, atol=2e-5)


def test_the_packed_sum_over_segments_is_the_plain_one():
    random = np.random.default_rng(0)
    speeds, slopes, strengths, screenings = map(random.random, [(3, 6), (3, 5), (2, 3), (2, 3)])
    distances = speeds[..., None] + np.multiply.outer([-1, 1], speeds[:, None])
    terms = kernel(*np.broadcast_arrays(distances, screenings[:, None, ..., None, None]))
    steps = -np.diff(np.diff(terms), axis=-2)
    plain = np.einsum("tk,tskab,ka,kb->ksab", strengths, steps, slopes, slopes)
    triangles, columns = _unpacking(5)
    half = np.asarray(jax.jit(_over_segments)(speeds, slopes, strengths, screenings))[:, None] * triangles @ columns
    assert_allclose(half + half.swapaxes(-1, -2), plain, atol=1e-14)


def test_a_free_orbit_has_its_action_and_two_derivatives_by_the_implicit_rule():
    shares, energies, actions = np.array([[0.2, 0.5, 0.3]]), np.array([[0.0, -0.3, -1.0]]), np.array([0.7, 3.0])
    found = np.asarray(energies_at(shares, energies, actions))
    assert_allclose(shares[0] @ np.sqrt(found - energies.T), actions, rtol=1e-14)
    check_grads(jax.jit(energies_at), (shares, energies, actions), 2, ["rev"], eps=1e-6)


def test_harmonics_and_their_derivatives():
    phases = np.array([0.0, 0.3, -2.0])
    waves = np.outer(phases, np.arange(11))
    assert_allclose(harmonics(phases, 11), np.stack([np.cos(waves), np.sin(waves)], 1), atol=1e-14)
    check_grads(jax.jit(lambda each: harmonics(each, 11)), (phases,), 2, ["rev"], eps=1e-6)
