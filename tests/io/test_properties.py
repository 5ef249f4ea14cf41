"""Seeded: any mix of spellings reads back the same, and damaged input raises nothing but InputError."""

import contextlib
import os
import random
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.support import ROOT, gaussian_histogram
from vrjax.io.potentials.read import read_potential_table

ANGLES = {"urad": 1e-6, "µrad": 1e-6, "mrad": 1e-3, "rad": 1.0, "nrad": 1e-9}
TABLE = {
    ("radius", "R", "bending radius"): ({"m": 1.0, "mm": 1e-3, "cm": 1e-2}, [3.24, 8.8, 13.8]),
    ("angle", "theta_VR", "mean deflection"): (ANGLES, [-9.4e-6, -13.4e-6, -13.7e-6]),
    ("angle_stat", "stat error of angle", "theta stat"): (ANGLES, [0.4e-6] * 3),
    ("angle_sys", "angle syst", "deflection systematic uncertainty"): (ANGLES, [0.3e-6] * 3),
    ("momentum", "p0c", "beam momentum"): ({"GeV/c": 1e9, "MeV": 1e6, "TeV": 1e12}, [150e9] * 3),
    ("particle", "species", "particle type"): (None, ["pi-", "pion-", "π⁻"]),
    ("plane", "hkl", "crystal plane"): (None, ["111", "(111)", "1-11"]),
}
EDGES, COUNTS = gaussian_histogram(-14, 7)
PLACES = {
    "centres": {("deflection", "angle", "bin centre"): (ANGLES, (EDGES[1:] - 0.5) * 1e-6)},
    "low": {("bin low edge", "low", "left edge"): (ANGLES, EDGES[:-1] * 1e-6)},
    "both": {("low", "xmin"): (ANGLES, EDGES[:-1] * 1e-6), ("high", "upper edge"): (ANGLES, EDGES[1:] * 1e-6)},
}


def write(columns, chance, unknown):
    separator = chance.choice([",", ";", "\t", " | "])
    mark = chance.choice(".,") if separator != "," else "."
    written = [["temperature", *["293"] * len(next(iter(columns.values()))[1])]] * unknown
    for names, (units, values) in columns.items():
        header = chance.choice([str.lower, str.title, str])(chance.choice(names))
        if units:
            unit = chance.choice(list(units))
            header += chance.choice([" [{}]", " ({})", " / {}", " in {}"]).format(unit)
            values = [f"{value / units[unit]:.8e}".replace(".", mark) for value in values]
        written.append([header, *map(str, values)])
    chance.shuffle(written)
    lines = [separator.join(row) for row in zip(*written, strict=True)]
    text = chance.choice(["\n", "\r\n"]).join([chance.choice(["", "# run 12", "Bent crystals"]), *lines])
    Path("file.txt").write_bytes(text.encode(chance.choice(["utf-8", "utf-8-sig", "utf-16"])))


@pytest.mark.parametrize("unknown", [False, True])
def test_any_spelling_reads_back_the_same(unknown):
    for seed in range(60):
        chance = random.Random(seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            write(TABLE, chance, unknown)
            table = vr.read_measurements("file.txt")
            write(chance.choice(list(PLACES.values())) | {("counts", "entries", "N"): (None, COUNTS)}, chance, unknown)
            histogram = vr.read_histogram("file.txt")
        assert ["'temperature'" in str(each.message) for each in caught] == [True, True] * unknown
        numbers = [table.radius, table.angle, table.angle_stat, table.angle_sys, table.momentum]
        assert_allclose(numbers, [values for units, values in TABLE.values() if units])
        assert (set(table.particle), set(table.plane)) == ({"pi-"}, {"111"})
        assert_allclose([*histogram.edges * 1e6, *histogram.counts], np.append(EDGES, COUNTS), atol=1e-6)


PIECES = [
    *',;\t |"#:=-+.()[]{}&$%±^_\\e0 1\n',
    "1e999",
    "1e-320",
    "nan",
    "inf",
    "\\\\",
    "#: ",
    "\r",
    "\0",
    "²",
    "urad",
    "stat",
    "9" * 30,
    "+-",
]


def damaged(text, chance):
    for _ in range(chance.randint(1, 5)):
        start = chance.randrange(min(len(text), chance.choice([80, 10_000])) + 1)
        other = chance.randrange(len(text) + 1)
        insert = chance.choice([chance.choice(PIECES), "", text[other : other + chance.randint(1, 40)]])
        text = text[:start] + insert + text[start + chance.choice([0, 0, 1, 3, 20, 10_000]) :]
    return text


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_damaged_files_raise_only_input_errors():
    """VRJAX_FUZZ=100000 makes it a long run."""
    samples = [path.read_text("utf-8")[:700] for path in sorted((ROOT / "tests/inputs").glob("*/*"))]
    samples.append("8 1 1\n1.92e-10 1 1\n" + "5\n3\n1\n0\n0\n1\n3\n5\n")
    readers = [
        lambda path: vr.read_measurements(path, momentum=4e11),
        vr.read_histogram,
        vr.read_map,
        read_potential_table,
    ]
    for seed in range(int(os.environ.get("VRJAX_FUZZ", 400))):
        chance = random.Random(seed)
        Path("file.txt").write_text(damaged(chance.choice(samples), chance), "utf-8")
        for read in readers:
            with contextlib.suppress(vr.InputError):
                read("file.txt")
