"""The fit that a user gets without choosing anything. All tables but UA9's are synthetic."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import vrjax as vr
from tests.fitting.tracked_tables import NAMES, closure, tracked_table
from tests.support import PROTONS, ROOT, run, shared
from vrjax.fitting.errors.intervals import rise_for
from vrjax.units import mm, urad

SILICON = vr.DoyleTurner("Si", "110")
pytestmark = pytest.mark.slow


def test_the_readme_quotes_what_the_default_fit_prints():
    status, out, err = run("fit")
    assert status == 0 and "Warning" not in out + err
    assert "\n".join(out.splitlines()[:12]) in (ROOT / "README.md").read_text("utf-8")


def test_ua9s_contour_has_both_arms_and_every_toy_converges():
    found = vr.fit(contour=NAMES, toys=200)
    outline = np.array(found.contours[1]["points"])
    # A contour reaches as far as each parameter's profile does at the same rise.
    level = chi2.cdf(rise_for(found.contours[1]["level"], 2), 1)
    for column, name in zip(outline.T, NAMES, strict=True):
        assert_allclose([column.min(), column.max()], found.interval(name, level), atol=0.03 * np.ptp(column))
    assert not found.flags and found.toy_studies[0]["converged"] == 1


@pytest.mark.parametrize("seed", [0, 2, 7])
def test_closure_on_tracked_peaks(seed):
    """A sample of fits/peak_closure.py. In the second, scattering hides most of the reflection."""
    text, truth = tracked_table(seed)
    Path("t.csv").write_text(text)
    found, pulls = closure("t.csv", truth)
    assert found.valid and np.all(np.abs(pulls) < 2)


@pytest.mark.parametrize("name", ["protons", "pions", "electrons"])
def test_tables_that_the_parabola_gets_wrong(name):
    assert np.all(np.abs(closure(shared(f"inputs/tables/{name}.csv"), SILICON).pulls) < 1.5)


def test_one_more_parameter_lowers_chi2():
    table = shared("inputs/tables/protons_windows.csv")
    assert vr.fit(table).chi2 <= vr.fit(table, model="doyle-turner").chi2


def test_tracked_histograms_give_the_truth():
    random, costs = np.random.default_rng(0), []
    for seed, radius in enumerate([1.8, 8.0]):
        window = np.array([0.35, 0.6]) * mm / radius
        before, after = random.normal(0, 3 * urad, (2, 20_000))
        tracks = vr.track(
            vr.Crystal(SILICON, radius, 1 * mm), PROTONS, seed, 20_000, random.uniform(*window, 20_000) + before
        )
        counts, edges = np.histogram(tracks.deflection + before + after, np.arange(-35, 16) * urad)
        set_up = {"radius": radius, "length": 1 * mm, "beam": PROTONS, "span": (edges[0], edges[-1])}
        costs.append(vr.ProfileCost(vr.Histogram(edges, counts), **set_up, background=None, name=f"run{seed}"))
    found, pulls = closure(costs, SILICON)
    assert found.valid and np.all(np.abs(pulls) < 2.5) and found.errors["depth"] < 6  # the offsets are free
