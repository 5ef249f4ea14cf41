import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.support import PROTONS, differences, run_json
from vrjax.units import GeV, MeV, mm, um, urad

SILICON = vr.DoyleTurner("Si", "110")
pytestmark = pytest.mark.slow


def tracked_peak(crystal, beam, resolution, seed=0, count=120_000):
    theta_c, incidence = float(vr.critical_angle(crystal, beam)), crystal.length / crystal.radius / 2
    before, after = np.random.default_rng(seed).normal(0, resolution / 2**0.5, (2, count))
    seen = vr.track(crystal, beam, seed, count, incidence + before).deflection + before + after
    counts, edges = np.histogram(seen, np.arange(-7, 7, 0.05) * theta_c)
    return vr.measure_peak(vr.Histogram(edges, counts), (-7 * theta_c, 3 * theta_c))


@pytest.mark.parametrize(
    ("crystal", "beam", "limit"),
    [
        (vr.Crystal(SILICON, 2.4, 2 * mm), PROTONS, 0.01),
        (vr.Crystal(vr.DoyleTurner("Ge", "111"), 8.0, 1 * mm), PROTONS, 0.01),
        (vr.Crystal(SILICON, 11.0, 1 * mm), vr.Beam(150 * GeV, "pi-"), 0.02),
        (vr.Crystal(vr.DoyleTurner("Si", "111"), 15 * mm, 30 * um), vr.Beam(855 * MeV, "e-"), 0.04),
    ],
)
def test_peaks_match_the_tracker(crystal, beam, limit):
    """The limits, in θ_c, are those of docs/scattering.md, to which the tracker's own error adds."""
    theta_c = float(vr.critical_angle(crystal, beam))
    expected = tracked_peak(crystal, beam, 0.3 * theta_c)
    angle, width = (each(crystal, beam, resolution=0.3 * theta_c) for each in (vr.peak_angle, vr.peak_width))
    assert abs(angle - expected.angle) < limit * theta_c + 2 * expected.angle_error
    assert abs(width - expected.sigma) < limit * theta_c + 2 * expected.sigma_error


@pytest.mark.parametrize(
    ("words", "peak"),
    [("--radius 2.4m --length 2mm", -7.0), ("--radius 11m --length 1mm --particle pi- --momentum 150GeV", -12.4)],
)
def test_a_prediction_with_a_length_has_the_peak_that_one_would_measure(words, peak):
    assert_allclose(run_json("predict --no-save", words)["peak_angle"], peak * urad, rtol=0.04)


def potential_at(logarithms):
    depth, force = jnp.exp(logarithms) * np.array([21.28, 5.67e11])
    return SILICON.with_parameters(depth=depth, max_force=force)


def test_plain_optax_finds_the_truth_of_tracked_peaks_in_float32():
    truth, crystals = np.array([0.08, -0.05]), vr.Crystal(SILICON, np.array([1.5, 2.5, 5.0, 10.0]), 0.8 * mm)
    peaks = [
        tracked_peak(vr.Crystal(potential_at(truth), radius, 0.8 * mm), PROTONS, 3 * urad, seed, 20_000)
        for seed, radius in enumerate(crystals.radius)
    ]
    angles, errors = np.array([(peak.angle, peak.angle_error) for peak in peaks]).T
    errors = np.hypot(errors, 0.1 * urad)  # the model's own 0.01 θ_c, which is above the tracks' error

    def pulls(at):
        found = vr.peak_angle(crystals.replace(potential=potential_at(at)), PROTONS, resolution=3 * urad)
        return (found - angles) / errors

    with jax.enable_x64(False):
        slopes = jax.jit(jax.jacfwd(lambda at: (pulls(at),) * 2, has_aux=True))
        optimiser, at = optax.adam(optax.cosine_decay_schedule(0.02, 80)), jnp.zeros(2)
        state = optimiser.init(at)
        for _ in range(80):
            jacobian, values = slopes(at)
            step, state = optimiser.update(2 * values @ jacobian, state)
            at += step
    assert at.dtype == np.float32
    assert np.all(np.abs(at - truth) < 2 * np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian))))


def test_a_profiles_hessian_is_its_fisher_matrix_with_no_grid():
    edges, beam = np.linspace(-40, 40, 41) * urad, PROTONS.replace(divergence=3 * urad)

    @jax.jit
    def expected(at):
        crystal = vr.Crystal(potential_at(at), 6.0, 1 * mm)
        return 1e5 * vr.exit_profile(crystal, beam, 80 * urad, edges, method="averaged") + 1

    centre = np.zeros(2)
    counts, jacobian = np.random.default_rng(0).poisson(expected(centre)), differences(expected, centre, 0.01)
    hessian = jax.jit(jax.hessian(lambda at: (expected(at) - counts * jnp.log(expected(at))).sum()))(centre)
    assert_allclose(hessian, jacobian.T @ (jacobian / expected(centre)[:, None]), rtol=0.1)


def test_beyond_the_standard_grid_a_traced_call_gives_nan_and_a_plain_one_the_answer():
    def peak(length):
        return vr.peak_angle(vr.Crystal(SILICON, 4.0, length), PROTONS, method="averaged")

    traced = jax.jit(jax.vmap(peak))(np.array([1 * mm, 10 * mm]))
    assert_allclose(traced[0], peak(1 * mm), rtol=1e-6)
    assert np.isnan(traced[1]) and -13 * urad < peak(10 * mm) < -7 * urad
