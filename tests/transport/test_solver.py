import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.support import assert_exports, run, run_json
from vrjax.units import GeV, MeV, mm, um, urad

SI110, SI111 = vr.DoyleTurner("Si", "110"), vr.DoyleTurner("Si", "111")
CRYSTAL, BEAM = vr.Crystal(SI110, 4.0, 0.35 * mm), vr.Beam(400 * GeV, divergence=3 * urad)
EDGES = np.array([-np.inf, *np.linspace(-60, 140, 401) * urad, np.inf])
SHAPE = [0.4, 1.0, 1.7, 0.8]
COUNT = 100_000
slow = pytest.mark.slow


def assert_matches_the_tracker(crystal, beam, incidence, count=COUNT):
    tracks = vr.track(crystal, beam, 0, count, incidence)
    exits = np.sort(tracks.deflection + tracks.incidence - incidence)
    edges = np.linspace(exits[50], exits[-50], 401)
    shares = np.asarray(vr.exit_profile(crystal, beam, incidence, [-np.inf, *edges, np.inf]))
    assert abs(shares.sum() - 1) < 1e-9 and shares.min() >= 0
    assert np.abs(np.cumsum(shares)[:-1] - np.searchsorted(exits, edges) / count).max() < 0.01
    solved, tracked = (
        vr.measure_peak(vr.Histogram(edges, each)).angle for each in (1e7 * shares[1:-1], np.histogram(exits, edges)[0])
    )
    return abs(solved - tracked) / vr.critical_angle(crystal, beam)


@pytest.mark.parametrize(
    ("crystal", "beam", "incidence"),
    [
        (CRYSTAL, BEAM, 45 * urad),
        pytest.param(CRYSTAL.replace(curvature_shape=SHAPE), BEAM, 30 * urad, marks=slow),
        pytest.param(vr.Crystal(SI111, 4.0, 0.6 * mm), vr.Beam(150 * GeV, "pi-", 5 * urad), 75 * urad, marks=slow),
        pytest.param(
            vr.Crystal(SI111, 33.5 * mm, 30.5 * um), vr.Beam(855 * MeV, "e-", 30 * urad), 450 * urad, marks=slow
        ),
        pytest.param(CRYSTAL, vr.Beam(82 * 400 * GeV, "Pb", 3 * urad), 45 * urad, marks=slow),
    ],
)
def test_reflection_matches_the_tracker(crystal, beam, incidence):
    assert assert_matches_the_tracker(crystal, beam, incidence) < 0.015


@slow
def test_half_the_critical_radius_matches_200_000_tracked_particles():
    assert assert_matches_the_tracker(vr.Crystal(SI110, 0.35, 0.06 * mm), BEAM, 80 * urad, 200_000) < 0.015


@pytest.mark.parametrize("incidence", [0.0, pytest.param(12 * urad, marks=slow), pytest.param(85 * urad, marks=slow)])
def test_channeling_and_both_ends_match_the_tracker(incidence):
    assert_matches_the_tracker(CRYSTAL, BEAM, incidence)


@slow
@pytest.mark.parametrize("incidence", [41 * urad, 130 * urad])
def test_a_beam_that_leaves_astride_the_near_zones_edge_matches_the_tracker(incidence):
    assert_matches_the_tracker(vr.Crystal(SI110, 5.0, 0.4 * mm), vr.Beam(150 * GeV, "pi-"), incidence, 200_000)


@pytest.mark.parametrize(
    "beam",
    [BEAM, pytest.param(BEAM.replace(particle="pi-"), marks=slow)],
)
def test_without_collisions_the_mean_is_the_exact_one(beam):
    crystal = CRYSTAL if beam.charge > 0 else vr.Crystal(SI110, 8.0, 1 * mm)
    shares = vr.exit_profile(crystal, beam, crystal.length / crystal.radius / 2, EDGES, scattering=False)[1:-1]
    mean = shares @ (EDGES[2:-1] + EDGES[1:-2]) / 2
    assert abs(mean - vr.mean_angle(crystal, beam)) < 0.01 * vr.critical_angle(crystal, beam)


def test_far_from_alignment_it_is_amorphous_matter_and_a_channel_shelters_from_nuclei():
    survivors = [vr.exit_profile(CRYSTAL, BEAM, angle, EDGES, absorption=True).sum() for angle in (-0.05, 0.0)]
    assert_allclose(1 - survivors[0], 0.35 / 457, rtol=0.05)  # silicon's interaction length is about 457 mm
    assert 1 - survivors[1] < 0.5 * (1 - survivors[0])


