"""Which of a table's columns hold an event's angles and positions, and in what units."""

import os
import re
from collections.abc import Iterable, Iterator

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.events.placeholders import without_placeholders
from vrjax.io.events.selection import check_radians, deflection_of
from vrjax.io.reading import EVENT_COLUMNS, POSITIONS, Chunk, Reading
from vrjax.io.tables.headers import dimensions_of, split_unit
from vrjax.io.tables.table import Table
from vrjax.units import mm, urad

_UA9_UNITS = {r"theta(in|out)_[xy]": 1.0, r"goniopos": urad, r"d0_[xy]": mm}
_LEAST_DEFLECTION = 2e-9  # rad: no telescope resolves it
_IN_EACH_PLANE = ("incidence", "exit", "deflection", "goniometer")
_NUMBERS = ("single", "weight", "state", "id_in", "id_out")


def ua9_unit(name: str) -> float | None:
    """The size of the unit that UA9 uses for a branch of this name."""
    return next((size for pattern, size in _UA9_UNITS.items() if re.search(pattern, name, re.I)), None)


def bare_letter(head: Table, letter: str) -> int | None:
    """The column that is called only x or y. That says nothing of what it holds."""
    return next(
        (i for i, each in enumerate(head.columns) if split_unit(each.header)[0].strip().lower() == letter), None
    )


def _has_deflection(head: Table, suffix: str, besides: int | None = None) -> bool:
    tracks = (head.find("incidence" + suffix) or head.find("goniometer" + suffix)) and head.find("exit" + suffix)
    return bool(tracks or set(head.find("deflection" + suffix)) - {besides})


def name_positions(head: Table) -> None:
    """Beside other columns that give the deflection, x and y are positions, and an `angle_x` is something else."""
    x = bare_letter(head, "x")
    is_something_else = False  # and then in y too
    for suffix in ("", "_y"):
        found = head.find("deflection" + suffix)
        vague = [
            i
            for i in found
            if re.fullmatch(r"(kick|angle|theta)\W?_?[xy]", split_unit(head.columns[i].header)[0].strip(), re.I)
        ]
        if len(vague) == 1 and (
            is_something_else
            or set(found) - {x, *vague}
            or (head.find("incidence" + suffix) and head.find("exit" + suffix))
        ):
            is_something_else = True
            head.columns[vague[0]] = head.columns[vague[0]]._replace(quantity=None)
    if x is None or not (_has_deflection(head, "", x) or _has_deflection(head, "_y")):
        return
    for quantity, letter in POSITIONS.items():
        if (index := bare_letter(head, letter)) is not None and index not in head.find(quantity):
            is_position = not head.find(quantity) and "angle" not in dimensions_of(head.columns[index].unit)
            head.columns[index] = head.columns[index]._replace(quantity=quantity if is_position else None)


def event_indices(head: Table, reading: Reading) -> dict[str, int]:
    """The columns to read, by quantity. Positions that no option uses are read to see whether tracks miss."""
    name_positions(head)
    if reading.bend_plane != "y" and _has_deflection(head, "_y") and not _has_deflection(head, ""):
        warn_of_data(f"{head.source}: has angles in y only, so that is taken as the bend plane")
        reading.bend_plane = "y"
    suffix = "_y" if reading.bend_plane == "y" else ""
    if suffix and not _has_deflection(head, suffix):
        if any(re.search(r"[\W_]x\b", head.columns[i].header) for name in _IN_EACH_PLANE[:3] for i in head.find(name)):
            raise InputError(f"{head.source}: has no angles in y, such as thetaIn_y and thetaOut_y, for --bend-plane y")
        suffix = ""
    columns = {name: name + suffix for name in _IN_EACH_PLANE} | {name: name for name in _NUMBERS}
    if not head.find(columns["goniometer"]):
        columns["goniometer"] = "goniometer"
    indices = {name: index for name, column in columns.items() if (index := head.only(column)) is not None}
    for name in POSITIONS:
        if head.find(name):
            indices[name] = (head.only(name) or 0) if reading.uses(name) else head.find(name)[0]
    if indices.get("deflection", -1) == bare_letter(head, "x") and bare_letter(head, "y") is not None:
        raise InputError(f"{head.source}: x and y could be anything. Name them, as in --columns incidence,deflection")
    return indices


