"""Files as other programs write them, or damage them. All are synthetic, and each has one right reading."""

import gzip
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vrjax as vr
from tests.support import PROTONS, run, shared
from tests.synthetic import BEND, CHANNELED, PEAK, simple_deflections
from vrjax.io.potentials.read import read_potential_table
from vrjax.units import urad

RANDOM = np.random.default_rng(0)
COUNT = 40_000
INCIDENCE = RANDOM.uniform(-60, 220, COUNT)
DEFLECTION = simple_deflections(INCIDENCE, RANDOM)
EVENTS = pd.DataFrame({"incidence [urad]": INCIDENCE, "deflection [urad]": DEFLECTION})
WINDOW = (30 * urad, 130 * urad)
X, Y = RANDOM.uniform(-1, 1, (2, COUNT))
TWISTED = pd.DataFrame({"thetaIn_x": (INCIDENCE + 10 * Y) * urad, "d0_x": X, "d0_y": Y})
TWISTED["thetaOut_x"] = TWISTED.thetaIn_x + DEFLECTION * urad
pytestmark = pytest.mark.filterwarnings("ignore::vrjax.errors.DataWarning")


def peak_in(source, **options):
    return vr.measure_peak(vr.read_histogram(source, **options)).angle / urad


def write_hdf5(columns, attributes, **options):
    with h5py.File("e.h5", "w", **options) as file:
        for name, values in columns.items():
            file[name] = values
            file[name].attrs.update(attributes)
    return "e.h5"


@pytest.mark.parametrize(
    ("attributes", "options"),
    [
        ({"Units": "urad"}, {}),
        ({"units": np.bytes_("µrad".encode())}, {}),
        ({"UNIT": np.bytes_("µrad".encode("latin-1"))}, {}),
        ({"units": np.array([b"urad"])}, {}),
        ({"units": "urad"}, {"userblock_size": 1024}),
    ],
)
def test_hdf5_states_its_unit_in_many_ways(attributes, options):
    path = write_hdf5({"incidence": INCIDENCE, "deflection": DEFLECTION}, attributes, **options)
    assert_array_equal(vr.read_map(path).counts, vr.read_map(EVENTS).counts)


def test_packed_integers_are_unpacked_and_their_fill_value_is_left_out():
    packed = np.round((np.array([INCIDENCE, DEFLECTION]) - 40) / 0.25).astype("i2")
    packed[1, :7] = -32768
    attributes = {"units": "urad", "scale_factor": 0.25, "add_offset": 40.0, "_FillValue": np.int16(-32768)}
    sheet = vr.measure(write_hdf5({"incidence": packed[0], "deflection": packed[1]}, attributes), PROTONS)
    assert_allclose(sheet.bend / urad, BEND, atol=0.7)
    assert sheet.selection["left_out"] == {"not finite": 7}


def test_a_unit_in_a_parquet_fields_metadata_is_used():
    table = pa.Table.from_pandas(TWISTED.assign(d0_x=X / 10, d0_y=Y / 10), preserve_index=False)
    fields = [each.with_metadata({"Unit": "cm"}) if each.name[0] == "d" else each for each in table.schema]
    pq.write_table(table.cast(pa.schema(fields)), "e.parquet")
    TWISTED.to_parquet("plain.parquet")
    assert_allclose(*(vr.measure(each, PROTONS).torsion for each in ("e.parquet", "plain.parquet")), rtol=1e-4)


def test_rows_left_at_zero_are_left_out():
    columns = {"incidence": np.pad(INCIDENCE, (0, 900)), "deflection": np.pad(DEFLECTION, (0, 900))}
    with pytest.warns(vr.DataWarning, match="900 events .* zeros"):
        sheet = vr.measure(write_hdf5(columns, {"units": "urad"}), PROTONS)
    assert_allclose(sheet.efficiency, vr.measure(EVENTS, PROTONS).efficiency, rtol=1e-6)
    assert vr.read_histogram({"deflection [urad]": columns["deflection"]}).counts.sum() == COUNT
    assert vr.read_map(EVENTS.round()).counts.sum() == COUNT


@pytest.mark.parametrize("placeholder", [999.0, -999.0, 1e6])
def test_a_placeholder_for_a_position_is_left_out_and_counted(placeholder):
    TWISTED.assign(d0_y=np.where(np.arange(COUNT) % 100, Y, placeholder)).to_parquet("e.parquet")
    with pytest.warns(vr.DataWarning, match="400 events whose position"):
        sheet = vr.measure("e.parquet", PROTONS)
    assert abs(sheet.torsion * 1e3 - 10) < 3e3 * sheet.torsion_error
    assert abs(sheet.efficiency - CHANNELED) < 3 * sheet.efficiency_error