def assert_gradient(function, values):
    """By the logarithm of each value. A slope counts as small beside the largest."""
    function, values = jax.jit(function), np.array(values)
    found = jax.grad(function)(values) * values
    steps = 1e-3 * np.diag(values)
    expected = np.array([function(values + step) - function(values - step) for step in steps]) / 2e-3
    assert_allclose(found, expected, rtol=0.01, atol=1e-4 * np.abs(expected).max())
    return found


def share_reflected(values, grid):
    scale, amplitude, radius, length, momentum, divergence, incidence, middle = values
    potential = SI110.replace(scale=scale, thermal_amplitude=amplitude)
    crystal = vr.Crystal(potential, radius, length, jnp.array([0.8, middle, 1.1]))
    return vr.exit_profile(crystal, vr.Beam(momentum, "proton", divergence), incidence, [-1, -9 * urad], grid)[0]


@slow
def test_gradients_match_differences_in_both_precisions_and_export_for_cuda():
    values = [1.0, 0.075e-10, 4.0, 0.35 * mm, 400 * GeV, 3 * urad, 14 * urad, 1.2]
    grid = vr.PhaseGrid.covering(CRYSTAL.replace(curvature_shape=[0.8, 1.2, 1.1]), BEAM, 30 * urad)
    expected = assert_gradient(lambda at: share_reflected(at, grid), values)
    with jax.enable_x64(False):
        found = jax.jit(jax.grad(share_reflected))(np.array(values, np.float32), grid)
    assert found.dtype == np.float32
    assert_allclose(found * np.array(values), expected, rtol=0.01, atol=2e-3 * np.abs(expected).max())
    assert_exports(jax.grad(lambda at: share_reflected(at, grid)), np.array(values))


@slow
def test_gradients_stay_finite_for_a_pencil_at_alignment_and_at_the_critical_radius():
    crystal, beam = (
        CRYSTAL.replace(radius=float(vr.critical_radius(CRYSTAL, BEAM)), length=0.05 * mm),
        vr.Beam(400 * GeV),
    )
    slopes = jax.grad(lambda *given: vr.exit_profile(*given, [-np.inf, 0.0, np.inf])[0], (0, 1, 2))(crystal, beam, 0.0)
    assert all(np.isfinite(each) for each in jax.tree.leaves(slopes)) and slopes[1].divergence == 0


DETECTOR = vr.Detector(3 * urad, 4 * urad, 2 * urad, -1 * urad, 1.1, blur=5 * urad, tail_share=0.1, missed_share=0.03)
DETECTOR = DETECTOR.replace(bend_spread=0.04)


@slow
@pytest.mark.parametrize("shape", [None, SHAPE])
def test_a_map_matches_the_tracker_seen_through_the_same_detector(shape):
    crystal, count, random = CRYSTAL.replace(curvature_shape=shape), 60_000, np.random.default_rng(0)
    incidences, pencil = np.array([-30, 0, 12, 50, 95]) * urad, BEAM.replace(divergence=0.0)
    found = vr.deflection_map(crystal, pencil, incidences, EDGES, DETECTOR)
    assert_allclose(found.sum(1), 1)
    for measured, shares in zip(incidences, found, strict=True):
        before, after = random.normal(0, [[3 * urad], [4 * urad]], (2, count)) * np.where(
            random.random((2, count)) < 0.1, 3, 1
        )
        true = (measured - 2 * urad) / 1.1 - before - random.normal(0, 5 * urad, count)
        turned = vr.track(crystal, pencil, 1, count, true).deflection * (random.random(count) > 0.03)
        seen = np.sort(turned * random.normal(1, 0.04, count) + after - before - 1 * urad)
        assert np.abs(np.cumsum(shares) - np.searchsorted(seen, EDGES[1:]) / count).max() < 0.01


@slow
def test_a_maps_gradients_match_differences():
    crystal, pencil = CRYSTAL.replace(length=0.2 * mm), BEAM.replace(divergence=0.0)
    grid, weights = (
        vr.PhaseGrid.covering(crystal, pencil, [-1e-4, 1e-4], 0.6),
        np.random.default_rng(0).normal(size=(3, 3)),
    )

    def summed(values):
        scale, radius, *terms = values
        bent = crystal.replace(potential=SI110.replace(scale=scale), radius=radius)
        detector = vr.Detector(*terms, readout_share=1.0, blur_readout_share=1.0)
        return (
            weights
            * vr.deflection_map(
                bent,
                pencil,
                np.array([0, 12, 30]) * urad,
                np.array([-20, -8, 8, 48]) * urad,
                detector,
                grid,
            )
        ).sum()

    assert_gradient(
        summed,
        [
            1.0,
            4.0,
            4 * urad,
            4 * urad,
            2 * urad,
            1 * urad,
            1.1,
            5 * urad,
            0.2,
            0.1,
            2.5,
            0.03,
            5 * urad,
            15 * urad,
            0.04,
        ],
    )


