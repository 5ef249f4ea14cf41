import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose, assert_array_equal

import vrjax as vr
from tests.support import ROOT, gaussian_histogram, shared
from vrjax.units import urad

WINDOW = (30 * urad, 130 * urad)
UA9 = {
    "STF49": ("hH8", 16, 32),
    "STF38": ("dTheta_x_vs_Impact_x_cor", 20, 48),
    "ST101": ("dTheta_x_vs_Impact_x_cor", 50, 120),
    "STF45": ("dTheta_x_vs_Impact_x_cor", 30, 130),
    "STF99": ("dTheta_x_vs_Impact_x_cor", 50, 90),
    "QMP27": ("hH8", 18, 36),
}
pytestmark = pytest.mark.filterwarnings("ignore::vrjax.errors.DataWarning")


def synthetic_events(count, seed=0):
    """In radians. Reflected at −14 µrad inside the window, and undeflected outside it."""
    random = np.random.default_rng(seed)
    incidence = random.uniform(-70, 130, count) * urad
    return incidence, random.normal(np.where(incidence >= WINDOW[0], -14, 0), 7) * urad


def write_tree(path, chunks, size):
    with uproot.recreate(path, compression=None) as file:
        tree = file.mktree("simpleEvent", {"thetaIn_x": "f8", "thetaOut_x": "f8", "SingleTrack": "i4"})
        for seed in range(chunks):
            incidence, deflection = synthetic_events(size, seed)
            single = (np.arange(size) % 3 > 0).astype("i4")
            exits = incidence + np.where(single, deflection, 0.0)
            tree.extend({"thetaIn_x": incidence, "thetaOut_x": exits, "SingleTrack": single})


def write_text(path, chunks, size):
    block = "".join(f"{a:.3f},{b:.3f}\n" for a, b in np.transpose(synthetic_events(size)) / urad)
    with open(path, "w") as file:
        file.writelines(["incidence [urad],deflection [urad]\n", *[block] * chunks])


def assert_reflected_peak(histogram):
    peak = vr.measure_peak(histogram)
    assert abs(peak.angle + 14 * urad) < 3.5 * peak.angle_error < 0.6 * urad
    assert abs(peak.sigma - 7 * urad) < 3.5 * peak.sigma_error < 0.6 * urad


@pytest.mark.parametrize("name", UA9)
def test_the_ua9_peaks_are_reproduced(name):
    rows = [
        row for path in (ROOT / "data").glob("ua9-si*.csv") for row in csv.DictReader(path.read_text().splitlines())
    ]
    row, (histogram, low, high) = next(row for row in rows if row["crystal"] == name), UA9[name]
    peak = vr.measure_peak(vr.read_histogram(shared(f"ua9/{name}.root"), histogram, window=(low * urad, high * urad)))
    expected = float(row["angle [urad]"]), float(row["sigma [urad]"])
    assert_allclose([peak.angle / urad, peak.sigma / urad], expected, atol=0.05, rtol=0)


def test_the_teeth_of_a_comb_are_one_peak_and_a_neighbour_is_not():
    edges, counts = gaussian_histogram(-14, 7, 200_000)
    centres = edges[1:] - 0.5
    combed = np.round(counts * (1 + 0.5 * np.cos(2 * np.pi * centres / 4)))
    peak = vr.measure_peak(vr.Histogram(edges * urad, combed))
    assert_allclose([peak.angle / urad, peak.sigma / urad], [-14, 7], atol=0.7)
    pair = np.round(1e4 * np.exp(-((centres + 14) ** 2) / 8) + 8e3 * np.exp(-(centres**2) / 8))
    assert_allclose(vr.measure_peak(vr.Histogram(edges * urad, pair)).angle, -14 * urad, atol=0.05 * urad)


@pytest.mark.parametrize("variances", [np.ones((2, 3)), -np.ones((2, 2)), np.full((2, 2), np.nan)])
def test_a_maps_variances_are_checked(variances):
    with pytest.raises(vr.InputError, match="variances must be"):
        vr.MeasuredMap(np.arange(3) * urad, np.arange(3) * urad, np.ones((2, 2)), variances=variances)


def test_a_peaks_errors_match_its_scatter():
    peaks = []
    for seed in range(200):
        edges, counts = gaussian_histogram(-14, 7, 5000, seed)
        peaks.append(vr.measure_peak(vr.Histogram(edges * urad, counts))[:4])
    angle, angle_error, sigma, sigma_error = np.transpose(peaks) / urad
    assert_allclose([np.std((angle + 14) / angle_error), np.std((sigma - 7) / sigma_error)], 1, atol=0.15)


