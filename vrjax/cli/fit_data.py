"""From the options of `vrjax fit` to costs."""

import dataclasses
import os
import re
from typing import Any

from vrjax.beam import Beam
from vrjax.cli.options import SetUp, Text, assignments, flag, span_of, warn_of_unused
from vrjax.cli.output import tell
from vrjax.cli.reading import FileOptions
from vrjax.errors import InputError
from vrjax.fitting.costs import Cost, MeanAngleCost, ProfileCost, WidthCost
from vrjax.fitting.costs.map import USUAL_SHAPE_TERMS, MapCost
from vrjax.io.formats import Format, format_of
from vrjax.io.maps.read import read_histogram, read_map
from vrjax.io.maps.saved import saved_about
from vrjax.io.measurements.angles import read_measurements
from vrjax.io.measurements.map_list import read_map_table
from vrjax.io.tables.columnar import opened_arrays
from vrjax.text.quantities import parse, share_unit
from vrjax.text.setting import Default

_SET_UP = (
    "momentum",
    "energy",
    "kinetic_energy",
    "particle",
    "material",
    "plane",
    "length",
    "radius",
    "bending_angle",
    "curvature_shape",
)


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
    for name in reading.keys() & {"density", "transpose"}:
        reading[name] = reading[name].lower() not in ("0", "no", "false")
    if "goniometer_sign" in reading:
        reading["goniometer_sign"] = {"1": 1, "+1": 1, "-1": -1}.get(reading["goniometer_sign"], 0)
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


def _map_cost(file: str, reading: dict[str, Any], span: Any, bins: Text, shape: int, **crystal: Any) -> Cost:
    widths = [parse(each, "angle", "--map-bins") for each in share_unit(bins.split(","))] if bins else None
    if widths and len(widths) != 2:
        raise InputError("--map-bins needs the widths in incidence and in deflection, like 12,6urad")
    # The whole map shows where its regions lie, so the window cuts only what is fitted.
    data = read_map(file, **reading | {"window": None})
    return MapCost(
        data,
        window=reading["window"],
        span=span,
        bins=(widths[0], widths[1]) if widths else None,
        curvature_shape=shape,
        **crystal,
    )


def _with_saved_setting(set_up: SetUp, file: str) -> SetUp:
    """A map that `vrjax measure` saved knows its beam and its crystal. The options take precedence."""
    if not os.path.isfile(file) or format_of(file) is not Format.NUMPY:
        return set_up
    with opened_arrays(file, Format.NUMPY, None) as arrays:
        saved = saved_about(arrays).get("setting") or {}
    saved = {name: value for name, value in saved.items() if value and name not in saved.get("defaults", ())}
    found = {
        name: saved[name] for name in ("particle", "material", "plane") if name in saved and not getattr(set_up, name)
    }
    if "momentum" in saved and set_up.momentum_text is None:
        found["momentum"] = f"{saved['momentum']!r}eV"
    lengths = {name for name in ("length", "radius", "bending_angle") if getattr(set_up, name)}
    for name, unit in (("length", "m"), ("bending_angle", "rad")):
        if name in saved and len(lengths) < 2 and name not in lengths:
            found[name] = f"{saved[name]!r}{unit}"
            lengths.add(name)
    if found:
        tell(f"note: {file} gives {', '.join(map(flag, found))}")
    return dataclasses.replace(set_up, **found)


def map_cost(set_up: SetUp, files: FileOptions, text: str, shared: dict[str, Text]) -> Cost:
    file, own = split_own(text, "--map")
    set_up, files, options = own_options(set_up, files, shared, own, "--map")
    crystal = crystal_keywords(_with_saved_setting(set_up, file), f"--map {file}", "length") | {
        "name": options["name"] or ""
    }
    return _map_cost(
        file,
        files.keywords(),
        span_of(options["range"], "--range"),
        options["map_bins"],
        set_up.shape_count(USUAL_SHAPE_TERMS),
        **crystal,
    )


def listed_map_costs(set_up: SetUp, files: FileOptions, table: str, shared: dict[str, Text]) -> list[Cost]:
    """What a row states takes the place of the option for reading its file."""
    given: dict[str, Any] = {name: getattr(set_up, name) for name in ("particle", "material", "plane")}
    given |= {
        "momentum": set_up.momentum_text,
        "length": set_up.value("length"),
        "bending": set_up.value("bending_angle"),
    }
    costs = []
    for row in read_map_table(table, given):
        own = {name: row[name] for name in ("window", "unit", "columns", "flip", "goniometer_zero", "torsion")} | {
            "name": row["histogram"]
        }
        reading = files.keywords() | {name: value for name, value in own.items() if value is not None}
        words = {
            name: Default(row[name]) if name in row["defaults"] else row[name]
            for name in ("particle", "material", "plane")
        }
        shape = dataclasses.replace(
            set_up, curvature_shape=row["curvature_shape"] or set_up.curvature_shape
        ).shape_count(USUAL_SHAPE_TERMS)
        crystal = {
            "beam": Beam(row["momentum"], words.pop("particle")),
            "radius": row["radius"],
            "length": row["length"],
            "name": row["name"] or "",
            **words,
        }
        costs.append(
            _map_cost(
                row["file"],
                reading,
                row["range"] or span_of(shared["range"], "--range"),
                shared["map_bins"],
                shape,
                **crystal,
            )
        )
    return costs
