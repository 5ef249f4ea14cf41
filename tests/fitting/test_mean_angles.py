import dataclasses
import hashlib
from pathlib import Path

import jax
import numpy as np
import pytest
from iminuit import Minuit
from numpy.testing import assert_allclose

import vrjax as vr
from tests import oracles
from tests.support import PROTONS, ROOT, count_compilations, exact_cost, fit_exactly
from vrjax.fitting.minimum import profiled, refine
from vrjax.plots.fit_curves import mean_angle_curves
from vrjax.units import angstrom, urad

DATA, PV = vr.read_measurements(), PROTONS.pv
UNITS = {"depth": 1.0, "max_force": 1e11}


def model(depth, force, radius=DATA.radius):
    return -np.pi / 2 * np.sqrt(2 * abs(depth) / PV) * (1 - PV / (force * 1e11 * radius)) ** 2


def chi2(depth, max_force):
    return np.sum(((DATA.angle - model(depth, max_force)) / DATA.angle_error) ** 2)


def minuit(cost, *start, **options):
    found = Minuit(cost, *start, **options)
    found.tol, found.strategy = 1e-4, 2
    return found.migrad().hesse()


def assert_agrees(result, other):
    for index, (name, unit) in enumerate(UNITS.items()):
        assert_allclose(result.values[name] / unit, other.values[index], atol=2e-3 * other.errors[index])
        assert_allclose(result.errors[name] / unit, other.errors[index], rtol=3e-3)
    assert_allclose(result.chi2, other.fval, atol=1e-5)


@pytest.fixture(scope="module")
def result():
    return fit_exactly()


def test_the_default_fit_agrees_with_the_independent_one_and_with_iminuit(result):
    found = [result.values["depth"], result.errors["depth"], result.values["max_force"] / 1e11]
    found += [result.errors["max_force"] / 1e11, result.correlation[0, 1], result.chi2]
    assert_allclose(found, [19.68, 1.06, 5.64, 0.95, -0.82, 0.90], atol=0.0051, rtol=0)
    assert (result.ndof, result.valid) == (3, True)
    assert_agrees(result, other := minuit(chi2, 22.0, 6.0))
    assert_allclose(result.pulls, (DATA.angle - model(*other.values)) / DATA.angle_error, atol=1e-3)


def test_a_fixed_spacing_ties_the_force_to_the_depth():
    tied = fit_exactly(spacing=1.92 * angstrom)
    assert_allclose([tied.values["depth"], tied.errors["depth"], tied.chi2], [21.29, 0.49, 3.52], atol=0.0051, rtol=0)
    assert_allclose(tied.errors["max_force"], 4 * tied.errors["depth"] / (1.92 * angstrom))
    assert_allclose(tied.propagate(lambda potential: potential.max_force), tied.errors["max_force"])


@pytest.mark.parametrize("start", [(0.5, 2e11), (2000.0, 1e15), (1e-3, 1e14)])
def test_a_far_start_converges_by_itself_without_recompiling(result, start):
    likelihood = result._live().likelihood
    with count_compilations() as compiled:
        far = refine(likelihood, likelihood.coordinates.locate(np.array(start)))
    assert far.is_minimum() and not compiled
    assert_allclose(likelihood.coordinates.values(far.point), [result.values[name] for name in UNITS], rtol=1e-6)


@pytest.mark.parametrize("start", [(22.0, 1e10), (0.5, 1e9)])
def test_a_search_that_ends_where_r_c_is_above_every_radius_is_rescued_by_the_standard_start(result, start):
    likelihood = result._live().likelihood
    assert not refine(likelihood, likelihood.coordinates.locate(np.array(start))).is_minimum()
    assert_allclose(
        fit_exactly(start=dict(zip(UNITS, start, strict=True))).values["depth"], result.values["depth"], rtol=1e-6
    )


def test_the_cost_follows_its_jitted_copy_in_either_precision():
    cost, found = exact_cost(), []
    for wide in (False, True, False):
        with jax.enable_x64(wide):
            compiled = jax.jit(cost)
            found += [compiled(cost.start), cost(cost.start)]
    assert_allclose(found, chi2(22.7, 6.0), rtol=1e-5)


def test_data_far_from_the_standard_start_converge():
    radii = np.array([0.05, 0.08, 0.15, 0.3, 0.6])  # all below the standard R_c
    found = fit_exactly(vr.Measurements(radii, model(130.0, 120.0, radii), 0.3 * urad, momentum=400e9))
    assert_allclose([found.values["depth"], found.values["max_force"]], [130.0, 120e11], rtol=1e-5)


