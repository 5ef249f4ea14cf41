import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import vrjax as vr
from tests.support import PARABOLA, ROOT, gaussian_histogram
from vrjax.plots.common import without_ringing

STORED = ROOT / "tests/stored/1"


def words_in(figure):
    figure.savefig("figure.png")
    return " ".join(each.get_text() for each in figure.findobj(Text)).replace("\n", " ")


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("FitResult", "fit.json"),
        ("ScanResult", "scan.csv"),
        pytest.param("DesignResult", "design.json", marks=pytest.mark.slow),
    ],
)
def test_a_loaded_result_draws_itself_and_names_its_beam(kind, name):
    loaded = getattr(vr, kind).load(STORED / name)
    with matplotlib.rc_context({"text.usetex": True}):
        assert "400 GeV/c proton in Si" in words_in(loaded.plot())
    mine = Figure()
    axes = mine.subplots()
    assert loaded.plot(ax=axes) is mine and axes.has_data() and "400 GeV/c proton" in words_in(mine)


def test_tracks_and_peaks_keep_their_setting_through_files():
    tracks = vr.track(vr.Crystal(PARABOLA, 3.0, 2e-4), vr.Beam(150e9, "pi+"), 0, 1000, 3e-5)
    tracks.save("events.csv")
    deflection, _, step = loaded = vr.Tracks.load("events.csv")
    assert_allclose([*deflection, step], [*tracks.deflection, tracks.step], rtol=1e-7)
    peak = vr.measure_peak(vr.read_histogram("events.csv"))
    peak.save("peak.json")
    assert vr.Peak.load("peak.json") == peak
    for each in (loaded, peak.histogram, vr.Peak.load("peak.json")):
        assert "150 GeV/c pi+ in Si" in (words := words_in(each.plot())) and "[default]" not in words


def test_a_bare_histogram_says_that_its_beam_is_unknown():
    edges, counts = gaussian_histogram(-14, 7)
    assert "beam not stated" in words_in(vr.Histogram(edges * 1e-6, counts, source="$\\bad{$").plot())


def test_ringing_is_smoothed_away_and_the_peak_and_a_true_tail_stay():
    x = np.arange(240.0)
    true = np.exp(-(((x - 60) / 5) ** 2) / 2) + 3e-3 * np.exp(-np.abs(x - 60) / 60)
    smooth = without_ringing(true * (1 + 0.4 * np.sin(x / 2) * (np.abs(x - 60) > 20)))
    np.testing.assert_allclose(smooth[50:70], true[50:70])
    np.testing.assert_allclose(smooth[95:230], true[95:230], 0.06)


def test_a_hole_between_two_peaks_does_not_become_a_valley():
    x = np.arange(300.0)
    shares = np.exp(-(((x - 60) / 5) ** 2) / 2) + (np.abs(x - 230) < 10) + 5e-3 * ((x > 60) & (x < 215))
    assert without_ringing(shares)[100:220].min() > 2e-3
