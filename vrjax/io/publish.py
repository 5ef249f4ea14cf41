"""Tables for a paper: CSV, LaTeX and HEPData's YAML, in the field's units."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from vrjax.errors import InputError
from vrjax.io.files import PathLike, protect_inputs, write_bytes
from vrjax.text.quantities import field_unit, printable

FORMATS = ("csv", "latex", "hepdata")
_LATEX = {"µ": r"$\mu$", "Å": r"\AA{}", "\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "χ²": r"$\chi^2$"}


class Column(NamedTuple):
    """Numbers are in base units. `like` names a quantity with the same unit."""

    name: str
    values: Sequence[Any]
    like: str = ""
    errors: dict[str, Sequence[Any]] = {}  # noqa: RUF012

    def scaled(self, values: Sequence[Any]) -> list[Any]:
        size = field_unit(self.like)[1]
        return [each if each is None or isinstance(each, str) else float(f"{each / size:.7g}") for each in values]

    def title(self, name: str = "") -> str:
        unit = field_unit(self.like)[0]
        return (name or self.name) + (f" [{unit}]" if unit else "")


class Table(NamedTuple):
    name: str
    description: str
    columns: list[Column]  # the independent variable first


def table_of_values(name: str, description: str, rows: dict[str, tuple[str, dict[str, float | None]]]) -> Table:
    """For each quantity: the name whose unit it has, and its `value`, `stat`, `syst` and any further numbers."""
    keys = list(dict.fromkeys(key for _, numbers in rows.values() for key in numbers))

    def column(key: str) -> list[Any]:
        return [Column("", (), like).scaled([numbers.get(key)])[0] for like, numbers in rows.values()]

    errors: dict[str, Sequence[Any]] = {key: column(key) for key in keys if key in ("stat", "syst", "error")}
    names = Column("quantity", [Column(each, (), like).title() for each, (like, _) in rows.items()])
    others = [Column(key, column(key)) for key in keys if key not in (*errors, "value")]
    return Table(name, description, [names, Column("value", column("value"), errors=errors), *others])


def _cells(table: Table) -> list[list[Any]]:
    columns = []
    for each in table.columns:
        columns.append([each.title(), *each.scaled(each.values)])
        columns += [[each.title(name), *each.scaled(errors)] for name, errors in each.errors.items()]
    return [list(row) for row in zip(*columns, strict=True)]


def _csv(table: Table) -> str:
    def as_text(cell: Any) -> Any:
        """A spreadsheet would run a name that starts like a formula."""
        return re.sub(r"^(?=[-+=@])", "'", printable(cell)) if isinstance(cell, str) else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([as_text(cell) for cell in row] for row in _cells(table))
    return f"# {printable(table.description)}\n{text.getvalue()}"


def _escaped(text: str) -> str:
    return re.sub(r"[µÅ\\^~&%$#_{}]|χ²", lambda found: _LATEX.get(found[0], "\\" + found[0]), printable(text))


def _latex(table: Table) -> str:
    def cell(column: Column, row: int) -> str:
        value, *errors = column.scaled([column.values[row], *(each[row] for each in column.errors.values())])
        if value is None or isinstance(value, str):
            return _escaped(value or "")
        if not (largest := max(filter(None, errors), default=0)):
            return f"${value:.4g}$"
        decimals = max(1 - math.floor(math.log10(largest)), 0)
        return "$" + r" \pm ".join(f"{each:.{decimals}f}" for each in (value, *errors) if each is not None) + "$"

    titles = [_escaped(each.title()) + "".join(rf" $\pm$ {name}" for name in each.errors) for each in table.columns]
    rows = [[cell(each, row) for each in table.columns] for row in range(len(table.columns[0].values))]
    lines = [" & ".join(row) + r" \\" for row in (titles, *rows)]
    start = rf"\begin{{tabular}}{{l{'r' * (len(titles) - 1)}}}"
    body = [f"% {printable(table.description)}", start, r"\hline", lines[0], r"\hline", *lines[1:], r"\hline"]
    return "\n".join([*body, r"\end{tabular}", ""])


def _hepdata(table: Table) -> dict[str, Any]:
    def variable(column: Column) -> dict[str, Any]:
        values: list[dict[str, Any]] = [
            {"value": "-" if each is None else each} for each in column.scaled(column.values)
        ]
        for label, errors in column.errors.items():
            for entry, error in zip(values, column.scaled(errors), strict=True):
                if error:
                    entry.setdefault("errors", []).append({"symerror": error, "label": label})
        unit = field_unit(column.like)[0]
        return {"header": {"name": column.name} | ({"units": unit} if unit else {}), "values": values}

    first, *others = table.columns
    return {"independent_variables": [variable(first)], "dependent_variables": [variable(each) for each in others]}


def check_formats(formats: Iterable[str]) -> list[str]:
    chosen = [each.strip().lower() for each in ([formats] if isinstance(formats, str) else formats)]
    if unknown := [each for each in chosen if each not in FORMATS]:
        raise InputError(f"a table's format must be csv, latex or hepdata, not {unknown[0]!r}")
    return chosen


def publish(tables: list[Table], folder: PathLike, formats: Iterable[str], inputs: Iterable[PathLike]) -> list[Path]:
    """The files that were written. HEPData's go in a folder of their own, which is a whole submission."""
    import yaml

    chosen, folder = check_formats(formats), Path(folder)
    texts = {folder / f"{each.name}.csv": _csv(each) for each in tables if "csv" in chosen}
    texts |= {folder / f"{each.name}.tex": _latex(each) for each in tables if "latex" in chosen}
    if "hepdata" in chosen:
        texts |= {
            folder / "hepdata" / f"{each.name}.yaml": yaml.safe_dump(_hepdata(each), allow_unicode=True)
            for each in tables
        }
        listed = [
            {"name": each.name, "description": each.description, "keywords": [], "data_file": f"{each.name}.yaml"}
            for each in tables
        ]
        texts[folder / "hepdata" / "submission.yaml"] = yaml.safe_dump_all(
            [{"comment": tables[0].description}, *listed], allow_unicode=True
        )
    protect_inputs(texts, inputs)
    for path, text in texts.items():
        write_bytes(path, text.encode())
    return list(texts)
