import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

import vrjax as vr
from tests.support import BEAMS, PARABOLA, ROOT, count_compilations
from vrjax.scanning import filling
from vrjax.scanning.store import ZarrStore

CRYSTAL, BEAM = vr.Crystal(PARABOLA, 10.0), BEAMS[1]
AXES = {"radius": "2m:200m:7:log", "depth": "15eV:25eV:5"}
RADIUS, DEPTH = np.geomspace(2, 200, 7)[:, None], np.linspace(15, 25, 5)[None]
K = BEAM.pv / 6e11 / RADIUS
MEAN = -np.pi / 2 * np.sqrt(2 * DEPTH / BEAM.pv) * (1 - K) ** 2


def scan(axes=AXES, **options):
    return vr.scan(CRYSTAL, BEAM, axes, **{"chunk": 10} | options)


def test_values_and_gradients_match_the_closed_form():
    found = scan(gradients=["radius", "max_force"])
    assert_allclose(found["mean_angle"], MEAN)
    assert_allclose(found["d_mean_angle_by_radius"], MEAN * 2 * K / (1 - K) / RADIUS)
    assert_allclose(found["d_mean_angle_by_max_force"], MEAN * 2 * K / (1 - K) / 6e11)
    assert found.units["d_mean_angle_by_max_force"] == "rad/(eV/m)"


def test_one_compilation_serves_every_chunk_and_new_values():
    jax.clear_caches()
    with count_compilations() as first:
        scan()
    with count_compilations() as second:
        vr.scan(vr.Crystal(vr.Parabolic(20.0, 5e11), 3.0), BEAM, AXES | {"depth": [1, 2, 3, 4, 5]}, chunk=10)
    assert (len(first), len(second)) == (1, 0)


def test_bad_points_are_counted_and_thin_crystals_warn():
    found = scan({"radius": [5.0, -1.0, np.nan], "momentum": [4e11, 0.0]})
    assert found.bad_points == 5 and np.isfinite(found["mean_angle"][0, 0])
    with pytest.warns(vr.ModelWarning, match="at 1 points"):
        scan({"length": [1e-5, 1e-3]})


def test_arguments_can_be_axes_and_observables_can_be_the_users():
    assert_allclose(
        scan({"nu": "0.2,0.7"}, observables="thick_angle")["thick_angle"], vr.thick_angle(CRYSTAL, BEAM, [0.2, 0.7])
    )
    own = scan(observables={"product": lambda crystal, _: crystal.radius * crystal.potential.depth}, gradients="depth")
    assert_allclose([own["product"], own["d_product_by_depth"]], [RADIUS * DEPTH, RADIUS + 0 * DEPTH])


def test_float32():
    found = scan(float32=True)["mean_angle"]
    assert found.dtype == np.float32 and jax.config.jax_enable_x64
    assert_allclose(found, MEAN, atol=1e-9)


@pytest.mark.parametrize("path", ["s.csv", "s.npz", "s.zarr"])
def test_outputs_load_back_whole(path):
    found, loaded = scan(out=path), vr.ScanResult.load(path)
    assert loaded.about == found.about and loaded.about["format"] == (2 if path == "s.zarr" else 1)
    assert loaded.to_xarray().identical(scan().to_xarray())


def test_xarray_opens_the_store():
    scan(out="s.zarr")
    found = xarray.open_zarr("s.zarr", chunks=None)["mean_angle"]
    assert (found.dims, found.attrs["units"], found.radius.attrs["units"]) == (("radius", "depth"), "rad", "m")
    assert_allclose(found, MEAN)


def test_a_stopped_scan_resumes_and_refuses_other_settings(monkeypatch):
    written, write = [], ZarrStore.write

    def write_two_then_stop(store, number, *rest):
        written.append(number)
        if number == 2 and written.count(2) == 1:
            raise KeyboardInterrupt
        write(store, number, *rest)

    monkeypatch.setattr(ZarrStore, "write", write_two_then_stop)
    with pytest.raises(KeyboardInterrupt):
        scan(out="s.zarr")
    with pytest.raises(vr.InputError, match="unfinished"):
        vr.ScanResult.load("s.zarr")
    for change in ({"axes": AXES | {"depth": "15eV:26eV:5"}}, {"float32": True}, {"gradients": True}):
        with pytest.raises(vr.InputError, match="other settings"):
            scan(out="s.zarr", **change)
    assert_allclose(scan(out="s.zarr", chunk=3)["mean_angle"], scan()["mean_angle"], rtol=1e-14)  # other batches
    assert [written.count(number) for number in range(3)] == [1, 1, 2]


