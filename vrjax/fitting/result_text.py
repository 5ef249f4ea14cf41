"""A fit result as text, in the field's units."""

import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vrjax.fitting.result_fields import FitFields
from vrjax.matter.particles import species
from vrjax.text.quantities import field_unit, printable, show
from vrjax.text.setting import describe_setting
from vrjax.text.tables import text_table

_MOST_LISTED = 40


def _parameter_rows(result: FitFields) -> Iterator[list[str]]:
    for name, each in result.parameters.items():
        status = each.status
        if each.error is None and result.covariance is None and status != "fixed":
            status += ", no error"
        size = field_unit(name)[1]
        intervals = [
            f"{_offset(record['low'], each.value, size, '-')} "
            f"{_offset(record['high'], each.value, size, '+')} ({record['level']:.0%})"
            for record in result.intervals
            if record["name"] == name
        ]
        yield [name, show(name, each.value, each.error), status, *([", ".join(intervals)] if result.intervals else [])]


def _offset(end: float | None, value: float, size: float, sign: str) -> str:
    return f"{sign}∞" if end is None else f"{sign}{abs(end - value) / size:.3g}"


def _point_row(point: dict[str, Any]) -> list[str]:
    quantity = point["name"] if point["kind"] == "constraint" else "mean_angle"
    radius = "" if point["position"] is None else show("radius", point["position"])
    measured = show(quantity, point["observed"], point["error"])
    numbers = ["", ""] if point["pull"] is None else [show(quantity, point["expected"]), f"{point['pull']:+.2f}"]
    return [point["name"], point["kind"], radius, measured, *numbers]


def _histogram_rows(result: FitFields) -> list[list[str]]:
    pulls: dict[tuple[str, str], list[float]] = {}
    for point, pull in zip(result.points, result.pulls, strict=True):
        if point["error"] is None and point["kind"] != "map":
            pulls.setdefault((point["name"], point["kind"]), []).append(pull)
    return [[*key, str(len(each)), f"{sum(pull**2 for pull in each):.1f}"] for key, each in pulls.items()]


def _map_tables(result: FitFields) -> list[str]:
    maps = [each for each in result.inputs if each["use"] == "map"]
    if not maps:
        return []
    known = [each["own_values"] for each in maps if each["own_values"] and len(result.inputs) > 1]
    own = [name for name in next(iter(known), ()) if "." not in name]
    rows = []
    notes = []
    for each in maps:
        held = [
            name.rpartition(".")[2]
            for name, estimate in result.parameters.items()
            if name.rpartition(".")[0] == each["name"] and estimate.status == "fixed"
        ]
        bins = " × ".join(show("incidence", width) for width in each["bins"]) + (
            f", for a comb of {each['comb'] * 1e6:.2g} µrad" if each["comb"] else ""
        )
        starts = ", ".join(f"{name} {show(name, float(f'{value:.3g}'))}" for name, value in each["start"].items())
        rows.append(
            [
                each["name"],
                f"{each['chi2']:.0f}/{each['counted_bins']}",
                bins,
                *(show(name, *each["own_values"][name]) if each["own_values"] else "" for name in own),
            ]
        )
        notes.append(
            f"{each['name']} started from {starts}."
            + (f" Held, as not needed or not shown: {', '.join(held)}." if held else "")
        )
    return [
        text_table(["map", "χ²/bins", "incidence × deflection bins", *(f"its own {name}" for name in own)], rows),
        *(textwrap.fill(printable(note), 100) for note in notes),
    ]


def _potential_errors(errors: dict[str, float]) -> str:
    return ", ".join(f"{name} {show(name, float(f'{error:.2g}'))}" for name, error in errors.items() if "." not in name)


def setting_lines(result: FitFields) -> list[str]:
    several = len({each["source"] for each in result.inputs}) > 1
    lines = (f"{printable(Path(each['source']).name)}: " * several + describe_setting(each) for each in result.settings)
    return list(dict.fromkeys(lines))


def describe(result: FitFields) -> str:
    sources = ", ".join(dict.fromkeys(each["source"] for each in result.inputs))
    parts = [
        "\n".join(
            [
                printable(
                    f"Fit of the {result.model} model to {sources}"
                    + ", with scattering" * bool(result.options.get("scattering"))
                ),
                *setting_lines(result),
            ]
        )
    ]
    header = ["parameter", "value", "", *(["profile interval"] if result.intervals else [])]
    parts.append(text_table(header, list(_parameter_rows(result))))

    quality = f"χ²/ndof = {result.chi2:.2f}/{result.ndof}"
    quality += "" if result.p_value is None else f", p-value {result.p_value:.2g}"
    parts.append(f"{quality}, {'converged' if result.converged else 'NOT CONVERGED'}")
    shown = [i for i, name in enumerate(result.free) if len(result.free) <= 5 or "." not in name]
    if result.correlation is not None and len(shown) > 1:
        rows = [
            [result.free[i], *(f"{result.correlation[i][j]:+.2f}".replace("+nan", "") for j in shown)] for i in shown
        ]
        parts.append(text_table(["correlation", *(result.free[i] for i in shown)], rows))

    points = [_point_row(point) for point in result.points if point["error"] is not None]
    if points:
        more = f"\n… and {len(points) - _MOST_LISTED} more in the saved result" if len(points) > _MOST_LISTED else ""
        parts.append(text_table(["point", "kind", "radius", "measured", "model", "pull"], points[:_MOST_LISTED]) + more)
    if histograms := _histogram_rows(result):
        parts.append(text_table(["histogram", "kind", "bins", "χ²"], histograms))

    parts += _map_tables(result)

    notes = [
        f"{study['count']} synthetic toys: {study['converged']:.1%} converged. The 68% interval covers "
        + ", ".join(f"{name} in {share:.1%}" for name, share in study["coverage"].items())
        for study in result.toy_studies
    ]
    if errors := result.options.get("errors"):
        larger = {
            name: each for name, each in errors.get("worst_case", {}).items() if each > (result.errors[name] or 0)
        }
        alone = _potential_errors(errors["statistical"])
        worst = _potential_errors(larger)
        notes.append(f"Errors: {errors['method']}. The statistical ones alone: {alone}.")
        if worst:
            notes.append(
                "The model does not describe the data. A misfit of the same size that looked like another potential "
                f"would not be seen, and would shift: {worst}. The errors above do not include that worst case."
            )
    if moved := result.options.get("correction"):
        notes.append(f"The resolved correction moved the averaged model's result by: {_potential_errors(moved)}.")
    elif result.options.get("method") == "averaged":
        notes.append("This is the averaged model alone, whose own error is not in these errors.")
    notes += [f"Warning: {message}" for message in result.flags.values()]
    notes += [f"Note: {note}" for note in dict.fromkeys(each["note"] for each in result.inputs if each.get("note"))]
    unscattered = [each for each in result.inputs if each["use"] != "map" and not result.options.get("scattering")]
    if any(species(name).charge < 0 for each in unscattered for name in np.atleast_1d(each["particle"]).tolist()):
        notes.append(
            "Note: incoherent scattering, which this fit leaves out, can shrink a negative particle's angle by a fifth "
            "at weak bending. Fit with --scattering to include it."
        )
    return "\n\n".join(parts + [textwrap.fill(printable(note), 100) for note in notes])