@pytest.mark.parametrize(("separator", "rows"), [(",", 200), (",", 10_000), (" ", 10_000)])
def test_rows_that_grow_are_refused_and_joined_files_are_read(separator, rows):
    plain = EVENTS.round(2).rename(columns=lambda name: name.replace(" ", ""))
    first, second = (plain[at : at + rows] for at in (0, rows))
    options = {"index": False, "sep": separator}
    grown = second.assign(run=2)[["run", *plain]].to_csv(header=False, **options)
    Path("e.csv").write_text(first.to_csv(**options) + grown)
    with pytest.raises(vr.InputError, match=f"line {rows + 2}: has 3 cells"):
        vr.read_map("e.csv")
    Path("e.csv").write_text(first.to_csv(**options) + second.to_csv(**options))
    assert vr.read_map("e.csv").counts.sum() == 2 * rows


@pytest.mark.parametrize("missing", ["", "NA", "null"])
def test_an_empty_cell_costs_one_event(missing):
    EVENTS.mask((np.arange(COUNT) == 700)[:, None] & [False, True]).to_csv("e.csv", index=False, na_rep=missing)
    with pytest.warns(vr.DataWarning, match="1 events without a finite angle"):
        assert vr.read_map("e.csv").counts.sum() == COUNT - 1


def test_row_names_without_a_header_cell_are_no_data():
    rows = (f'"{i + 1}" {b:.2f} {a:.2f}\n' for i, (a, b) in enumerate(EVENTS.values))
    Path("e.txt").write_text('"deflection [urad]" "incidence [urad]"\n' + "".join(rows))
    assert_allclose(peak_in("e.txt", window=WINDOW), PEAK, atol=0.3)
    Path("t.txt").write_text("radius [m]\tangle [urad]\terror [urad]\n1\t3\t-9\t0.4\n2\t5\t-11\t0.4\n")
    assert vr.read_measurements("t.txt", momentum=4e11).radius.tolist() == [3, 5]


@pytest.mark.parametrize("power", [2, None])
def test_stored_errors_that_cannot_be_the_entries_are_replaced(power):
    counts, edges = np.histogram(RANDOM.normal(PEAK, 7, COUNT), np.arange(-60.0, 41))
    table = {"deflection [urad]": edges[1:] - 0.5, "counts": counts}
    with pytest.warns(vr.DataWarning, match="stored errors"):
        found = vr.measure_peak(table | {"variance": counts**power if power else 0 * counts})
    assert found == vr.measure_peak(table)


def test_the_same_events_twice_and_two_bend_planes_are_refused():
    EVENTS.to_csv("a.csv", index=False)
    with open("a.csv", "rb") as plain, gzip.open("a.csv.gz", "wb") as packed:
        shutil.copyfileobj(plain, packed)
    EVENTS.astype("f4").to_parquet("a.parquet")
    for other in ("a.csv.gz", "a.parquet"):
        with pytest.raises(vr.InputError, match="count twice"):
            vr.read_map(["a.csv", other])
    angles = TWISTED[["thetaIn_x", "thetaOut_x"]]
    angles[:9000].to_parquet("x.parquet")
    angles[9000:].set_axis(["thetaIn_y", "thetaOut_y"], axis=1).to_parquet("y.parquet")
    for files in (["x.parquet", "y.parquet"], ["y.parquet", "x.parquet"]):
        with pytest.raises(vr.InputError, match="plane"):
            vr.read_map(files)


def test_a_matrix_may_have_a_title_but_no_column_without_its_angle():
    counts = np.histogram2d(INCIDENCE, DEFLECTION, (np.arange(-20, 101, 10), np.arange(-40, 41, 10)))[0]
    frame = pd.DataFrame(counts.astype(int), np.arange(-15, 100, 10), np.arange(-35, 40, 10))
    text = frame.to_csv(index_label="incidence [urad] / deflection [urad]")
    Path("m.csv").write_text("Angular scan,,,,,,,,\n,,,,,,,,\n" + text)
    assert_array_equal(vr.read_map("m.csv").counts, counts)
    Path("m.csv").write_text(text.replace(",-35,", ",,", 1))
    with pytest.raises(vr.InputError, match="line 1: cell 2 is empty"):
        vr.read_map("m.csv")


def test_the_layouts_of_geant4_sixtrack_and_pandas():
    tracks = np.transpose([INCIDENCE, INCIDENCE + DEFLECTION]) * urad
    header = "#class tools::wcsv::ntuple\n#separator 44\n#column double thetaIn_x\n#column double thetaOut_x"
    np.savetxt("nt.csv", tracks, delimiter=",", header=header, comments="")
    kicks = np.transpose([np.ones(COUNT), DEFLECTION * urad, INCIDENCE * urad])
    np.savetxt("numbered.dat", kicks, header="1=last process 2=kick_x 3=xp_in")
    pd.DataFrame(tracks / urad, columns=["ang_in_x_urad", "ang_out_x_urad"]).to_parquet("suffix.parquet")
    write_hdf5({"d/block0_values": tracks, "d/block0_items": [b"thetaIn_x", b"thetaOut_x"], "d/axis1": X}, {})
    with h5py.File("table.h5", "w") as file:
        file["d/table"] = np.array(list(enumerate(tracks)), [("index", "i8"), ("values_block_0", "f8", 2)])
        names = np.bytes_(pickle.dumps(["thetaIn_x", "thetaOut_x"], 0))
        file["d/table"].attrs.update({"index_kind": b"integer", "values_block_0_kind": names})
    found = [peak_in(each, window=WINDOW) for each in ("nt.csv", "suffix.parquet", "e.h5", "table.h5")]
    found += [peak_in("numbered.dat", window=WINDOW, columns="deflection=kick_x", unit="rad")]
    assert_allclose(found, peak_in(EVENTS, window=WINDOW), rtol=1e-4)


