"""`vrjax map`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

from vrjax.cli.options import (
    POTENTIAL_VALUES,
    Json,
    Method,
    NoSave,
    Out,
    Refinement,
    SetUp,
    Text,
    flag,
    option,
    span_of,
    value_of,
    warn_of_unused,
    with_set_up,
)
from vrjax.cli.output import Folder, quantity_table, report, tell
from vrjax.cli.reading import FileOptions
from vrjax.errors import InputError
from vrjax.text.quantities import printable, show
from vrjax.text.setting import describe_selection, describe_setting

_MODEL_BINS = 130
_ACCEPTANCE = 5e-6  # without a beam there is no θ_c to go by. `vrjax measure` takes any


@with_set_up
def draw_map(
    set_up: SetUp,
    files: FileOptions,
    run: Annotated[
        list[Path] | None,
        typer.Argument(help="A 2-D histogram or events, in one file or several. Without one, the model's map."),
    ] = None,
    span: Annotated[Text, option("The deflections to show, like -50:200urad.", "LOW:HIGH", "--range")] = None,
    resolution: Annotated[
        Text, option("Of the model's map: the rms error of a deflection, shared by both tracks.", "ANGLE")
    ] = None,
    method: Method = None,
    refinement: Refinement = 1.0,
    out: Out = None,
    no_save: NoSave = False,
    as_json: Json = False,
) -> None:
    """Draw deflection against incidence in vrjax-map/. For a measured map, suggest the windows for `vrjax peak`."""
    import vrjax as vr

    folder = Folder(None if no_save else out or Path("vrjax-map"), [*(run or ()), *set_up.files])
    if not run:
        data, windows, record, text = _modelled(set_up, files, span_of(span, "--range"), resolution, method, refinement)
    else:
        warn_of_unused("by a measured map", resolution=resolution, method=method, refinement=refinement != 1)
        data, windows, record, text = _measured(set_up, files, run, span_of(span, "--range"))
    if folder:
        folder.save_json("map.json", record)
        folder.save_figure("map.png", vr.plots.plot_map(data, windows))
    report(record, text, as_json)


def _modelled(
    set_up: SetUp, files: FileOptions, span: Any, resolution: Text, method: Text, refinement: float
) -> tuple[Any, dict[str, Any], dict[str, Any], str]:
    import numpy as np

    import vrjax as vr
    from vrjax.cli.objects import beam_of, crystal_of, describe, solving
    from vrjax.io.records import versioned
    from vrjax.transport.maps import map_needs
    from vrjax.transport.methods import grid_kind

    if stray := files.given().keys() - {"window"}:
        raise InputError(f"{flag(stray.pop())} applies to a measured map, and no file is given")
    set_up.require("radius", "10m")
    set_up.require("length", "2mm")
    crystal = crystal_of(set_up, "doyle-turner")
    beam = beam_of(set_up)
    error = value_of(resolution, "resolution", "incidence") or 0.0
    theta_c = float(vr.critical_angle(crystal, beam))
    # In a scan of the goniometer, the divergence blurs the incidence and leaves each particle's deflection alone.
    detector = vr.Detector(error / 2**0.5, error / 2**0.5, blur=beam.divergence)
    bend = crystal.length / crystal.radius
    margin = 2 * theta_c + 4 * np.hypot(float(vr.scattering_angle(crystal, beam)), error)
    window = files.keywords()["window"] or (-margin - 2 * beam.divergence, bend + margin + 2 * beam.divergence)
    columns, edges = (
        np.linspace(low, high, _MODEL_BINS + 1) for low, high in (window, span or (-margin, bend + margin))
    )
    incidences = (columns[1:] + columns[:-1]) / 2
    pencil = beam.replace(divergence=0.0)
    grid = grid_kind(method).meeting(map_needs(crystal, pencil, incidences, detector, refinement))
    with solving(grid, crystal):
        shares = np.asarray(vr.deflection_map(crystal, pencil, incidences, edges, detector, grid))
    title, settings = describe(
        set_up, crystal, beam, f"resolution {show('incidence', error)}" + " [default]" * (resolution is None)
    )
    values = {
        "incidences": incidences,
        "edges": edges,
        "probabilities": shares,
        "resolution": error,
        "refinement": refinement,
        "method": grid.method,
    }
    data = vr.MeasuredMap(columns, edges, shares, source="The model's map", setting=settings["setting"])
    shown = {
        "critical_angle": theta_c,
        "bending_angle": bend,
        "incidences": f"{_MODEL_BINS}",
        "bins of deflection": f"{_MODEL_BINS}",
    }
    return (
        data,
        {},
        versioned("map", values | settings),
        f"The {grid.method} model's map\n{title}\n\n{quantity_table(shown)}",
    )


def _read(run: list[Path], files: FileOptions) -> Any:
    from vrjax.io.events.selection import GoniometerUnknown
    from vrjax.io.maps.read import read_map
    from vrjax.measured.regions import find_regions

    try:
        return read_map(run, **files.keywords())
    except GoniometerUnknown as unknown:
        rough: dict[str, Any] = files.keywords() | {"goniometer_zero": unknown.reading, "window": None, "flip": None}
        regions = find_regions(read_map(run, **rough))
        if regions.alignment is not None:
            zero = unknown.reading + regions.alignment * (files.goniometer_sign or 1) * (
                -1 if regions.flip in ("incidence", "both") else 1
            )
            tell(
                f"warning: the goniometer's zero is estimated from the channeling spot: --goniometer-zero "
                f"{zero * 1e6:.1f}urad"
            )
        else:
            zero = unknown.reading
            tell(
                f"warning: no channeling shows the alignment, so the incidence counts from "
                f"--goniometer-zero {zero * 1e6:.1f}urad"
            )
        aligned: dict[str, Any] = files.keywords() | {"goniometer_zero": round(zero, 7)}
        return read_map(run, **aligned)


def _efficiency(data: Any, regions: Any) -> dict[str, float]:
    from vrjax.measured.alignment import ChanneledPeak
    from vrjax.measured.channeling import channeling_within

    aligned = dataclasses.replace(data, incidence_edges=data.incidence_edges - regions.alignment)
    found = channeling_within(aligned, _ACCEPTANCE, ChanneledPeak(regions.channeling, regions.sigma))
    return {"efficiency": found[0], "efficiency_error": found[1], "acceptance": _ACCEPTANCE} if found else {}


def _measured(
    set_up: SetUp, files: FileOptions, run: list[Path], span: Any
) -> tuple[Any, dict[str, Any], dict[str, Any], str]:
    from vrjax.cli.objects import stated_of_data
    from vrjax.io.records import versioned
    from vrjax.measured.peak import measure_peak
    from vrjax.measured.regions import find_regions, flipped

    set_up.refuse((*POTENTIAL_VALUES, "model", "potential", "fit", "curvature_shape"), "to a measured map")
    data = _read(run, files)
    data = dataclasses.replace(data, setting=stated_of_data(set_up, data.setting))
    regions = find_regions(data)
    if regions.flip:
        advice = "Change --flip" if files.flip else f"Give --flip {regions.flip}"
        if regions.flip == "incidence" and "goniometer_zero" in data.selection:
            advice = f"If the goniometer alone is reversed, change --goniometer-sign. Otherwise: {advice}"
        tell(
            f"warning: the {regions.flip.replace('both', 'incidence and deflection')} looks flipped. "
            f"{advice}, which the windows assume"
        )
    upright = flipped(data, regions.flip)
    windows = {}
    peaks = {}
    shown: dict[str, Any] = {}
    values: dict[str, Any] = {}
    for name in ("reflection", "amorphous"):
        windows[name] = window = getattr(regions, name) and tuple(float(f"{end:.3g}") for end in getattr(regions, name))
        try:
            peak = measure_peak(upright.projected(window), (-float("inf"), 4 * regions.sigma)) if window else None
        except InputError:
            peak = None
        peaks[f"{name}_peak"] = peak and peak._asdict()
        shown[f"{name} window"] = f"{window[0] * 1e6:g}urad:{window[1] * 1e6:g}urad" if window else "not found"
        shown[f"{name} peak"] = peak and show("deflection", peak.angle, peak.angle_error)
    if regions.alignment is not None:
        shown |= {
            "channeling at the incidence": show("incidence", round(regions.alignment, 7)),
            "to the deflection": show("incidence", regions.channeling or 0),
        }
    if regions.channeling and data.has_errors:
        values = _efficiency(upright, regions)
        shown[f"channeled within ±{show('incidence', _ACCEPTANCE)} of that"] = (
            show("efficiency", values["efficiency"], values["efficiency_error"]) if values else None
        )
    shown |= {f"left out, {reason}": f"{count:,}" for reason, count in data.selection.get("left_out", {}).items()}
    values |= {f"{name}_window": window for name, window in windows.items()} | peaks
    values |= {"alignment": regions.alignment, "channeling": regions.channeling, "suggested_flip": regions.flip}
    about = {
        "entries": data.counts.sum() if data.has_errors else None,
        "source": data.source,
        "sha256": data.sha256,
        "setting": data.setting,
    }
    setting = describe_setting(data.setting | {"selection": describe_selection(data.selection)})
    entries = f"with {data.counts.sum():,.0f} entries" if data.has_errors else "without errors"
    text = f"Map of {printable(data.source)}, {entries}\n{setting}\n\n{quantity_table(shown)}"
    return (
        data.within(None, span),
        {} if regions.flip else windows,
        versioned("map", values | about | data.selection),
        text,
    )
