"""Tables of measured reflection angles, and the shipped data sets."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from vrjax.core.resources import DATA
from vrjax.errors import InputError, warn_of_data
from vrjax.io.files import PathLike, sha256_of
from vrjax.io.formats import Format, format_of
from vrjax.io.measurements.beam_columns import BEAM_COLUMNS, DEFAULTS, read_setting
from vrjax.io.measurements.blocks import read_blocks
from vrjax.io.measurements.cells import Cells
from vrjax.io.root import files as root_files
from vrjax.io.tables.documents import Document, is_path, load_document, split_name
from vrjax.io.tables.headers import Names, Quantity
from vrjax.measured.measurements import Measurements
from vrjax.set_up import SetUp
from vrjax.text.quantities import show

DATA_SETS = ("ua9-si110", "ua9-si111", "ua9-si111-180gev")
_UA9_NOTE = (
    "Peak positions derived by the vrjax project from UA9 histograms, not values published by UA9. "
    "Their systematic errors are assigned."
)
OWN_HEADER = (
    "crystal,particle,momentum [GeV/c],material,plane,length [mm],radius [m],angle [urad],angle_stat [urad],"
    "angle_sys [urad],sigma [urad],sigma_stat [urad],amorphous_angle [urad],amorphous_sigma [urad],"
    "amorphous_sigma_stat [urad]"
)
_SIGNIFICANT = 3  # errors
_RADIUS_AGREEMENT = 0.1
VOCABULARY = BEAM_COLUMNS | {
    "name": Quantity("text", "crystal name crystalname label id sample"),
    "format": Quantity("text", "format"),
    "length": Quantity("length", "length l thickness crystallength"),
    "radius": Quantity("length", "radius r bendingradius bendradius radiusofcurvature curvatureradius"),
    "curvature": Quantity("curvature", "curvature 1r rinv r1 inverseradius kappa"),
    "bending": Quantity(
        "angle", "bendingangle bendangle bending bend thetab channelingangle channellingangle thetabend thetach"
    ),
    "angle": Quantity(
        "angle",
        "angle meanangle reflectionangle meanreflectionangle vrangle volumereflectionangle deflection "
        "meandeflection deflectionangle meandeflectionangle theta thetavr thetarefl thetar vr vrpeak "
        "peak peakposition vrdeflection",
    ),
    "sigma": Quantity("angle", "sigma width rms sigmavr vrsigma peakwidth"),
    "resolution": Quantity("angle", "resolution angularresolution detectorresolution"),
    "window_low": Quantity("angle", "windowlow windowmin windowfrom windowstart incidencelow incidencemin"),
    "window_high": Quantity("angle", "windowhigh windowmax windowto windowend incidencehigh incidencemax"),
    "window": Quantity("text", "window incidencewindow"),
    "amorphous_angle": Quantity("angle", "amorphousangle amorphouspeak amorphousoffset amorphousmean thetaam"),
    "amorphous_sigma": Quantity("angle", "amorphoussigma amorphouswidth sigmaam"),
}


def read_measurements(
    source: PathLike | Any = DATA_SETS[0],
    *,
    momentum: float | str | None = None,
    particle: str | None = None,
    material: str | None = None,
    plane: str | None = None,
    length: float | None = None,
    bending_angle: float | None = None,
    columns: Names | None = None,
    flip: str | None = None,
    subtract_amorphous: bool = False,
) -> Measurements:
    """Read a table of measured angles. The keywords supply what the table leaves out.

    Args:
        source: a shipped data set's name, a file, "file.root:graph", an open file, a DataFrame or a dict of columns.
        momentum: in eV/c, or as text such as "150AGeV".
        particle: a name, as for `Beam`. Without one here or in the table, it is a proton.
        material: likewise, with Si as the default.
        plane: likewise, with 110 as the default.
        length: of the crystal, in metres.
        bending_angle: L/R in radians, for a table of lengths.
        columns: a name for each column, with "-" to skip one, or {name: header} for some.
        flip: "deflection" for a table in which reflection is positive.
        subtract_amorphous: whether to count each angle from the row's `amorphous_angle`.

    Returns:
        The rows, in metres, radians and eV/c.

    >>> read_measurements("ua9-si110").name[0]
    'STF49'
    """
    if flip not in (None, "deflection"):
        raise InputError(f"a table of angles has no incidence, so --flip can only be deflection, not {flip!r}")
    shipped = isinstance(source, str) and source.lower() in DATA_SETS and not os.path.isfile(source)
    document, columns = _load(DATA / f"{str(source).lower()}.csv" if shipped else source, columns)
    document = document._replace(source=str(source).lower()) if shipped else document
    given = SetUp(
        momentum=momentum, particle=particle, material=material, plane=plane, length=length, bending_angle=bending_angle
    )
    rows, defaults = read_rows(document, given, columns, subtract_amorphous)
    rows["angle"] = _with_our_sign(-rows["angle"] if flip else rows["angle"], rows, document.source, bool(flip))
    points = list(
        zip(*(rows[key].tolist() for key in ("radius", "angle", "angle_stat", "momentum", "name")), strict=True)
    )
    if len(set(points)) < len(points):
        warn_of_data(f"{document.source}: some rows are identical, and each counts as a measurement of its own")
    rows["name"] = [text or f"row{i}" for i, text in enumerate(rows["name"].tolist(), 1)]
    del rows["line"]
    selection = "all rows" + ", flipped" * bool(flip) + ", less the amorphous peak" * subtract_amorphous
    about: dict[str, Any] = {"source": document.source, "sha256": document.sha256, "note": _UA9_NOTE if shipped else ""}
    return Measurements(
        **rows, **about, defaults=tuple(name for name in DEFAULTS if name in defaults), selection=selection
    )


def _load(source: Any, columns: Names | None) -> tuple[Document, Names | None]:
    """The table, and the names that are still to be given to its columns."""
    path, name = split_name(source)
    if is_path(path) and not os.path.exists(path) and not Path(path).suffix:
        raise InputError(f"{source}: no such file or data set. The data sets are {', '.join(DATA_SETS)}")
    if is_path(path) and format_of(path) is Format.ROOT:
        with root_files.opened(path) as file:
            if not root_files.is_graph(found := root_files.choose(file, name, path)):
                raise InputError(
                    f"{source}: is not a graph of angles. Use `vrjax peak`, --profile or --map for a "
                    f"histogram or a tree"
                )
            return root_files.graph_document(
                found, str(source), sha256_of(path), columns, ("radius [m]", "angle [urad]")
            ), None
    return load_document(path, name), columns


def read_rows(
    document: Document, given: SetUp, columns: Names | None, subtract: bool
) -> tuple[dict[str, Any], set[str]]:
    """The columns of every block of angles, with the table's own signs, and the names of what nothing stated."""
    blocks = read_blocks(document, VOCABULARY, columns)
    if not any(block.table.find("angle") for block in blocks):
        Cells(blocks[0], VOCABULARY)
        headers = ", ".join(column.header for column in blocks[0].table.columns)
        raise InputError(
            f"{document.source}: the column 'angle [urad]' is missing among {headers}. Name it with --columns"
        )
    angles: list[dict[str, Any]] = []
    widths: list[dict[str, Any]] = []
    defaults: set[str] = set()
    for block in blocks:
        table = block.table
        if not (table.find("angle") or table.find("sigma") or table.find("amorphous_sigma")):
            table.warn_of_unused()
            continue
        cells = Cells(block, VOCABULARY)
        rows, assumed = _block_rows(cells, given, subtract)
        (angles if table.find("angle") else widths).append(rows)
        defaults |= assumed
        if ",".join(column.header for column in table.columns).startswith(OWN_HEADER):
            table.only("amorphous_angle")
        table.warn_of_unused()
    rows = {key: np.concatenate([each[key] for each in angles]) for key in angles[0]}
    for each in widths:
        _add_widths(rows, each, document.source)
    return rows, defaults