def test_a_table_that_pandas_itself_wrote():
    assert_allclose(peak_in(shared("inputs/tables/pandas_table.h5"), window=WINDOW), -13.2, atol=0.8)


def test_geant4s_histograms_in_one_and_two_dimensions():
    counts = np.histogram2d(INCIDENCE, DEFLECTION, (6, 50), [(30, 120), (-60, 40)])[0]
    axes = ["#axis fixed 6 30 120\n", f"#axis edges {' '.join(map(str, range(-60, 41, 2)))}\n"]
    for content in (counts, counts.sum(0)):
        head = f"#class tools::histo::h{content.ndim}d\n" + "".join(axes[-content.ndim :])
        head += "#annotation axis_x.title [urad]\n#annotation axis_y.title [urad]\nentries,Sw,Sw2\n"
        Path("h.csv").write_text(head + "".join(f"{n:g},{n:g},{n:g}\n" for n in np.pad(content, 1).T.ravel()))
        found = vr.read_map("h.csv") if content.ndim > 1 else vr.read_histogram("h.csv")
        assert_array_equal(found.counts, content)


@pytest.mark.parametrize("name", ["e.npz", "e.npy", "e.h5", "e.parquet"])
def test_damage_anywhere_is_read_past_or_refused(name):
    few = EVENTS[:300]
    np.savez_compressed("e.npz", **few)
    np.save("e.npy", few.to_records(index=False))
    write_hdf5(dict(few), {})
    few.to_parquet("e.parquet")
    whole, random, statuses = Path(name).read_bytes(), np.random.default_rng(1), set()
    for at in np.append(np.arange(8, 130, 6), random.integers(len(whole), size=25)):
        Path(name).write_bytes(whole[:at] + random.bytes(4) + whole[at + 4 :])
        statuses.add(run("peak --no-save", name)[0])
    assert 2 in statuses and statuses <= {0, 2, None}


def test_typed_columns_stay_numbers():
    assert vr.read_histogram(EVENTS.convert_dtypes()).counts.sum() == COUNT
    columns = {"radius [m]": [100.0, 3.245, 8.812], "angle [urad]": [-15, -9, -13], "error [urad]": [1, 1, 1]}
    pd.DataFrame(columns).to_parquet("t.parquet")
    book = openpyxl.Workbook()
    for row in [list(columns), *zip(*columns.values(), strict=True)]:
        book.active.append(row)
    book.save("t.xlsx")
    for source in (columns, pd.DataFrame(columns).convert_dtypes(), pa.table(columns), "t.parquet", "t.xlsx"):
        assert vr.read_measurements(source, momentum=4e11).radius.tolist() == columns["radius [m]"]


@pytest.mark.parametrize("elements", [1, 2])
def test_geant4s_potential_of_a_compound(elements):
    period, count, half = 1.92e-8, 200, 10.5
    k = 2 * np.pi / period
    rows = [5e22] * elements + [7.5e-10] * elements + [period, count, 2 * half, 0.1]
    for phase in 2 * np.pi * np.arange(1, count + 1) / count:
        cubic = half * k * np.array([-np.sin(phase), -k * np.cos(phase), k**2 * np.sin(phase) / 2, 0])
        rows += [" ".join(map(str, cubic))] + ["1 0 0 0"] * (2 + elements)
    Path("p.dat").write_text("\n".join(map(str, rows)))
    energies = read_potential_table("p.dat")[0]
    assert_allclose(energies, half * (1 + np.cos(2 * np.pi * np.arange(count) / count)), atol=1e-3)


@pytest.mark.filterwarnings("ignore::vrjax.errors.DataWarning")
def test_what_tracking_codes_save_is_read_for_what_it_means():
    before, kick = np.random.default_rng(0).normal([[50], [-13]], 5, (2, 20_000)) * urad
    np.savez("geant4.npz", angle_x=before + kick, incoming_angle_x=before, deflection_angle_x=kick)
    lost = np.arange(kick.size) % 3 == 0
    np.savez("lost.npz", px_in=before, px_out=before + kick * ~lost, state_out=np.where(lost, -330, 1))
    for name in ("geant4.npz", "lost.npz"):
        assert abs(vr.measure_peak(vr.read_histogram(name, unit="rad")).angle + 13 * urad) < 0.2 * urad
    order = np.argsort(lost, kind="stable")
    ids = {"particle_id_in": np.arange(kick.size), "particle_id_out": order}
    np.savez("moved.npz", px_in=before, px_out=(before + kick)[order], **ids)
    with pytest.raises(vr.InputError, match="particle_id"):
        vr.read_histogram("moved.npz", unit="rad")
