"""HEPData's YAML as the blocks of its CSV export."""

import csv
import io
import re
from typing import Any

from vrjax.errors import InputError
from vrjax.io.tables.table import MOST_ROWS

_LARGEST = 2_000_000  # characters, which PyYAML reads in seconds


def is_hepdata_yaml(text: str) -> bool:
    return bool(re.search(r"""^[{\s"']*dependent_variables["']?\s*:""", text, re.M))


def yaml_to_text(text: str, source: str) -> str:
    import yaml

    if len(text) > _LARGEST:
        raise InputError(f"{source}: too large. The limit for YAML is {_LARGEST // 10**6} MB")
    output = io.StringIO()
    try:
        for document in yaml.load_all(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
            for variable in (document or {}).get("dependent_variables", []):
                csv.writer(output).writerows(_block(document.get("independent_variables", []), variable))
                if output.tell() > 5 * _LARGEST:
                    raise InputError(f"{source}: too many rows. The limit is {MOST_ROWS:,}")
    except InputError:
        raise
    except (yaml.YAMLError, KeyError, TypeError, ValueError, AttributeError, RecursionError, csv.Error) as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{source}: is not a whole HEPData table in YAML ({reason})") from None
    return output.getvalue()


def _scalar(value: Any) -> str:
    if isinstance(value, list | dict):
        raise TypeError("a list stands where a value belongs")
    return " ".join(str(value).split())


def _title(header: dict[str, Any]) -> str:
    return _scalar(header["name"]) + (f" [{_scalar(header['units'])}]" if header.get("units") else "")


def _block(independent: list[Any], variable: dict[str, Any]) -> list[list[str]]:
    rows = []
    for *places, value in zip(*(each["values"] for each in (*independent, variable)), strict=True):
        row = {}
        for each, place in zip(independent, places, strict=True):
            title = _title(each["header"])
            row[title] = _scalar(
                place["value"] if "value" in place else (float(place["low"]) + float(place["high"])) / 2
            )
        row[_title(variable["header"])] = _scalar(value["value"])
        for error in value.get("errors", []):
            label = _scalar(error.get("label", "error"))
            while f"{label} +" in row:
                label += " again"
            sides = error.get("asymerror") or dict.fromkeys(("plus", "minus"), error["symerror"])
            row[f"{label} +"] = _scalar(sides["plus"])
            row[f"{label} -"] = _scalar(sides["minus"])
        rows.append(row)
    headers = list(dict.fromkeys(name for row in rows for name in row))
    qualifiers = [[f"#: {_title(each)}", _scalar(each["value"])] for each in variable.get("qualifiers", [])]
    return [["#: name: table"], *qualifiers, headers, *([row.get(name, "") for name in headers] for row in rows), []]