def test_a_bound_holds_and_is_flagged():
    bounded = fit_exactly(bounds={"depth": (21.0, None)})
    other = minuit(lambda force: chi2(21.0, force), 5.0)
    assert 21.0 <= bounded.values["depth"] < 21.0001
    assert_allclose(
        [bounded.values["max_force"], bounded.errors["max_force"]],
        1e11 * np.array([*other.values, *other.errors]),
        3e-3,
    )
    assert bounded.errors["depth"] is None and "at_limit" in bounded.flags and bounded.converged


def test_degenerate_and_underdetermined_fits_give_no_errors():
    one_radius = dataclasses.replace(DATA, radius=10.0)
    one_point = vr.Measurements([10.0], [-14 * urad], 0.4 * urad, momentum=400e9)
    for data, flag in ((one_radius, "degenerate"), (one_point, "underdetermined")):
        found = fit_exactly(data)
        assert flag in found.flags and not found.valid
        assert set(found.errors.values()) == {None} and "±" not in str(found).split("χ²")[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["depth", "max_force", "spacing"]}, "degenerate"),
        ({"fixed": ["colour"]}, "no parameter 'colour'"),
        ({"free": "depth", "fixed": "depth"}, "both free and fixed"),
        ({"bounds": {"depth": (25.0, 20.0)}}, "no room"),
        ({"start": {"depth": -3.0}}, "greater than zero"),
        ({"model": "moliere", "spacing": 1e-10}, "lattice"),
    ],
)
def test_bad_choices_are_named(options, message):
    with pytest.raises(vr.InputError, match=message):
        fit_exactly(**options)


def test_a_parabola_refuses_to_join_planes():
    with pytest.raises(vr.InputError, match="no parameter common"):
        fit_exactly("ua9-si110", "ua9-si111")


def test_constraints_and_radius_and_common_errors_agree_with_iminuit():
    def cost(p):
        pulls = (
            DATA.angle - model(*p[:2], DATA.radius * (1 + 0.05 * p[4:])) * (1 + 0.02 * p[2]) - 0.4 * urad * p[3]
        ) / DATA.angle_error
        return pulls @ pulls + p[2:] @ p[2:] + ((p[1] - 6) / 1.5) ** 2

    options = {"radius_error": 0.05, "common_offset": 0.4 * urad, "common_scale": 0.02}
    found = fit_exactly(constraints={"max_force": (6e11, 1.5e11)}, **options)
    assert_agrees(found, minuit(cost, [20, 6, *np.zeros(7)]))
    assert found.ndof == 4


def test_widths_agree_with_iminuit():
    errors = np.sqrt(
        DATA.sigma_error**2 + (DATA.amorphous_sigma_error * DATA.amorphous_sigma / DATA.sigma) ** 2 + 0.3e-6**2
    )
    nodes, weights = np.polynomial.legendre.leggauss(40)

    def cost(depth, force):
        angles = np.array(
            [oracles.thick_angle(1, PV / (force * 1e11 * r), ((nodes + 1) / 2) ** 2) for r in DATA.radius]
        )
        spreads = np.sqrt([np.cov(each, aweights=weights * (nodes + 1), ddof=0) for each in angles]) * np.sqrt(
            2 * depth / PV
        )
        return chi2(depth, force) + np.sum(((np.hypot(spreads, DATA.amorphous_sigma) - DATA.sigma) / errors) ** 2)

    assert_agrees(fit_exactly(vr.MeanAngleCost(DATA) + vr.WidthCost(DATA, 0.3 * urad)), minuit(cost, 20.0, 5.0))


def test_intervals_and_contours_agree_with_minos(result):
    other = minuit(chi2, 22.0, 6.0).minos()
    for name, unit in UNITS.items():
        ends = (np.array(result.interval(name)) - result.values[name]) / unit
        assert_allclose(ends, [other.merrors[name].lower, other.merrors[name].upper], rtol=3e-3)
    outline = result.contour("depth", "max_force", points=8)
    assert_allclose([chi2(depth, force / 1e11) - result.chi2 for depth, force in outline], 2.2957, atol=1e-3)


@pytest.mark.parametrize("cost", [np.nan, 1e3])
def test_an_interval_is_flagged_if_it_ends_where_its_searches_fail(cost, monkeypatch):
    result = fit_exactly()
    (low, high), depth, flags = result.interval("depth"), result.values["depth"], set(result.flags)

    def failing_above(problem, start, pinned, best):
        found = profiled(problem, start, pinned, best)
        return found._replace(cost=cost, converged=False) if start[0] > (depth + high) / 2 else found

    monkeypatch.setattr("vrjax.fitting.errors.intervals.profiled", failing_above)
    with pytest.warns(vr.ModelWarning, match="profile of depth .* too narrow"):
        assert_allclose(result.interval("depth"), [low, (depth + high) / 2], 1e-5)
    assert set(result.to_dict()["flags"]) - flags == {"profile_not_converged"} and "Warning: the profile" in str(result)