def _block_rows(cells: Cells, given: SetUp, subtract: bool) -> tuple[dict[str, Any], set[str]]:
    rows: dict[str, Any] = {
        "length": cells.setting("length", given.length),
        "line": [row.line for row in cells.rows],
    }
    rows["radius"], rows["radius_error"] = read_radii(cells, rows["length"], given.bending_angle)
    if cells.table.find("angle"):
        rows["angle"], rows["angle_stat"], rows["angle_sys"] = cells.required_with_errors("angle")
        _treat_amorphous_peak(cells, rows, subtract)
    for name in ("sigma", "amorphous_sigma"):
        rows[name], stat, sys = cells.with_errors(name)
        rows[f"{name}_error"] = np.where(np.isnan(stat) & (sys > 0), sys, np.hypot(stat, sys))
    rows["resolution"] = cells.values("resolution")
    rows["window_low"], rows["window_high"] = cells.span("window")
    setting, defaults = read_setting(cells, given)
    return {key: np.array(column) for key, column in (rows | setting | {"name": cells.text("name")}).items()}, defaults


def _treat_amorphous_peak(cells: Cells, rows: dict[str, Any], subtract: bool) -> None:
    used = set(cells.table.used)
    offset, stat, sys = cells.with_errors("amorphous_angle")
    if subtract:
        cells.require(~np.isnan(offset), "--subtract-amorphous needs a value in the column 'amorphous_angle [urad]'")
        rows["angle"] = rows["angle"] - offset
        rows["angle_stat"], rows["angle_sys"] = (
            np.hypot(rows["angle_stat"], np.nan_to_num(stat)),
            np.hypot(rows["angle_sys"], sys),
        )
    elif np.any(np.abs(offset) > _SIGNIFICANT * np.hypot(rows["angle_stat"], rows["angle_sys"])):
        warn_of_data(
            f"{cells.source}: the amorphous peak is up to {show('offset', np.nanmax(np.abs(offset)))} from zero, and "
            "the column amorphous_angle is unused. --subtract-amorphous counts each angle from it"
        )
    else:
        cells.table.used = used


