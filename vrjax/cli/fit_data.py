"""From the options of `vrjax fit` to costs."""

import os
import re
from typing import Any

from vrjax.beam import Beam
from vrjax.cli.options import SetUp, Text, assignments, flag, span_of, value_of
from vrjax.errors import InputError
from vrjax.fitting.costs import Cost, MeanAngleCost, ProfileCost, WidthCost
from vrjax.io.histograms import read_histogram
from vrjax.io.measurement_tables import read_measurements

_SET_UP = ("momentum", "particle", "material", "plane", "length")


def table_costs(set_up: SetUp, sources: list[str], widths: bool, systematic: float) -> list[Cost]:
    if widths and not sources:
        raise InputError("--widths applies to tables, and none is given")
    supplied: dict[str, Any] = {name: getattr(set_up, name) for name in _SET_UP} | set_up.given("momentum", "length")
    tables = [read_measurements(source, **supplied) for source in sources]
    return [*map(MeanAngleCost, tables), *(WidthCost(table, systematic) for table in tables if widths)]


def profile_cost(set_up: SetUp, text: str, shared: dict[str, Text]) -> Cost:
    """`text` is a file, and after commas any options of its own, which replace the shared ones."""
    file, *extras = [text] if os.path.exists(text) else re.split(r",\s*(?=[\w-]+=)", text)
    options: dict[str, Any] = shared | {name: getattr(set_up, name) for name in _SET_UP} | {"name": None}
    own = assignments(extras, "--profile", "radius=3m")
    if unknown := own.keys() - options.keys():
        raise InputError(f"--profile: there is no option {unknown.pop()!r}. Choose from: {', '.join(options)}")
    options |= own
    for name, example in (("radius", "10m"), ("momentum", "400GeV"), ("range", "-30urad:10urad")):
        if options[name] is None:
            raise InputError(f"--profile {file} needs {flag(name)}, like {flag(name)} {example}")
    degree = (options["background"] or "1").lower()
    if degree != "none" and not degree.isdecimal():
        raise InputError(f"--background must be a degree from 0 to 4, or none, not {degree!r}")

    def read(path: str, window: str) -> Any:
        width, span = value_of(options["bin_width"], "bin_width", "incidence"), span_of(options[window], flag(window))
        return read_histogram(path, options["histogram"], window=span, unit=options["unit"], bin_width=width)

    has_amorphous = options["amorphous"] or options["amorphous_window"]
    return ProfileCost(
        read(file, "window"),
        radius=value_of(options["radius"], "radius"),
        beam=Beam(value_of(options["momentum"], "momentum"), options["particle"] or "proton"),
        span=span_of(options["range"], "--range"),
        amorphous=read(options["amorphous"] or file, "amorphous_window") if has_amorphous else None,
        background=None if degree == "none" else int(degree),
        material=options["material"] or "Si",
        plane=options["plane"] or "110",
        name=options["name"] or "",
        length=value_of(options["length"], "length"),
    )