def test_a_folder_that_is_not_a_scan_is_left_alone():
    Path("s.zarr").mkdir()
    Path("s.zarr/notes").write_text("mine")
    with pytest.raises(vr.InputError, match="not a scan"):
        scan(out="s.zarr")
    assert [path.name for path in Path("s.zarr").iterdir()] == ["notes"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": {"radius": "1m:2m:1e7"}, "out": "s.csv"}, "too many for CSV"),
        ({"axes": {"radius": "1m:2m:1e9"}}, "too many for memory"),
        ({"axes": {"radius": "1m:2m:1e12"}, "out": "s.zarr"}, "the disk has"),
        ({"axes": {"radius": "1m:2m:1e13"}, "out": "s.zarr"}, "The limit"),
        ({"axes": {"radius": "0m:2m:5:log"}}, "greater than zero"),
        ({"axes": {"radius": "1:2:5"}}, "needs a unit"),
        ({"axes": {"colour": [1.0]}}, "cannot vary"),
        ({"observables": "thick_angle"}, "needs nu"),
    ],
)
def test_bad_scans_are_refused_before_they_start(options, message):
    with pytest.raises(vr.InputError, match=message):
        scan(**options)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_bytes(file.read_bytes()[:20])])
@pytest.mark.parametrize("file", ["mean_angle/1.0", "radius/0"])
def test_damage_is_named_and_a_rerun_redoes_that_block_alone(damage, file):
    scan(out="s.zarr")
    damage(Path("s.zarr", file))
    stamp = Path("s.zarr/mean_angle/0.0").stat().st_mtime_ns
    with pytest.raises(vr.InputError, match=f"damaged.*{file}"):
        vr.ScanResult.load("s.zarr")
    scan(out="s.zarr")
    loaded = vr.ScanResult.load("s.zarr")
    assert_allclose(loaded["mean_angle"] * loaded["radius"][:, None], MEAN * RADIUS)
    assert Path("s.zarr/mean_angle/0.0").stat().st_mtime_ns == stamp


def test_a_smaller_chunk_applies_to_a_store_that_exists(monkeypatch):
    scan(out="s.zarr", chunk=35)
    Path("s.zarr/mean_angle/0.0").unlink()
    sizes, spread = set(), filling.spread
    monkeypatch.setattr(
        filling, "spread", lambda axes: sizes.add(axes["radius"].size * axes["depth"].size) or spread(axes)
    )
    assert_allclose(scan(out="s.zarr", chunk=4)["mean_angle"], MEAN)
    assert max(sizes) <= 4


def test_blocks_follow_the_compiled_programs_memory(monkeypatch):
    monkeypatch.setattr(filling, "memory_for_a_batch", lambda: 2e5)
    blocks = [
        scan({"radius": "2m:200m:3000"}, observables=name, out=f"{name}.zarr", chunk=None).about["block"][0]
        for name in ("mean_angle", "angle_spread")
    ]
    assert blocks[0] == 3000 and blocks[1] < 500


def test_the_tally_is_one_log_and_survives_a_cut_record():
    scan(out="s.zarr", chunk=1)
    (log,) = Path("s.zarr/progress").iterdir()
    assert log.stat().st_size == 32 * MEAN.size
    log.write_bytes(log.read_bytes()[:-40])
    assert_allclose(scan(out="s.zarr")["mean_angle"], MEAN)
    assert sum(each.stat().st_size for each in log.parent.iterdir() if each != log) == 64


def test_a_link_to_an_empty_folder_is_followed():
    Path("elsewhere").mkdir()
    Path("s.zarr").symlink_to("elsewhere")
    assert_allclose(scan(out="s.zarr")["mean_angle"], MEAN)
    assert Path("s.zarr").is_symlink() and Path("elsewhere/mean_angle").is_dir()


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_releases_store_is_neither_added_to_nor_passed_off_as_new(version):
    shutil.copytree(ROOT / f"tests/stored/{version}/scan.zarr", "s.zarr")
    stamps = {each: each.stat().st_mtime_ns for each in Path("s.zarr").rglob("*")}
    with pytest.raises(vr.InputError, match="was made by vrjax 0"):
        vr.scan(CRYSTAL, vr.Beam(400e9), {"radius": [5, 10, 20], "depth": [20, 22.7]}, out="s.zarr")
    assert stamps == {each: each.stat().st_mtime_ns for each in Path("s.zarr").rglob("*")}


@pytest.mark.slow
def test_an_atomic_depth_the_bend_and_a_profile_can_be_scanned():
    crystal, beam = vr.Crystal(vr.DoyleTurner("Si", "110"), 10.0, 2e-3), vr.Beam(400e9)
    edges = np.array([-20e-6, -13e-6, 0.0])
    axes = {"depth": [20.0, 23.0], "bending_angle": [1e-4, 4e-4]}
    found = vr.scan(crystal, beam, axes, observables={"bin": lambda *given: vr.profile(*given, edges, 3e-6)})
    last = crystal.replace(potential=crystal.potential.with_parameters(depth=23.0), radius=5.0)
    assert_allclose([found[name][1, 1] for name in ("bin_1", "bin_2")], vr.profile(last, beam, edges, 3e-6), rtol=1e-6)
