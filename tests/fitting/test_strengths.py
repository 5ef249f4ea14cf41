"""V₀ and F_max each: as parameters, through `parametrise`, and with a free shape."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from iminuit import Minuit
from numpy.testing import assert_allclose

import vrjax as vr
from tests.support import PARABOLA, PROTONS, differences, fit_exactly, run, run_json

SILICON = vr.DoyleTurner("Si", "110")
RADII = np.array([0.9, 1.3, 2.4, 3.8, 8.6, 21, 36])


def table_of(potential, error=0.1e-6):
    """Synthetic and exact."""
    angles = np.asarray(vr.mean_angle(vr.Crystal(potential, RADII), PROTONS))
    return vr.Measurements(RADII, angles, np.full(RADII.size, error), momentum=400e9)


def adam(tree, names, loss, steps=600):
    values, build = vr.parametrise(tree, names)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps))

    def step(state, _):
        updates, moments = optimiser.update(jax.grad(lambda at: loss(build(at)))(state[0]), state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    return build(jax.jit(lambda: jax.lax.scan(step, (values, optimiser.init(values)), length=steps)[0][0])())


@pytest.mark.parametrize("is_wide", [True, False])
def test_plain_optax_reaches_the_minimum_of_fit(is_wide):
    data = vr.read_measurements("ua9-si110")
    errors = np.hypot(data.angle_stat, data.angle_sys)

    def chi2(potential):
        return jnp.sum(((vr.mean_angle(vr.Crystal(potential, data.radius), PROTONS) - data.angle) / errors) ** 2)

    with jax.enable_x64(is_wide):
        found = adam(PARABOLA, ["depth", "max_force"], chi2)
        assert_allclose([found.depth, found.max_force, chi2(found)], [19.683, 5.637e11, 0.9037], 1e-3)


@pytest.mark.slow
def test_optax_finds_the_radius_from_a_profile_in_float32():
    edges = np.linspace(-25e-6, 5e-6, 31)
    with jax.enable_x64(False):
        seen = vr.profile(vr.Crystal(PARABOLA.replace(depth=21.0), 4.0), PROTONS, edges, 1e-6)
        found = adam(
            vr.Crystal(PARABOLA, 5.0),
            ["depth", "radius"],
            lambda at: -seen @ jnp.log(vr.profile(at, PROTONS, edges, 1e-6) + 1e-9),
        )
    assert_allclose([found.potential.depth, found.radius], [21.0, 4.0], 5e-3)


@pytest.mark.parametrize("potential", [PARABOLA, SILICON])
def test_any_values_build_valid_objects(potential):
    crystal = vr.Crystal(potential, 10.0, 2e-3)
    tree = {"crystals": [crystal, crystal.replace(radius=5.0)], "beam": PROTONS}
    values, build = vr.parametrise(tree, ["depth", "max_force", "radius", "length", "momentum"])
    assert len(values["radius"]) == 2 and values["depth"].shape == ()
    first = build(values)["crystals"][0]
    assert_allclose([first.radius, first.length, first.potential.depth], [10.0, 2e-3, potential.depth], 1e-5)
    moved = build(jax.tree.map(lambda each: each + 0.01, values) | {"depth": 0.0})["crystals"][1]
    assert_allclose(
        [moved.radius, moved.potential.max_force, moved.potential.depth],
        [5.05, 1.01 * potential.max_force, potential.depth],
        1e-3,
    )
    random = np.random.default_rng(0)
    for _ in range(6):
        wild = build(jax.tree.map(lambda _: random.normal() * 10.0 ** random.integers(5), values))
        assert all(each.is_valid() for each in (*wild["crystals"], wild["beam"]))
    for names, cause in (["depht"], "no 'depht'"), (["divergence"], "starts at zero"):
        with pytest.raises(vr.InputError, match=cause):
            vr.parametrise(tree, names)


@pytest.mark.parametrize("potential", [SILICON, vr.Moliere("Ge", "111")])
def test_an_atomic_potential_takes_its_depth_and_its_force(potential):
    def strengths(factors):
        found = potential.with_parameters(depth=factors[0] * usual[0], max_force=factors[1] * usual[1])
        return jnp.stack([found.depth, found.max_force]) / usual

    usual, factors = np.array([potential.depth, potential.max_force]), np.array([1.1, 0.95])
    assert_allclose(strengths(factors), factors, 1e-5)
    assert_allclose(jax.jacfwd(strengths)(factors), np.eye(2), atol=1e-3)
    with pytest.raises(vr.InputError, match="can only have"):
        strengths([1.0, 2.0])


def test_impossible_requests_are_refused_before_the_fit():
    for words, cause in {
        "--model doyle-turner --contour depth,max_force": "both follow from scale",
        "--model doyle-turner --free depth --free scale": "take the place of",
        "ua9-si110 ua9-si111 --model moliere --free depth": "no depth in common",
    }.items():
        status, _, err = run("fit --no-save --no-scattering", words)
        assert status == 2 and cause in err


@pytest.mark.slow
def test_derived_intervals_are_those_of_the_free_parameters_and_of_minos():
    data = table_of(SILICON, 0.2e-6)
    free = fit_exactly(data, model="doyle-turner", free=["depth", "max_force"])
    derived = fit_exactly(data, model="doyle-turner", free=["thermal_amplitude"])
    assert_allclose([free.values["max_force"], free.potential.smoothing], [SILICON.max_force, 7.5e-12], 1e-3)
    minuit = Minuit(lambda depth, force: float(free.cost(depth, force * 1e11)), 21.0, 5.6)
    minos = minuit.migrad().minos().merrors["force"]
    assert_allclose(
        np.array(free.interval("max_force")) / 1e11 - minuit.values["force"], [minos.lower, minos.upper], 0.01
    )
    assert_allclose(derived.interval("max_force"), free.interval("max_force"), 1e-4)
    assert_allclose([free.cost(*each) for each in derived.contour("depth", "max_force", points=5)], 2.296, 2e-3)
    assert free.propagate(lambda each: each.max_force) == pytest.approx(derived.errors["max_force"], rel=0.01)
    assert 0.55 < free.toys(100, intervals="max_force").coverage("max_force") < 0.8


@pytest.mark.slow
def test_an_interval_that_meets_the_limit_of_the_shape_is_that_of_a_direct_scan():
    data = vr.read_measurements("ua9-si110")
    found = fit_exactly(data, model="doyle-turner", free=["depth", "max_force"])
    shapes = SILICON.replace(thermal_amplitude=np.linspace(0.05e-10, 0.5e-10, 451)[:, None])

    above_a_sine = np.log(shapes.max_force / shapes.depth / SILICON._strengths().ratios[0])[:, 0]

    def rise(force, wall):
        angles = vr.mean_angle(vr.Crystal(shapes.replace(scale=force / shapes.max_force), data.radius), PROTONS)
        chi2 = (((np.asarray(angles) - data.angle) / data.angle_error) ** 2).sum(1)
        return chi2[above_a_sine > wall].min() - found.chi2

    low, high = found.interval("max_force")
    assert rise(low, 0.0) == pytest.approx(1, abs=0.01)
    assert rise(high, 0.02) < 1 < rise(high, 0.03)  # where the wall has risen by 1, and its foot
    assert not found.flags


@pytest.mark.slow
def test_an_interval_stays_within_the_shapes_if_a_strength_is_bounded():
    found = fit_exactly("ua9-si110", model="doyle-turner", free=["max_force"], bounds={"depth": (5.0, 60.0)})
    unbounded = fit_exactly("ua9-si110", model="doyle-turner", free=["depth", "max_force"])
    assert_allclose(found.interval("max_force"), unbounded.interval("max_force"), rtol=1e-3)
    assert not found.flags


class Rounded(vr.Potential):
    depth_of_parabola: float
    spacing: float

    def energy(self, x):
        n = np.arange(1, 40)
        terms = 4 * self.depth_of_parabola / (np.pi * n) ** 2 * np.exp(-((0.25 * n) ** 2) / 2)
        return jnp.cos(2 * np.pi * x[..., None] * jnp.expand_dims(n, range(x.ndim))) @ terms


@pytest.mark.slow
@pytest.mark.parametrize("truth", [vr.Moliere("Si", "110"), Rounded(26.0, SILICON.spacing)], ids=["moliere", "rounded"])
def test_the_bands_of_a_free_shape_cover_another_shape(truth):
    found = fit_exactly(table_of(truth), model="free-form")
    bands, x = found.bands(), np.linspace(0, 1, 201)
    energy, force = truth.as_curve().value(x), -truth.as_curve().slope(x) / truth.spacing
    assert np.all(np.abs(bands["energy"] - energy + energy.min()) <= 2 * bands["energy_error"] + 1e-3)
    assert np.all(np.abs(bands["force"] - force) <= 2 * bands["force_error"] + 1e6)
    assert 0.5 < found.options["shape"]["fixed_by_data"] < 4 and found.errors["max_force"] < 0.1 * truth.max_force
    found.save("fit.json")
    assert vr.FitResult.load("fit.json").potential.depth == pytest.approx(found.values["depth"])


@pytest.mark.slow
def test_a_free_form_works_in_every_model():
    shaped, edges = vr.FreeForm(SILICON, [0.3, -0.2, 0.1]), np.array([-1, 0, 8e-5, 1])
    x = np.arange(256) / 256
    crystals = [vr.Crystal(each, 5.0, 0.6e-3) for each in (shaped, vr.Tabulated(shaped.energy(x), SILICON.spacing))]
    beam = PROTONS.replace(divergence=6e-6)
    assert_allclose(*(vr.mean_angle(each, beam) for each in crystals), 1e-3)
    assert_allclose(*(vr.exit_profile(each, beam, 0.0, edges, method="averaged") for each in crystals), atol=3e-3)
    assert np.median(vr.track(crystals[0], PROTONS, 0, 2000, 60e-6).deflection) == pytest.approx(
        float(vr.mean_angle(crystals[0], beam)), rel=0.08
    )

    def angle(coefficients):
        return vr.mean_angle(vr.Crystal(vr.FreeForm(SILICON, coefficients), 5.0), beam)

    assert_allclose(angle(np.zeros(3)), vr.mean_angle(vr.Crystal(SILICON, 5.0), beam), 1e-6)
    assert_allclose(jax.grad(angle)(np.zeros(3)), differences(angle, np.zeros(3), 1e-4), 1e-3)


@pytest.mark.slow
def test_several_models_give_one_table():
    rows = run_json("fit --model parabolic --model doyle-turner")["models"]
    assert_allclose([row["aic"] for row in rows], [0.9037 + 4, rows[1]["chi2"] + 2], 1e-4)
    assert "effective" in str(vr.ModelComparison.load("vrjax-fit/comparison.json"))


@pytest.mark.slow
def test_a_perfect_run_at_one_alignment_fits():
    crystal = vr.Crystal(SILICON, 5.0, 0.6e-3)
    line = vr.BeamLine(resolution=3e-6, width=1.0)
    events = vr.simulate_run(crystal, PROTONS.replace(divergence=1e-5), 200_000, 0.0, beam_line=line).columns()
    found = vr.fit(vr.MapCost(vr.measure(events, PROTONS).map, radius=5.0, length=0.6e-3))
    assert abs(found.values["scale"] - 1) < 3 * found.errors["scale"]
    assert "tail_share" not in str(found) and "tail_share" in found.describe(verbose=True)
    assert found.chi2 / found.ndof < 1.2  # it is 1.8 with the phase averaged away


@pytest.mark.slow
def test_a_map_of_reflection_alone_keeps_its_zero():
    crystal, line = vr.Crystal(SILICON, 5.0, 0.6e-3), vr.BeamLine(resolution=5e-6, reading_share=1.0, width=1.0)
    events = vr.simulate_run(crystal, PROTONS.replace(divergence=1e-5), 15_000, 60e-6, beam_line=line).columns()
    events = {name: events[name] + 60 for name in ("thetaIn_x [urad]", "thetaOut_x [urad]")}  # from the planes
    found = vr.fit(vr.MapCost(events, radius=5.0, length=0.6e-3, beam=PROTONS), method="averaged")
    print(found.describe(verbose=True))
    assert abs(found.values["depth"] - 21.3) < 3 * found.errors["depth"] < 6