def other_plane_hint(head: Table, reading: Reading) -> str:
    is_unread = reading.bend_plane is None and _has_deflection(head, "_y")
    return ". For a crystal that bends vertically, give --bend-plane y" * is_unread


def _position_unit(head: Table, name: str, index: int, reading: Reading, from_python: bool) -> float:
    column = head.columns[index]
    if usual := ua9_unit(column.header):
        return usual
    if from_python and not os.path.exists(head.source):
        return 1.0
    if reading.uses(name):
        warn_of_data(
            f"{head.source}: {column.header!r} has no unit, and is read as mm. "
            f"--columns 'd0_{POSITIONS[name]} [m]={column.header}' changes that"
        )
    return mm


def _survivors(chunk: Chunk, reading: Reading) -> Chunk:
    """A tracking code keeps the old angle of a particle that it has lost, and may move it to the last row."""
    state, before, after = (chunk.pop(name, None) for name in ("state", "id_in", "id_out"))
    if before is not None and after is not None and not np.array_equal(before, after):
        raise InputError(
            f"{reading.source}: a row's particle_id differs before and after, so its two angles are of different "
            "particles. Sort both sets by particle_id before you save them"
        )
    if state is None:
        return chunk
    reading.leave_out("lost", int(np.sum(state <= 0)))
    return {name: values[state > 0] for name, values in chunk.items()}


def in_base_units(chunks: Iterable[Chunk], head: Table, reading: Reading, from_python: bool) -> Iterator[Chunk]:
    """Scale each column by its own unit, or else by the option's, or else by the one that its name implies."""
    indices = event_indices(head, reading)
    columns = {name: head.columns[index] for name, index in indices.items()}
    sizes = {
        name: each.size(EVENT_COLUMNS, head.source) for name, each in columns.items() if each.unit or name in _NUMBERS
    }
    angles = [name for name in ("incidence", "exit", "deflection") if name in columns]
    reading.check_unit_is_needed([sizes.get(name) for name in angles])
    if "goniometer" in columns.keys() - sizes.keys():
        column = columns["goniometer"]
        sizes["goniometer"] = ua9_unit(column.header) or (
            1.0 if from_python else column.size(EVENT_COLUMNS, head.source)
        )
    for name in POSITIONS.keys() & columns.keys() - sizes.keys():
        sizes[name] = _position_unit(head, name, indices[name], reading, from_python)
    bare = [name for name in angles if name not in sizes]
    for chunk in chunks:
        chunk, lost = without_placeholders(_survivors(chunk, reading))
        reading.leave_out("placeholders", lost)
        if not len(deflection_of(chunk)):
            continue
        in_radians = False
        if bare and bare[0] not in sizes:
            in_radians = (
                not reading.size
                and head.has_header
                and (from_python or all(ua9_unit(columns[name].header) for name in bare))
            )
            if not (in_radians or reading.size) and head.has_header:
                columns[bare[0]].size(EVENT_COLUMNS, head.source)
            typical = np.nanquantile(np.abs(deflection_of(chunk)), [0.9]) if chunk[bare[0]].size else np.zeros(1)
            sizes |= dict.fromkeys(bare, 1.0 if in_radians else reading.unit_of_bare(typical, True))
        chunk = {name: values * sizes[name] for name, values in chunk.items()}
        if bare and reading.size and 0 < np.nanmax(np.abs(deflection_of(chunk)), initial=0) < _LEAST_DEFLECTION:
            names = ", ".join(columns[name].header for name in bare)
            raise InputError(
                f"{head.source}: in {reading.unit}, {names} would be far too small. Check --unit and --columns"
            )
        if in_radians:
            check_radians(chunk, head.source)
        yield chunk
