"""From the options of `vrjax fit` to costs."""

import dataclasses
import os
import re
from typing import Any

from vrjax.beam import Beam
from vrjax.cli.options import SetUp, Text, assignments, flag, span_of, warn_of_unused
from vrjax.cli.reading import FileOptions
from vrjax.errors import InputError
from vrjax.fitting.costs import Cost, MeanAngleCost, ProfileCost, WidthCost
from vrjax.io.histograms import read_histogram
from vrjax.io.measurement_tables import read_measurements
from vrjax.text.setting import Default

_SET_UP = ("momentum", "energy", "kinetic_energy", "particle", "material", "plane", "length", "radius", "bending_angle")


def table_costs(
    set_up: SetUp, files: FileOptions, subtract: bool, sources: list[str], widths: bool, systematic: float
) -> list[Cost]:
    if not sources:
        if widths:
            raise InputError("--widths applies to tables, and none is given")
        warn_of_unused("without a table", subtract_amorphous=subtract)
    supplied: dict[str, Any] = {name: getattr(set_up, name) for name in ("particle", "material", "plane")}
    supplied |= set_up.given("length", "bending_angle") | {
        "momentum": set_up.momentum_text,
        "subtract_amorphous": subtract,
    }
    tables = [
        read_measurements(source, **supplied, columns=files.columns, flip=files.keywords()["flip"])
        for source in sources
    ]
    return [*map(MeanAngleCost, tables), *(WidthCost(table, systematic) for table in tables if widths)]


def own_options(
    set_up: SetUp, files: FileOptions, shared: dict[str, Text], own: dict[str, str], what: str
) -> tuple[SetUp, FileOptions, dict[str, Any]]:
    """The options for one file, whose own replace those that all share."""
    known = [*_SET_UP, *vars(files), *shared, "name"]
    if unknown := own.keys() - known:
        raise InputError(f"{what}: there is no option {unknown.pop()!r}. Choose from: {', '.join(known)}")
    changes: dict[str, Any] = {name: text for name, text in own.items() if name in _SET_UP}
    if changes.keys() & set(_SET_UP[:3]):
        changes = dict.fromkeys(_SET_UP[:3]) | changes
    reading: dict[str, Any] = {name: text for name, text in own.items() if name in vars(files)}
    if "density" in reading:
        reading["density"] = reading["density"].lower() not in ("0", "no", "false")
    return dataclasses.replace(set_up, **changes), dataclasses.replace(files, **reading), shared | {"name": None} | own


def crystal_keywords(set_up: SetUp, what: str, *needed: str) -> dict[str, Any]:
    """What every cost of a histogram needs to know of its crystal and beam."""
    examples = {"radius": "10m", "momentum": "400GeV", "length": "2mm"}
    for name in ("radius", "momentum", *needed):
        if set_up.value(name) is None:
            raise InputError(f"{what} needs {flag(name)}, like {flag(name)} {examples[name]}")
    return {
        "radius": set_up.value("radius"),
        "length": set_up.value("length"),
        "beam": Beam(set_up.value("momentum"), set_up.particle or Default("proton")),
        "material": set_up.material or Default("Si"),
        "plane": set_up.plane or Default("110"),
    }


def split_own(text: str, what: str) -> tuple[str, dict[str, str]]:
    """A file, and after commas any options of its own."""
    file, *extras = [text] if os.path.exists(text) else re.split(r",\s*(?=[\w-]+=)", text)
    return file, assignments(extras, what, "radius=3m")


def profile_cost(set_up: SetUp, files: FileOptions, text: str, shared: dict[str, Text]) -> Cost:
    file, own = split_own(text, "--profile")
    set_up, files, options = own_options(set_up, files, shared, own, "--profile")
    crystal = crystal_keywords(set_up, f"--profile {file}")
    if options["range"] is None:
        raise InputError(f"--profile {file} needs --range, like --range -30urad:10urad")
    degree = (options["background"] or "1").lower()
    if degree != "none" and not degree.isdecimal():
        raise InputError(f"--background must be a degree from 0 to 4, or none, not {degree!r}")
    amorphous = None
    if options["amorphous"] or options["amorphous_window"]:
        window = span_of(options["amorphous_window"], "--amorphous-window")
        amorphous = read_histogram(options["amorphous"] or file, **files.keywords() | {"window": window})
    return ProfileCost(
        read_histogram(file, **files.keywords()),
        span=span_of(options["range"], "--range"),
        amorphous=amorphous,
        background=None if degree == "none" else int(degree),
        name=options["name"] or "",
        **crystal,
    )
