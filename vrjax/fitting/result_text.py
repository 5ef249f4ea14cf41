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
        if point["error"] is None:
            pulls.setdefault((point["name"], point["kind"]), []).append(pull)
    return [[*key, str(len(each)), f"{sum(pull**2 for pull in each):.1f}"] for key, each in pulls.items()]


def setting_lines(result: FitFields) -> list[str]:
    several = len({each["source"] for each in result.inputs}) > 1
    lines = (f"{printable(Path(each['source']).name)}: " * several + describe_setting(each) for each in result.settings)
    return list(dict.fromkeys(lines))


def describe(result: FitFields) -> str:
    sources = ", ".join(dict.fromkeys(each["source"] for each in result.inputs))
    parts = ["\n".join([printable(f"Fit of the {result.model} model to {sources}"), *setting_lines(result)])]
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

    notes = [
        f"{study['count']} synthetic toys: {study['converged']:.1%} converged. The 68% interval covers "
        + ", ".join(f"{name} in {share:.1%}" for name, share in study["coverage"].items())
        for study in result.toy_studies
    ]
    notes += [f"Warning: {message}" for message in result.flags.values()]
    notes += [f"Note: {note}" for note in dict.fromkeys(each["note"] for each in result.inputs if each.get("note"))]
    if any(species(name).charge < 0 for each in result.inputs for name in np.atleast_1d(each["particle"]).tolist()):
        notes.append(
            "Note: incoherent scattering, which a fit leaves out, can shrink a negative particle's angle by a fifth "
            "at weak bending. Compare with `vrjax track`."
        )
    return "\n\n".join(parts + [textwrap.fill(printable(note), 100) for note in notes])
