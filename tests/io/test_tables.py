import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.support import ROOT, shared
from vrjax.io.measurements.append import append_row

CLEAN = "radius [m],angle [urad],angle_stat [urad]\n3.24,-9.44,0.7\n8.8,-13.37,0.5\n"
HEPDATA = """#: table_doi: none, this table is synthetic
#: description: Mean angle, by radius
#: RE,P SI --> P SI
#: PLAB [GEV],400
R [M],R [M] LOW,R [M] HIGH,ANGLE [MURAD],stat +,stat -,sys +,sys -
3.24,3.2,3.3,-9.44,0.42,-0.42,0.56,-0.56
8.8,8.7,8.9,-13.37,0.3,-0.3,0.4,-0.4
"""
SAME = {
    "clean": CLEAN.encode(),
    "Excel in Germany": "Radius [m];Angle [µrad];Error [µrad]\r\n3,24;-9,44;0,7\r\n8,8;-13,37;0,5\r\n;;\r\n".encode(
        "cp1252"
    ),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").upper().encode("utf-16"),
    "title and comments": ("Run 12, bent crystals\n\n# checked\n" + CLEAN + "# end\n").encode("utf-8-sig"),
    "blanks": b"# R (mm)   angle (mrad)   error (mrad)\n3240  -0.00944  0.0007\n8800  -0.01337  0.0005\n",
    "one cell": "radius [m],θ [μrad]\n3.24,−9.44 ± 0.7\n8.8,−13.37 +/- 0.5\n".encode(),
    "curvature": f"curvature [1/m],angle_urad,err\n{1 / 3.24},-9.44,0.7\n{1 / 8.8},-13.37,0.5\n".encode(),
    "bending angle": b"length [mm],bending angle [urad],angle [urad],stat\n0.81,250,-9.44,0.7\n2.2,250,-13.37,0.5\n",
    "row of units": b"radius,angle,error\nm,urad,urad\n3.24,-9.44,0.7\n8.8,-13.37,0.5\n",
    "units twice": CLEAN.replace("]\n", "]\nm,µrad,-\n").encode(),
    "units in cells": "radius [m];angle [urad]\n3240 mm;-9,44 ± 0,7 µrad\n8,8m;-0,01337 ± 0,0005 mrad\n".encode(),
    "quoted commas": b'"radius [m]","angle [urad]","stat"\n"3,24","-9,44","0,7"\n"8,8","-13,37","0,5"\n',
    "HEPData": HEPDATA.encode(),
}


def read(content, **options):
    Path("table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return vr.read_measurements("table.csv", **{"momentum": 400e9} | options)


@pytest.mark.parametrize("name", SAME)
def test_every_spelling_gives_the_same_numbers(name):
    table = read(SAME[name])
    assert_allclose(
        [table.radius, table.angle * 1e6, table.angle_error * 1e6], [[3.24, 8.8], [-9.44, -13.37], [0.7, 0.5]]
    )


def test_hepdata_supplies_the_momentum():
    assert_allclose(read(HEPDATA, momentum=None).momentum, 400e9)


def test_a_row_of_totals_is_not_a_measurement():
    with pytest.warns(vr.DataWarning, match="sums up"):
        assert len(read("name,radius [m],angle [urad],error\nA,3,-9,1\nB,8,-13,1\nTotal,11,-22,2\n")) == 2


def test_positive_angles_are_accepted_aloud():
    with pytest.warns(vr.DataWarning, match="all positive"):
        assert_allclose(read(CLEAN.replace("-", "")).angle, [-9.44e-6, -13.37e-6])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-9", "9"), "line 3: the angles have mixed signs"),
        (CLEAN.replace("radius [m]", "radius"), "'radius': it has no unit"),
        (CLEAN.replace("radius [m]", "radius [urad]"), "not a unit of length"),
        (CLEAN.replace("radius [m]", "colour"), "'radius \\[m\\]' is missing"),
        ("radius [m],angle [urad]\n3.24,-9.44\n", "error is missing"),
        (CLEAN.replace("8.8", "0"), "line 3: the radius must be greater than zero"),
        (CLEAN.replace("0.5", "0"), "line 3: the angle's error must be greater than zero"),
        (CLEAN.replace("0.5", "-0.5"), "line 3: the angle's error must be greater than zero"),
        (CLEAN.replace("8.8", "eight"), "line 3.*not a number"),
        (CLEAN.replace("8.8", "#DIV/0!"), "line 3.*not a number"),
        (CLEAN.replace("]\n", "]\nmm,urad,urad\n"), "'m and mm' is not a unit"),
        (CLEAN[:-5], "line 3: has 2 cells"),
        ("", "is empty"),
        (b"PK\x03\x04", "spreadsheet"),
        (CLEAN + "1,-1,1\n" * 101_000, "too many rows"),
        (CLEAN + " " * 10_000_000, "too large"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_bad_tables_name_the_cause(content, message):
    with pytest.raises(vr.InputError, match=message):
        read(content)


def test_an_option_that_contradicts_the_table_is_refused():
    with pytest.raises(vr.InputError, match="momentum differs"):
        vr.read_measurements("ua9-si110", momentum=180e9)


@pytest.mark.parametrize("name", SAME)
def test_a_row_is_appended_in_the_tables_own_style(name):
    read(SAME[name])
    words = {"particle": "proton", "material": "Si", "plane": "110", "name": "new"}
    append_row("table.csv", words | {"radius": 5.0, "length": 1e-3, "angle": -12.5e-6, "angle_stat": 0.25e-6})
    assert Path("table.csv").read_bytes().startswith(SAME[name])
    with warnings.catch_warnings(action="error"):
        table = vr.read_measurements("table.csv", momentum=400e9)
    assert_allclose([table.radius[-1], table.angle[-1], table.angle_error[-1]], [5.0, -12.5e-6, 0.25e-6], rtol=1e-6)


def test_the_shipped_sets_are_the_rows_of_the_source():
    source = shared("ua9/peaks.csv").read_text().splitlines()
    shipped = [line for name in ("110", "111") for line in (ROOT / f"data/ua9-si{name}.csv").read_text().splitlines()]
    assert {line.rsplit(",", 2)[0] for line in shipped} == set(source)  # and then each has its window
    assert np.all(np.array(vr.read_measurements("UA9-Si111").plane) == "111")