def test_root_and_text_histograms_agree():
    edges, counts = gaussian_histogram(-14, 7)
    with uproot.recreate("h.root") as file:
        file["one"] = counts.astype(float), edges.astype(float)
        file["two"] = np.stack([counts[::-1], counts]).astype(float), np.array([-70.0, 30, 130]), edges.astype(float)
    rows = "".join(f"{(edge + 0.5) / 1000:.4f};{count};ok\n" for edge, count in zip(edges, counts, strict=False))
    Path("h.txt").write_text("Angle [mrad];Counts;Remark\n" + rows.replace(".", ","), encoding="utf-16")
    for found in (
        vr.read_histogram("h.root", "ONE"),
        vr.read_histogram("h.root", "two", window=WINDOW),
        vr.read_histogram("h.txt"),
    ):
        assert_allclose(found.edges / urad, edges, atol=1e-9)
        assert_array_equal(found.counts, counts)
    assert_reflected_peak(found)


event_files = pytest.mark.parametrize(("path", "write"), [("e.root", write_tree), ("e.csv", write_text)])


@event_files
def test_events_are_read_in_chunks(path, write, monkeypatch):
    monkeypatch.setattr("vrjax.io.root.trees._EVENTS_AT_ONCE", 7000)
    monkeypatch.setattr("vrjax.io.events.text._LINES_AT_ONCE", 7000)
    write(path, 1, 30_000)
    incidence, deflection = synthetic_events(30_000)
    kept = (incidence >= WINDOW[0]) & ((np.arange(30_000) % 3 > 0) | (write is write_text))
    histogram = vr.read_histogram(path, window=WINDOW)
    assert histogram.counts.sum() == kept.sum()
    assert_allclose(np.average(histogram.centres, weights=histogram.counts), deflection[kept].mean(), atol=0.01 * urad)
    assert_reflected_peak(histogram)


@pytest.mark.slow
@event_files
def test_ten_million_events_take_no_more_memory_than_one_million(path, write):
    script = (
        f"import vrjax as vr; count = vr.read_histogram({path!r}).counts.sum();"
        "print(count, open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    if sys.platform != "linux":
        pytest.skip("reads the peak memory as Linux reports it")
    found = []
    for chunks in (4, 40):
        write(path, chunks, 250_000)
        found.append(np.array(subprocess.check_output([sys.executable, "-c", script]).split(), float))
    counts, memory = found[1] / found[0]
    assert_allclose(counts, 10)
    assert memory < 1.2


def test_wrong_and_truncated_files_are_refused():
    write_tree("e.root", 1, 5000)
    write_text("e.csv", 1, 5000)
    Path("cut.root").write_bytes(Path("e.root").read_bytes()[:50_000])
    Path("cut.csv").write_text(Path("e.csv").read_text() + "12.5")
    Path("text.root").write_text("not ROOT at all")
    with uproot.recreate("other.root") as file:
        file.mktree("events", {"energy": "f8"}).extend({"energy": np.ones(3)})
    for path, options, message in [
        ("cut.root", {}, "truncated"),
        ("cut.csv", {}, "truncated"),
        ("text.root", {}, "not a ROOT file"),
        ("other.root", {}, "no thetaIn_x"),
        ("absent.csv", {}, "no such file"),
        ("e.root", {"name": "h"}, "holds nothing named 'h'"),
        ("e.root", {"window": (0.01, 0.02)}, "window is empty"),
        ("e.csv", {"window": (2.0, 1.0)}, "window is empty"),
    ]:
        with pytest.raises(vr.InputError, match=message):
            vr.read_histogram(path, **options)


@pytest.mark.parametrize("separator", [";", "\t"])
def test_counts_with_points_between_their_thousands_are_not_read_as_decimals(tmp_path, separator):
    path = tmp_path / "grouped.csv"

    def read(*counts):
        rows = [("low [urad]", "high [urad]", "counts"), *((str(i), str(i + 1), n) for i, n in enumerate(counts))]
        path.write_text("\n".join(map(separator.join, rows)))
        return vr.read_histogram(path)

    with pytest.raises(vr.InputError, match=r"line 4: column 3 '1\.288' may be thousands or a decimal"):
        read("12", "961", "1.288", "2.060", "616")
    assert_allclose(read("12.5", "961", "1.288", "2.060", "616").counts, [12.5, 961, 1.288, 2.06, 616])
