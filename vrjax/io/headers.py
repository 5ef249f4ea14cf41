"""What a column's header says: which quantity, which of its errors, and in what unit."""

import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

from vrjax.errors import InputError
from vrjax.text.quantities import unit_size

_ERROR_WORDS = {
    **dict.fromkeys(("stat", "stats", "statistical"), "stat"),
    **dict.fromkeys(("sys", "syst", "systematic"), "sys"),
    **dict.fromkeys(("err", "error", "errors", "unc", "uncertainty", "±"), "error"),
}
_SIDES = {"+": "+", "plus": "+", "up": "+", "-": "-", "minus": "-", "down": "-"}
_DIMENSIONS = ("angle", "length", "curvature", "momentum", "energy")


class Quantity(NamedTuple):
    dimension: str  # one of `quantities`, or "text"
    aliases: str  # separated by blanks; compared without case, blanks or punctuation


Vocabulary = Mapping[str, Quantity]


class Column(NamedTuple):
    header: str
    quantity: str | None
    role: str  # "value", "stat", "sys" or "error"
    side: str  # "+" or "-" for half of an asymmetric error
    unit: str

    def size(self, vocabulary: Vocabulary, source: str) -> float:
        """The size of the column's unit."""
        dimension = vocabulary[self.quantity or ""].dimension
        size = unit_size(self.unit, dimension)
        if size is None:
            example = {"angle": "urad", "length": "m", "curvature": "1/m", "momentum": "GeV/c"}.get(dimension, "eV")
            problem = f"{self.unit!r} is not a unit of {dimension}" if self.unit else "it has no unit"
            raise InputError(
                f"{source}: column {self.header!r}: {problem}. Write it like '{self.quantity} [{example}]'"
            )
        return size


def is_unit(text: str) -> bool:
    return any(unit_size(text.strip("[]() "), dimension) is not None for dimension in _DIMENSIONS)


def _split_unit(header: str) -> tuple[str, str]:
    bracketed = list(re.finditer(r"\[([^\]]*)\]|\(([^)]*)\)", header))
    for match in reversed(bracketed):
        unit = match[1] if match[1] is not None else match[2]
        if match[1] is not None or is_unit(unit) or unit == "%":
            return header[: match.start()] + " " + header[match.end() :], unit.strip()
    for match in re.finditer(r"\s+in\s+|\s*[/,]\s*|[_\s]+", header):
        name, unit = header[: match.start()], header[match.end() :]
        if name and is_unit(unit) and unit.lower() != "a":
            return name, unit
    return header, ""


def with_unit(header: str, unit: str) -> str:
    """A header joined to the unit below it. If it states another, the two together are no unit and are refused."""
    name, own = _split_unit(header)
    agree = all(unit_size(own, dimension) == unit_size(unit, dimension) for dimension in _DIMENSIONS)
    return f"{name.strip()} [{unit if agree or not own else f'{own} and {unit}'}]"


def _words(name: str) -> list[str]:
    name = re.sub(r"\+/?-", "±", name).replace("θ", "theta").replace("σ", "sigma").replace("δ", "delta")
    name = re.sub(r"\\(mathrm|text|rm|langle|rangle|left|right)|\^\{?-1\}?|⁻¹", lambda m: "" if m[1] else "inv", name)
    return re.findall(r"[^\W_]+|±|[+-]\s*$", name)


def classify(headers: list[str], vocabulary: Vocabulary) -> list[Column]:
    """An error that names no quantity belongs to the nearest value on its left, and shares its unit."""
    known = {alias: name for name, quantity in vocabulary.items() for alias in quantity.aliases.split()}
    columns: list[Column] = []
    owner: str | None = None
    for header in headers:
        name, unit = _split_unit(unicodedata.normalize("NFKC", header).replace("−", "-").strip())
        words = [word.strip() for word in _words(name.casefold())]
        marks = [i for i, word in enumerate(words) if word in _ERROR_WORDS]
        if not marks:
            quantity = known.get("".join(words))
            # HEPData puts a bin's LOW and HIGH between a value and its errors.
            owner = owner if words[-1:] in (["low"], ["high"]) else quantity
            columns.append(Column(header, quantity, "value", "", unit))
            continue
        side = _SIDES.get(words[-1], "")
        rest = [word for word in words[marks[0] :] if word not in _ERROR_WORDS and word not in (*_SIDES, "of", "on")]
        quantity = known.get("".join(words[: marks[0]])) if marks[0] else known.get("".join(rest), owner)
        if words[: marks[0]] in (["total"], ["tot"]):
            quantity = owner
        roles = {_ERROR_WORDS[words[i]] for i in marks} - {"error"}
        columns.append(Column(header, quantity, roles.pop() if len(roles) == 1 else "error", side, unit))
    units = {column.quantity: column.unit for column in columns if column.role == "value"}
    return [c if c.unit or c.role == "value" else c._replace(unit=units.get(c.quantity, "")) for c in columns]
