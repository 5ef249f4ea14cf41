"""A fit as tables to publish: its values, and the numbers behind each curve."""

from typing import Any

import numpy as np

from vrjax.fitting.result_fields import FitFields
from vrjax.fitting.result_text import setting_lines
from vrjax.io.publish import Column, Table, table_of_values


def _point_tables(result: FitFields, about: str) -> list[Table]:
    groups: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for point in result.points:
        if point["kind"] not in ("constraint", "penalty"):
            groups.setdefault((point["kind"], point["name"] * (point["error"] is None)), []).append(point)
    tables = []
    for number, ((kind, name), points) in enumerate(groups.items(), 1):
        x, seen, errors, model = (
            [each[key] for each in points] for key in ("position", "observed", "error", "expected")
        )
        if kind in ("angle", "width"):
            title = "mean angle" if kind == "angle" else "width"
            columns = [Column("radius", x, "radius"), Column(title, seen, "deflection", {"error": errors})]
            tables.append(
                Table(f"{kind}s", f"The {title}s of {about}", [*columns, Column("model", model, "deflection")])
            )
            continue
        columns = [Column("deflection", x, "deflection"), Column("entries", seen), Column("model", model)]
        if kind == "map":
            edges = np.array(next(each for each in result.inputs if each.get("name") == name)["incidence_edges"])
            centres = np.repeat((edges[1:] + edges[:-1]) / 2, len(x) // (edges.size - 1))
            columns.insert(1, Column("incidence", centres.tolist(), "incidence"))
        tables.append(Table(f"{kind}_{number}", f"The {kind} {name} of {about}", columns))
    return tables


def tables_of(result: FitFields, bands: dict[str, np.ndarray] | None) -> list[Table]:
    about = f"a fit of the {result.model} model, chi2/ndof = {result.chi2:.2f}/{result.ndof}: "
    about += "; ".join(setting_lines(result))
    about += "".join(f". Warning: {message}" for message in result.flags.values())
    about += "".join(f". {note}" for note in dict.fromkeys(each["note"] for each in result.inputs if each.get("note")))
    rows = {name: (name, {"value": each.value, "error": each.error}) for name, each in result.parameters.items()}
    tables = [table_of_values("parameters", f"The parameters of {about}", rows), *_point_tables(result, about)]
    if bands:
        columns = [
            Column(
                name,
                bands[name].tolist(),
                like,
                {"error": bands[key].tolist()} if (key := f"{name}_error") in bands else {},
            )
            for name, like in (("position", "spacing"), ("energy", "depth"), ("force", "max_force"))
        ]
        tables.append(Table("potential", f"The potential and its force, from {about}", columns))
    for number, each in enumerate(result.contours, 1):
        columns = [
            Column(name, values, name)
            for name, values in zip(each["names"], zip(*each["points"], strict=True), strict=True)
        ]
        tables.append(Table(f"contour_{number}", f"The {each['level']:.0%} contour of {about}", columns))
    return tables
