"""Fits through the transport solver, to synthetic data from the tracker."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

import vrjax as vr
from tests.support import PROTONS, run, run_json
from vrjax.fitting.build_result import _stretched
from vrjax.fitting.fit import _prepare
from vrjax.fitting.minimum import central_differences, inspect
from vrjax.fitting.own_fits import OwnFit, problem_alone, scatter, scatter_of_the_joint_value
from vrjax.fitting.solved import shape_of
from vrjax.units import mm, urad

LENGTH, RADIUS, INCOMING, OUTGOING = 0.4 * mm, 4.3, 3.0 * urad, 4.2 * urad
pytestmark = pytest.mark.filterwarnings("ignore::vrjax.errors.DataWarning")


def synthetic_map(count, scale=0.93, shape=None, seed=0):
    """As `np.histogram2d` gives it, in µrad."""
    crystal = vr.Crystal(vr.DoyleTurner("Si", "110", scale=scale), RADIUS, LENGTH, shape)
    events = vr.track(crystal, PROTONS, seed, count, np.linspace(-60, 150, count) * urad)
    before, after = np.random.default_rng(seed).normal(0, [[INCOMING], [OUTGOING]], (2, count))
    seen = (events.incidence + before) / urad + 2, (events.deflection + after - before) / urad - 0.5
    return np.histogram2d(*seen, (np.arange(-45.0, 136), np.arange(-60.0, 141)))


def cost_of(histogram, **options):
    return vr.MapCost(
        vr.read_map(histogram, unit="urad"), **{"radius": 4.0, "length": LENGTH, "beam": PROTONS} | options
    )


@pytest.fixture(scope="module")
def even():
    return synthetic_map(100_000)


def assert_recovers(result, truth):
    pulls = {name: (result.values[name] - value) / result.errors[name] for name, value in truth.items()}
    assert result.converged and max(map(abs, pulls.values())) < 3, pulls
    assert abs(result.chi2 / result.ndof - 1) < 3 * (2 / result.ndof) ** 0.5


TRUTH = {
    "scale": 0.93,
    "map.stretch": 1.0,
    "map.radius": RADIUS,
    "map.incoming": INCOMING,
    "map.outgoing": OUTGOING,
    "map.incidence_zero": 2 * urad,
}


@pytest.mark.slow
def test_a_map_gives_back_what_was_hidden_in_it_with_errors_that_cover(even):
    result = vr.fit(cost_of(even))
    assert_recovers(result, TRUTH | {"map.deflection_zero": -0.5 * urad})
    assert {result.parameters[f"map.{name}"].status for name in ("blur", "tail_share", "incidence_scale")} == {"fixed"}
    assert not result.options["errors"]["worst_case"]
    result.save("fit.json")
    loaded = vr.FitResult.load("fit.json")
    assert loaded == result and len(loaded.plot().axes) >= 5 and loaded.model == "doyle-turner"
    toys = result.toys(200)
    covered = {name: np.mean(np.abs(toys.values[name] - toys.truth[name]) < toys.errors[name]) for name in TRUTH}
    assert_allclose(list(covered.values()), 0.683, atol=0.1)


@pytest.mark.slow
def test_a_known_length_gives_a_finer_scale_although_the_coarse_grid_rings_to_nothing_in_some_bins(even):
    scale = vr.fit(cost_of(even), fixed="map.stretch", start={"scale": 0.93}).parameters["scale"]
    assert scale.error < 0.005 and abs(scale.value - 0.93) < 3 * scale.error


@pytest.mark.slow
def test_a_hidden_curvature_shape_comes_back():
    terms = [0.25, 0.3, 0.1]
    result = vr.fit(cost_of(synthetic_map(200_000, 1.06, shape_of(terms), seed=1), curvature_shape=True))
    assert_recovers(result, TRUTH | {"scale": 1.06} | {f"map.shape_{i}": each for i, each in enumerate(terms, 1)})


@pytest.mark.slow
def test_maps_that_disagree_get_an_error_from_their_scatter(even):
    Path("maps").mkdir()
    for name, histogram in (("a", even), ("b", synthetic_map(100_000, 1.05, seed=2))):
        with uproot.recreate(f"maps/{name}.root") as file:
            file["h"] = histogram
    Path("maps/list.csv").write_text(
        "file,radius [m],length [mm],p [GeV/c],unit\na.root,4,0.4,400,urad\nb.root:h,5,0.4,400,urad\n"
    )
    found = run_json("fit --maps maps/list.csv")
    assert found == json.loads(Path("vrjax-fit/fit.json").read_text()) and "crystals_disagree" in found["flags"]
    assert_allclose([each["own_values"]["scale"][0] for each in found["inputs"]], [0.93, 1.05], atol=0.025)
    assert_allclose(found["parameters"]["scale"]["error"], 0.06, atol=0.02)
    errors = found["options"]["errors"]
    assert errors["statistical"]["scale"] < 0.006
    # The maps weigh about alike, and a miss of size m, in errors, can shift a parameter by m of its own.
    beyond_chance = found["chi2"] / 2 - chi2.isf(1e-3, found["ndof"] / 2)
    assert_allclose(errors["worst_case"]["scale"] / errors["statistical"]["scale"], beyond_chance**0.5, rtol=0.3)


def problem_of(*costs, **options):
    return _prepare(costs, **vr.fit.__kwdefaults__ | options)[0]


def test_a_stretch_far_from_its_constraint_is_flagged(even):
    usual = problem_of(cost_of(even), free="map.stretch")
    assert not _stretched(usual, {"map.stretch": 1.1})
    assert "map by +20%" in _stretched(usual, {"map.stretch": 1.2})["stretched"]
    known = problem_of(cost_of(even), free="map.stretch", constraints={"map.stretch": (1.2, 0.01)})
    assert _stretched(known, {"map.stretch": 1.1}) and not _stretched(known, {"map.stretch": 1.2})


def test_a_map_taken_out_of_a_joint_fit_is_the_problem_that_it_poses_alone(even):
    a, b = cost_of(even, name="a"), cost_of(even, name="b", window=(-20 * urad, 100 * urad))
    kept = {"b.radius": (4.0, 1.0), "depth": (21.0, 2.0)}
    joint = problem_of(a, "ua9-si110", b, constraints={"a.radius": (5.0, 2.0)} | kept, common_scale=0.1)
    taken, alone = problem_alone(joint, b), problem_of(b, constraints=kept)
    assert taken.free == alone.free and taken.labels == alone.labels
    assert_array_equal(taken.likelihood.observed, alone.likelihood.observed)
    assert_array_equal(taken.likelihood.blocks[0].entries, alone.likelihood.blocks[0].entries)
    assert [taken.names[i] for i in taken.likelihood.blocks[1].at] == [*kept, "b.stretch"]


def test_moving_one_parameter_of_every_owner_at_once_gives_the_whole_hessian():
    """A table's radii stand in for the maps' parameters: none of them meets another in the cost."""
    likelihood = problem_of("ua9-si110", radius_error=0.05).likelihood
    point = np.random.default_rng(0).normal(0, 0.05, likelihood.free_at.size)
    grouped = likelihood.replace(owners=np.array([-1, -1, 0, 1, 0, 1, 2]))
    assert len(list(central_differences(grouped, point))) == 4
    exact = jax.jit(jax.hessian(lambda at: likelihood.cost(likelihood.values_at(at))))(point)
    assert_allclose(inspect(grouped, point).hessian, exact, rtol=1e-5, atol=1e-6)


def test_the_scatter_between_maps_is_found_only_where_there_is_one():
    random, errors = np.random.default_rng(0), [np.full((1, 1), 0.01**2)] * 200
    assert scatter(random.normal(0, 0.01, (200, 1)), errors) is None
    assert_allclose(scatter(random.normal(0, 0.05, (200, 1)), errors) ** 0.5, 0.049, rtol=0.15)


def test_the_joint_error_matches_the_spread_of_the_joint_value_over_sets_of_crystals():
    random, units = np.random.default_rng(1), np.array([1, 1e-11])  # a scale and a thermal amplitude
    errors = np.array([0.002, 0.004, 0.004, 0.01, 0.02])
    covariances = [np.diag((error * units) ** 2) for error in errors]
    draws = random.normal(0, np.hypot(errors, 0.05)[:, None], (1000, 5, 2)) * units
    fits = ([OwnFit(values, each, each, {}) for values, each in zip(draw, covariances, strict=True)] for draw in draws)
    claimed = np.mean([np.diag(scatter_of_the_joint_value(each)) for each in fits], 0) ** 0.5
    assert_allclose(claimed, np.average(draws, 1, errors**-2).std(0), rtol=0.2)


def test_a_flipped_axis_or_an_impossible_beam_gets_a_message(even):
    counts, x, y = even
    for histogram, options, message in [
        ((counts[::-1], -x[::-1], y), {}, "--flip incidence"),
        ((counts[:, ::-1], x, -y[::-1]), {}, "--flip deflection"),
        (even, {"beam": vr.Beam(100e9)}, "cannot be 100 GeV/c proton"),
        (even, {"beam": vr.Beam(400e9, "pi-")}, "cannot be 400 GeV/c pi-"),
        (even, {"radius": 15.0}, "means a radius of 4.3"),
        (even, {"bins": (2.5 * urad, 6 * urad)}, "whole numbers"),
    ]:
        with pytest.raises(vr.InputError, match=message):
            cost_of(histogram, **options)
    assert "--length" in run("fit --map a.root --radius 4m --momentum 400GeV")[2]


def test_bins_too_wide_for_a_gaussian_still_give_a_start(even):
    counts, x, y = even
    start = cost_of((counts.reshape(-1, 25, 8).sum(-1), x, y[::8])).start
    assert_allclose(start["radius"], RADIUS, rtol=0.05)
    assert 0.5 < start["outgoing"] / OUTGOING < 2


def test_bins_hold_whole_periods_of_a_comb(even):
    counts, x, y = even
    cost = cost_of((np.round(counts * (1 + 0.4 * np.cos(2 * np.pi * y[1:] / 3.5))), x, y))
    assert_allclose([cost.comb, cost.bins[1]], [3.5 * urad, 7 * urad], rtol=0.01)
    assert cost_of(even).comb is None


@pytest.mark.slow
def test_peaks_of_negative_pions_fit_to_the_true_scale():
    pions, rows = vr.Beam(150e9, "pi-"), ["radius [m],length [mm],angle [urad],error,resolution [urad],window [urad]"]
    for seed, (radius, length, low, high) in enumerate([(4.0, 0.5, 50, 80), (9.0, 1.0, 40, 70), (19.8, 2.0, 40, 60)]):
        crystal, count = vr.Crystal(vr.DoyleTurner("Si", "110"), radius, length * mm), 40_000
        events = vr.track(crystal, pions, seed, count, np.linspace(low, high, count) * urad)
        seen = events.deflection + np.random.default_rng(seed).normal(0, 5.45 * urad, count)
        peak = vr.measure_peak({"deflection": seen})
        rows.append(f"{radius},{length},{peak.angle / urad},{peak.angle_error / urad},5.45,{low}:{high}")
    Path("t.csv").write_text("\n".join(rows))
    command = "fit t.csv --momentum 150GeV --particle pi-"
    found = run_json(command, "--scattering")["parameters"]["scale"]
    assert abs(found["value"] - 1) < 0.03
    assert run_json(command, "--model doyle-turner")["parameters"]["scale"]["value"] < 0.93
    assert "--scattering" in run(command)[1]