@pytest.mark.parametrize("name", ["depth", "spacing"])
def test_an_interval_is_flagged_if_it_meets_a_lower_minimum(name):
    result = fit_exactly()
    near = result._live()
    near.best = near.best._replace(cost=near.best.cost + 3)
    with pytest.warns(vr.ModelWarning, match=f"profile of {name} .* local minimum"):
        result.interval(name)
    assert "lower_minimum" in result.flags


def test_the_cost_is_a_plain_function(result):
    cost = exact_cost()
    assert_allclose(cost(21.0, 5e11), chi2(21.0, 5.0))
    assert_allclose(
        jax.grad(cost)(np.array([21.0, 5e11]))[0], oracles.central_difference(lambda x: chi2(x, 5.0), 21.0), 1e-6
    )
    other = Minuit(lambda scaled: cost(scaled * cost.units), cost.start / cost.units)
    other.limits, other.tol = cost.bounds / cost.units[:, None], 1e-4
    assert_agrees(result, other.migrad().hesse())


def test_toy_intervals_cover(result):
    toys = result.toys(2000, intervals=UNITS)
    assert toys.converged.mean() > 0.995
    assert all(0.65 <= toys.coverage(name) <= 0.71 for name in UNITS)
    first = minuit(
        lambda depth, force: np.sum(((toys.observed[0] - model(depth, force)) / DATA.angle_error) ** 2), 20.0, 6.0
    )
    assert_allclose([toys.values["depth"][0], toys.errors["depth"][0]], [first.values[0], first.errors[0]], rtol=3e-3)


def test_the_plotted_curve_and_band(result):
    (curve,), best = (
        mean_angle_curves(result, 0.35),
        np.array([result.values[name] / unit for name, unit in UNITS.items()]),
    )
    slopes = np.array(
        [
            oracles.central_difference(
                lambda x, i=i: model(*np.where([i == 0, i == 1], x, best), 1 / curve.curvature), best[i]
            )
            for i in (0, 1)
        ]
    )
    covariance = result.covariance / np.outer(*2 * [list(UNITS.values())])
    assert_allclose(curve.angle, model(*best, 1 / curve.curvature))
    assert_allclose(curve.error, np.sqrt(np.einsum("in,ij,jn->n", slopes, covariance, slopes)), rtol=1e-5)


def test_a_fit_joins_particles_and_momenta_and_draws_a_curve_for_each():
    def angles(radius, momentum, particle):
        k, theta_c = momentum / 5e11 / radius, np.sqrt(2 * 20.0 / momentum)
        return -theta_c * np.where(particle == "e+", np.pi / 2 * (1 - k) ** 2, 1 - k + k * np.log(k))

    radii, momenta = np.array([3.0, 4, 9, 20, 6]), np.array([4e11, 1e11, 2e11, 1e11, 4e11])
    particles = np.array(["e+", "e-", "e+", "e-", "e+"])
    synthetic = vr.Measurements(radii, angles(radii, momenta, particles), 1e-7, momentum=momenta, particle=particles)
    found = fit_exactly(synthetic)
    assert_allclose([found.values["depth"], found.values["max_force"]], [20.0, 5e11], rtol=1e-6)
    settings = [(4e11, "e+"), (1e11, "e-"), (2e11, "e+")]
    for curve, setting in zip(mean_angle_curves(found, 0.35), settings, strict=True):
        assert_allclose(curve.angle, angles(1 / curve.curvature, *setting), rtol=1e-5)


def test_a_result_loads_back_whole(result):
    result.interval("depth")
    result.save("fit.json")
    loaded = vr.FitResult.load("fit.json")
    assert loaded == result and str(loaded) == str(result) and loaded.potential == result.potential
    assert loaded.inputs[0]["sha256"] == hashlib.sha256((ROOT / "data/ua9-si110.csv").read_bytes()).hexdigest()
    assert_allclose(loaded.propagate(lambda potential: potential.spacing), result.errors["spacing"])


def test_saving_never_overwrites_an_input():
    Path("mine.csv").write_bytes((ROOT / "data/ua9-si110.csv").read_bytes())
    with pytest.raises(vr.InputError, match="is an input"):
        fit_exactly("mine.csv").save("mine.csv")


def test_a_fit_uses_float64_and_leaves_the_setting(result):
    with jax.enable_x64(False):
        assert_allclose(fit_exactly().values["depth"], result.values["depth"], rtol=1e-12)
        assert not jax.config.jax_enable_x64