def test_a_grid_that_does_not_cover_the_question_gives_an_error_or_nan():
    grid = vr.PhaseGrid.covering(CRYSTAL, BEAM, 45 * urad)

    def total(radius):
        return vr.exit_profile(CRYSTAL.replace(radius=radius), BEAM, 45 * urad, EDGES, grid).sum()

    assert np.isnan(jax.vmap(total)(np.array([4.0, 4.8, 3.3, 1.0, -1.0]))).tolist() == [False, False, False, True, True]
    for call, message in [
        (lambda: total(1.0), "does not cover"),
        (lambda: vr.exit_profile(CRYSTAL, BEAM.replace(particle="pi-"), 0.0, EDGES, grid), "other charge"),
        (lambda: jax.jit(vr.exit_profile)(CRYSTAL, BEAM, 0.0, EDGES), "needs its grid"),
        (lambda: vr.PhaseGrid.covering(vr.Crystal(SI110, 3.0, 0.25), BEAM, 0.0, refinement=2), r"too large .* steps"),
        (lambda: vr.exit_profile(CRYSTAL, BEAM, 50, EDGES), "µrad"),
        (lambda: vr.exit_profile(CRYSTAL.replace(length=None), BEAM, 0.0, EDGES), "length"),
    ]:
        with pytest.raises(vr.InputError, match=message):
            call()


@pytest.mark.parametrize(
    "function",
    [
        vr.mean_angle,
        vr.criteria,
        vr.capture_probability,
        vr.asymptotic.positive_width,
        lambda *given: vr.trajectory(*given, 0.0, 5e-5, 0.0),
    ],
)
def test_functions_of_even_curvature_refuse_a_shape(function):
    with pytest.raises(vr.InputError, match="assumes even curvature"):
        function(vr.Crystal(vr.Parabolic(22.7, 6e11), 10.0, 2 * mm, SHAPE), BEAM)


def test_a_shape_keeps_the_whole_bend_in_the_tracker():
    tracks = vr.track(vr.Crystal(SI110, 10.0, 0.5 * mm, [3.0, 9.0]), BEAM.replace(divergence=0.0), 0, 1024, 0.0, False)
    assert abs(np.median(tracks.deflection) - 50 * urad) < 1.5 * urad


OPTIONS = "--radius 4m --length 0.35mm --divergence 8urad"


@slow
def test_predict_splits_the_beam_as_the_tracker_does():
    found = run_json("predict --scattering --incidence 10urad --beyond 5urad --out p", OPTIONS)
    tracks, theta_c = vr.track(CRYSTAL, BEAM.replace(divergence=8 * urad), 0, COUNT, 10 * urad), found["critical_angle"]
    aligned, exits = np.abs(tracks.incidence) < 1.25 * theta_c, tracks.deflection + tracks.incidence
    assert_allclose(found["channeled"], np.mean(aligned & (exits > 87.5 * urad - 1.25 * theta_c)), atol=0.006)
    assert_allclose(found["captured"], np.mean(~aligned & (exits > 35 * urad)), atol=0.003)
    outside = (tracks.incidence < -1.25 * theta_c) | (tracks.incidence > 87.5 * urad)
    carried = exits - 10 * urad > np.where(aligned, found["cuts"]["dechanneled"], found["cuts"]["captured"])
    assert_allclose(
        [found["amorphous"], found["reflected"]], [np.mean(outside), np.mean(~outside & ~carried)], atol=0.006
    )
    assert found["potential"]["model"] == "doyle-turner" and {"mean_angle", "criteria"} <= found.keys()
    assert_allclose(found["efficiency"], np.mean(tracks.deflection < -5 * urad), atol=0.008)


@slow
def test_scan_and_map_use_the_solver():
    found = run_json("scan --scattering --axis radius=3.96,4,4.04m --gradients --length 0.35mm")["values"]
    edges = np.linspace(-40, 20, 1201) * urad  # fine, since the peak is skewed and its window holds whole bins
    peak = vr.measure_peak(vr.Histogram(edges, 1e7 * vr.exit_profile(CRYSTAL, vr.Beam(400e9), 43.75 * urad, edges)))
    assert_allclose(found["peak_angle"][1], peak.angle, atol=0.05 * urad)
    assert_allclose(found["d_peak_angle_by_radius"][1], np.diff(found["peak_angle"][::2]) / 0.08, rtol=0.02)
    assert "length" in run("scan --axis radius=4m --observable channeled")[2]
    found = run_json("map --resolution 5urad", OPTIONS)
    row = np.array(found["probabilities"])[np.abs(np.array(found["incidences"]) - 45 * urad).argmin()]
    assert abs(found["edges"][row.argmax()] - peak.angle) < 2 * urad