def _add_widths(rows: dict[str, Any], widths: dict[str, Any], source: str) -> None:
    """HEPData gives each quantity its own block. A width joins the angle of the same crystal and beam."""
    keys = ("radius", "momentum", *DEFAULTS)
    row_of = {key: row for row, key in enumerate(zip(*(rows[key].tolist() for key in keys), strict=True))}
    for own, key in enumerate(zip(*(widths[key].tolist() for key in keys), strict=True)):
        for name in ("sigma", "amorphous_sigma"):
            if np.isnan(widths[name][own]):
                continue
            if key not in row_of or not np.isnan(rows[name][row_of[key]]):
                warn_of_data(
                    f"{source}, line {widths['line'][own]}: unused, as no angle without a width has its radius and beam"
                )
                continue
            for column in (name, f"{name}_error"):
                rows[column][row_of[key]] = widths[column][own]


def read_radii(cells: Cells, lengths: np.ndarray, bend: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The radius and its error, from the first of radius, curvature and bending angle that each row gives."""
    radii = errors = np.full(len(cells.rows), np.nan)
    if bend is None and not any(map(cells.has, ("radius", "curvature", "bending"))):
        raise InputError(
            f"{cells.source}: the column 'radius [m]' is missing, and so are a curvature and a bending angle. "
            "Name it with --columns"
        )
    for quantity in ("radius", "curvature", "bending"):
        values, stat, sys = cells.with_errors(quantity)
        if quantity == "bending" and bend is not None:
            values = cells.merged(values, bend, "the table's bending angle differs from the one given as an option")
        cells.require(~(values <= 0), f"the {quantity} must be greater than zero")
        found = {"radius": values, "curvature": 1 / values, "bending": lengths / values}[quantity]
        error = found * np.hypot(np.nan_to_num(stat), sys) / values
        differs = np.abs(found - radii) > _RADIUS_AGREEMENT * radii + _SIGNIFICANT * np.hypot(errors, error)
        if quantity == "curvature":
            cells.require(~differs, "the curvature contradicts the radius")
        elif differs.any():
            warn_of_data(
                f"{cells.source}, line {cells.rows[differs.argmax()].line}: the length over the bending angle is "
                f"{(found / radii)[differs][0]:.2g} of the radius. The radius is used"
            )
        errors = np.where(np.isnan(radii), error, errors)
        radii = np.where(np.isnan(radii), found, radii)
    cells.require(~np.isnan(radii), "the radius is missing. A bending angle gives it only with a length")
    if np.any(~np.isnan(values) & np.isnan(lengths)):
        warn_of_data(f"{cells.source}: the bending angle is unused where there is no length")
    return radii, errors


def _with_our_sign(angles: np.ndarray, rows: dict[str, Any], source: str, flipped: bool) -> np.ndarray:
    """An angle within its errors of zero, as below R_c, may have either sign."""
    signs = np.sign(angles) * (np.abs(angles) > _SIGNIFICANT * np.hypot(rows["angle_stat"], rows["angle_sys"]))
    if signs.max() > 0 > signs.min():
        line = rows["line"][np.argmax(signs == -signs[signs != 0][0])]
        raise InputError(f"{source}, line {line}: the angles have mixed signs. Write them all negative or all positive")
    if signs.max() <= 0 and not (angles.min() >= 0 and angles.max() > 0 and not signs.any()):
        return angles
    if flipped:
        raise InputError(f"{source}: reflection is already negative here, so leave out --flip")
    warn_of_data(
        f"{source}: the angles are all positive, so they are read as magnitudes. --flip deflection confirms that"
    )
    return -angles
