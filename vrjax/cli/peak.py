"""`vrjax peak`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

from vrjax.cli.options import (
    POTENTIAL_VALUES,
    Json,
    Out,
    SetUp,
    Text,
    option,
    span_of,
    value_of,
    warn_of_unused,
    with_set_up,
)
from vrjax.cli.output import Folder, quantity_table, report, tell
from vrjax.cli.reading import AmorphousWindow, FileOptions
from vrjax.errors import InputError
from vrjax.text.quantities import printable, show
from vrjax.text.setting import describe_selection, describe_setting


@with_set_up
def peak(
    set_up: SetUp,
    files: FileOptions,
    run: Annotated[list[Path], typer.Argument(help="A histogram or events. Several files are one run.")],
    amorphous_window: AmorphousWindow = None,
    span: Annotated[Text, option("The deflections among which to look for the peak.", "LOW:HIGH", "--range")] = None,
    subtract_amorphous: Annotated[
        bool, typer.Option("--subtract-amorphous", help="Count the angle from the peak in --amorphous-window.")
    ] = False,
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
    from vrjax.cli.objects import stated_of_data
    from vrjax.io.files import protect_inputs
    from vrjax.io.formats import Format, format_of
    from vrjax.io.maps.read import read_histogram
    from vrjax.io.records import versioned
    from vrjax.measured.peak import measure_peak

    set_up.refuse(
        (*POTENTIAL_VALUES, "potential", "fit", "curvature_shape"), "to a peak, which is measured without a model"
    )
    warn_of_unused("by a peak, which is measured without a model", model=set_up.model)
    file = run[0]
    if (
        not (files.given() or append or span or amorphous_window or run[1:])
        and file.exists()
        and format_of(file) is Format.ROOT
    ):
        return _list(file, as_json)
    if not append:
        warn_of_unused("without --append", name=name, systematic=systematic)
    if subtract_amorphous and not amorphous_window:
        raise InputError("--subtract-amorphous needs --amorphous-window")
    folder = Folder(None if no_save else out or Path("vrjax-peak"), [*run, append])
    protect_inputs([append] if append else [], run)
    data = read_histogram(run, **files.keywords())
    data = dataclasses.replace(data, setting=stated_of_data(set_up, data.setting))
    row = _new_row(data, name or file.stem, value_of(systematic, "systematic", "incidence")) if append else {}
    found = measure_peak(data, span_of(span, "--range"))
    found.histogram = data
    record = {}
    if amorphous_window:
        window = span_of(amorphous_window, "--amorphous-window")
        other = measure_peak(read_histogram(run, **files.keywords() | {"window": window}))
        record = {"amorphous": other._asdict(), "amorphous_window": window, "amorphous_subtracted": subtract_amorphous}
        row |= {
            "amorphous_angle": other.angle,
            "amorphous_sigma": other.sigma,
            "amorphous_sigma_stat": other.sigma_error,
        }
        if subtract_amorphous:
            found = found.counted_from(other)
            row["amorphous_angle"] = 0.0
    row |= {
        "angle": found.angle,
        "angle_stat": found.angle_error,
        "sigma": found.sigma,
        "sigma_stat": found.sigma_error,
    }
    record = versioned("peak", found.record()) | record | {"range": span_of(span, "--range")}
    shown = {
        "angle" + " from the amorphous peak" * subtract_amorphous: show("deflection", found.angle, found.angle_error),
        "sigma": show("deflection", found.sigma, found.sigma_error),
        "entries": f"{data.counts.sum():,.0f}" if data.has_errors else None,
        **{f"left out, {reason}": f"{count:,}" for reason, count in data.selection.get("left_out", {}).items()},
        "χ²/ndof": f"{found.chi2:.1f}/{found.ndof}" if data.has_errors else None,
    }
    if amorphous_window:
        shown["amorphous angle"] = show("deflection", other.angle, other.angle_error)
        shown["amorphous sigma"] = show("deflection", other.sigma, other.sigma_error)
    if found.chi2 > 3 * found.ndof + 10:
        tell(f"warning: a Gaussian fits this peak poorly (χ²/ndof = {shown['χ²/ndof']}), so its errors are too small")
    if append:
        from vrjax.io.measurements.append import append_row

        if found.angle > 0:
            raise InputError(
                f"the peak is at +{show('deflection', found.angle)}, and reflection is negative, so no "
                f"row was added. Try --range or --flip"
            )
        append_row(append, row)
        tell(f"added a row to {append}")
    if folder:
        folder.save_json("peak.json", record)
        folder.save_figure("peak.png", found.plot())
    selection = describe_selection(data.selection | {"span": span_of(span, "--range")})
    title = f"Peak of {printable(data.source)}, {'with statistical' if data.has_errors else 'without'} errors"
    report(
        record,
        f"{title}\n{describe_setting((data.setting or {}) | {'selection': selection})}\n\n{quantity_table(shown)}",
        as_json,
    )
    return None


def _list(file: Path, as_json: bool) -> None:
    from vrjax.io.records import versioned
    from vrjax.io.root.files import list_contents
    from vrjax.text.tables import text_table

    contents = list_contents(file)
    table = text_table(["name", "type", "size"], [list(each.values()) for each in contents])
    report(versioned("contents", {"contents": contents}), table, as_json)


def _new_row(data: Any, name: str, systematic: float | None) -> dict[str, Any]:
    from vrjax.io.measurements.beam_columns import DEFAULTS

    if not data.has_errors:
        raise InputError(f"{data.source}: gives no errors, so no row can be added")
    if data.setting.get("radius") is None:
        raise InputError("--radius is needed, like --radius 10m")
    numbers = {key: value for key in ("radius", "length", "momentum") if (value := data.setting.get(key)) is not None}
    for key, value in numbers.items():
        if value <= 0:
            raise InputError(f"--{key} must be greater than zero")
    if systematic is not None and systematic < 0:
        raise InputError("--systematic must be zero or more")
    if assumed := [f"--{key} {default}" for key, default in DEFAULTS.items() if not data.setting[key]]:
        tell(f"note: the new row has the defaults {' '.join(assumed)}")
    words = {key: data.setting[key] or default for key, default in DEFAULTS.items()}
    numbers |= dict(zip(("window_low", "window_high"), data.selection["window"] or (), strict=False))
    return {"name": name, "angle_sys": systematic, **words, **numbers}
