"""`vrjax peak`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from vrjax.cli.options import POTENTIAL_VALUES, Json, Out, SetUp, Text, option, span_of, value_of, with_set_up
from vrjax.cli.output import Folder, quantity_table, report, tell
from vrjax.errors import InputError
from vrjax.text.quantities import printable, show

HistogramName = Annotated[Text, option("The histogram or tree in a ROOT file.", "NAME")]
Window = Annotated[Text, option("The incidences to keep, like 30urad:130urad.", "LOW:HIGH")]
AmorphousWindow = Annotated[Text, option("The incidences at which the crystal is out of alignment.", "LOW:HIGH")]
Unit = Annotated[Text, option("Of angles that the file gives no unit for, like urad.", "UNIT", "--unit")]
BinWidth = Annotated[Text, option("For events, like 1urad. The default follows the peak's width.", "ANGLE")]


@with_set_up
def peak(
    set_up: SetUp,
    file: Annotated[Path, typer.Argument(help="A ROOT file, a two-column histogram, or a table of events.")],
    histogram: HistogramName = None,
    window: Window = None,
    amorphous_window: AmorphousWindow = None,
    span: Annotated[Text, option("The deflections among which to look for the peak.", "LOW:HIGH", "--range")] = None,
    unit: Unit = None,
    bin_width: BinWidth = None,
    append: Annotated[
        Path | None, option("Add the peak to this table for `vrjax fit`. Needs --radius.", "TABLE")
    ] = None,
    name: Annotated[Text, option("Of the new row. The default is the file's.", "NAME", "--name")] = None,
    systematic: Annotated[Text, option("The new row's systematic error, like 0.4urad.", "ANGLE")] = None,
    out: Out = None,
    no_save: Annotated[bool, typer.Option("--no-save", help="Save no plot.")] = False,
    as_json: Json = False,
) -> None:
    """Measure a peak by a Gaussian within two sigma, and plot it in vrjax-peak/. A ROOT file alone is listed."""
    from vrjax.io.files import is_root, protect_inputs, read_start
    from vrjax.io.histograms import read_histogram
    from vrjax.io.records import versioned
    from vrjax.measured.peak import measure_peak

    set_up.refuse((*POTENTIAL_VALUES, "potential", "fit"), "to a peak, which is measured without a model")
    if not (histogram or window or append) and is_root(read_start(file, 8)):
        return _list(file, as_json)
    folder = Folder(None if no_save else out or Path("vrjax-peak"), [file, append])
    row = _new_row(set_up, name or file.stem, value_of(systematic, "systematic", "incidence")) if append else {}
    protect_inputs([append] if append else [], [file])
    reading = {"unit": unit, "bin_width": value_of(bin_width, "bin_width", "incidence")}
    data = read_histogram(file, histogram, window=span_of(window, "--window"), **reading)
    found = measure_peak(data, span_of(span, "--range"))
    values: dict[str, Any] = found._asdict() | {
        "entries": data.counts.sum(),
        "source": data.source,
        "sha256": data.sha256,
    }
    shown = {
        "angle": show("deflection", found.angle, found.angle_error),
        "sigma": show("deflection", found.sigma, found.sigma_error),
        "entries": f"{data.counts.sum():,.0f}",
        "χ²/ndof": f"{found.chi2:.1f}/{found.ndof}",
    }
    row |= {
        "angle": found.angle,
        "angle_stat": found.angle_error,
        "sigma": found.sigma,
        "sigma_stat": found.sigma_error,
    }
    if amorphous_window:
        other = measure_peak(
            read_histogram(file, histogram, window=span_of(amorphous_window, "--amorphous-window"), **reading)
        )
        values["amorphous"] = other._asdict()
        shown["amorphous angle"] = show("deflection", other.angle, other.angle_error)
        shown["amorphous sigma"] = show("deflection", other.sigma, other.sigma_error)
        row |= {
            "amorphous_angle": other.angle,
            "amorphous_sigma": other.sigma,
            "amorphous_sigma_stat": other.sigma_error,
        }
    record = versioned("peak", values | data.selection)
    if found.chi2 > 3 * found.ndof + 10:
        tell(f"warning: a Gaussian fits this peak poorly (χ²/ndof = {shown['χ²/ndof']}), so its errors are too small")
    if append:
        from vrjax.io.append import append_row

        if found.angle > 0:
            raise InputError(
                f"the peak is at +{shown['angle']}, and reflection is negative, so no row was added. Try --range"
            )
        append_row(append, row)
        tell(f"added a row to {append}")
    if folder:
        folder.save_json("peak.json", record)
        folder.save_figure("peak.png", found.plot())
    report(record, f"Peak of {printable(str(file))}, with statistical errors\n\n{quantity_table(shown)}", as_json)
    return None


def _list(file: Path, as_json: bool) -> None:
    from vrjax.io.records import versioned
    from vrjax.io.root_files import list_contents
    from vrjax.text.tables import text_table

    contents = list_contents(file)
    table = text_table(["name", "type", "size"], [list(each.values()) for each in contents])
    report(versioned("contents", {"contents": contents}), table, as_json)


def _new_row(set_up: SetUp, name: str, systematic: float | None) -> dict[str, Any]:
    from vrjax.matter.materials import material_symbol, plane_name
    from vrjax.matter.particles import species

    set_up.require("radius", "10m")
    numbers = set_up.given("radius", "length", "momentum")
    for key, value in numbers.items():
        if value <= 0:
            raise InputError(f"--{key} must be greater than zero")
    if systematic is not None and systematic < 0:
        raise InputError("--systematic must be zero or more")
    words = {
        "particle": species(set_up.particle or "proton").name,
        "material": material_symbol(set_up.material or "Si"),
    }
    return {"name": name, "plane": plane_name(set_up.plane or "110"), "angle_sys": systematic, **words, **numbers}
