"""What a column's header says: which quantity, which of its errors, and in what unit."""

import functools
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from vrjax.errors import InputError
from vrjax.text.quantities import NUMBER, parse, split_share, unit_size

_ERROR_WORDS = {
    **dict.fromkeys(("stat", "stats", "statistical", "staterr", "errstat"), "stat"),
    **dict.fromkeys(("sys", "syst", "systematic", "systematics", "syserr", "systerr", "errsys"), "sys"),
    **dict.fromkeys(("err", "error", "errors", "unc", "uncertainty", "uncertainties", "±", "relerr"), "error"),
}
_RELATIVE_WORDS = ("rel", "relative", "relerr", "frac", "fraction", "fractional")
_TOTAL_WORDS = ("total", "tot", "combined")
_FILLER_WORDS = ("of", "on", "the", "abs", "absolute")
_ERROR_PREFIXES = ("delta", "d", "e", "u")  # as in dR beside R
_SIDES = {"+": "+", "plus": "+", "up": "+", "upper": "+", "-": "-", "minus": "-", "down": "-", "lower": "-"}
_DIMENSIONS = ("angle", "length", "curvature", "momentum", "energy")
SKIPPED = "-"  # the name and the quantity of a column that the user left out
FRACTION = "fraction"  # the unit of a relative error


def unit_in(text: str) -> str:
    return re.sub(rf"^\s*{NUMBER}\s*", "", text)


class Quantity(NamedTuple):
    dimension: str  # one of `quantities`, or "text"
    aliases: str  # separated by blanks; compared without case, blanks or punctuation
    tidy: Callable[[str], str] = str  # of text: its standard spelling, or an InputError

    def read(self, text: str) -> Any:
        if self.dimension == "text":
            return self.tidy(text)
        unit = unit_in(text)
        return parse(text.removesuffix(unit) + split_share(unit)[0], self.dimension, repr(text))

    def understands(self, text: str) -> bool:
        try:
            self.read(text)
        except InputError:
            return False
        return True

    def same(self, first: str, second: str) -> bool:
        return first == second or (
            self.understands(first) and self.understands(second) and self.read(first) == self.read(second)
        )


Vocabulary = Mapping[str, Quantity]
Names = str | Sequence[str] | Mapping[str, str]


class Column(NamedTuple):
    header: str
    quantity: str | None
    role: str  # "value", "stat", "sys", "total" or "error", or "low" or "high" for the end of a value's bin
    side: str  # "+" or "-" for half of an asymmetric error
    unit: str

    def size(self, vocabulary: Vocabulary, source: str) -> float:
        """The size of the column's unit."""
        dimension = vocabulary[self.quantity or ""].dimension
        size = unit_size(split_share(self.unit)[0] if dimension == "momentum" else self.unit, dimension)
        if size is None:
            example = {"angle": "urad", "length": "m", "curvature": "1/m", "momentum": "GeV/c"}.get(dimension, "eV")
            problem = f"{self.unit!r} is not a unit of {dimension}" if self.unit else "it has no unit"
            raise InputError(
                f"{source}: column {self.header!r}: {problem}. Write it like '{self.quantity} [{example}]'"
            )
        return size


def is_unit(text: str) -> bool:
    return bool(dimensions_of(text.strip("[]() ")))


@functools.lru_cache(maxsize=4096)
def dimensions_of(unit: str) -> tuple[str, ...]:
    return tuple(each for each in _DIMENSIONS if unit_size(split_share(unit)[0], each) is not None)


def split_unit(header: str) -> tuple[str, str]:
    bracketed = list(re.finditer(r"\[([^\]]*)\]|\(([^)]*)\)", header))
    for match in reversed(bracketed):
        unit = match[1] if match[1] is not None else match[2]
        if match[1] is not None or is_unit(unit) or unit == "%" or "rad" in unit.lower():
            return header[: match.start()] + " " + header[match.end() :], unit.strip()
    for match in re.finditer(r"\s+in\s+|\s*[/,]\s*|[_\s]+", header):
        name = header[: match.start()]
        unit = header[match.end() :]
        if name and is_unit(unit) and unit.lower() not in ("a", "ang"):
            return name, unit
    if percent := re.fullmatch(r"(.+?)[\s_,/]*(?:%|(?<=[\s_])(?:percent|pct))", header, re.I):
        return percent[1], "%"
    return header, ""


def with_unit(header: str, unit: str) -> str:
    """A header joined to the unit below it. If it states another, the two together are no unit and are refused."""
    name, own = split_unit(header)
    agree = all(unit_size(own, dimension) == unit_size(unit, dimension) for dimension in _DIMENSIONS)
    return f"{name.strip()} [{unit if agree or not own else f'{own} and {unit}'}]"


def _words(name: str) -> list[str]:
    name = re.sub(r"\+/?-|\\pm", "±", name).replace("θ", "theta").replace("σ", "sigma").replace("δ", "delta")
    name = re.sub(
        r"[\\#](mathrm|textrm|textbf|text|rm|it|langle|rangle|left|right|var)|\^\{?-1\}?|⁻¹",
        lambda m: "" if m[1] else "inv",
        name,
    )
    name = re.sub(r"\b(syst?|stat|err|error|unc)(?=\d)", r"\1 ", name.replace("_", " "))
    return [word.strip() for word in re.findall(r"[^\W_]+|±|[+-]\s*$", name)]


class _Header(NamedTuple):
    """A header taken apart."""

    subject: str  # its words, but for those that describe an error
    role: str
    side: str
    unit: str


def _take_apart(header: str) -> _Header:
    name, unit = split_unit(unicodedata.normalize("NFKC", header).replace("−", "-").strip())
    words = _words(name.casefold())
    kinds = {_ERROR_WORDS[word] for word in words if word in _ERROR_WORDS}
    side = _SIDES.get(words[-1], "") if len(words) > 1 else ""
    if not kinds and words[-1:] not in (["+"], ["-"]):
        return _Header("".join(words), "value", "", unit)
    if unit.casefold() in _RELATIVE_WORDS or (unit != "%" and set(words) & set(_RELATIVE_WORDS)):
        unit = FRACTION
    parts = kinds - {"error"}
    role = parts.pop() if len(parts) == 1 else "total" if parts or set(words) & set(_TOTAL_WORDS) else "error"
    about_the_error = (*_ERROR_WORDS, *_RELATIVE_WORDS, *_TOTAL_WORDS, *_FILLER_WORDS, *_SIDES)
    subject = [word for word in words if word not in about_the_error]
    # "sys, radius" names a source of error, where "radius sys" and "error of radius" name the quantity.
    if role == "sys" and side and words[0] in _ERROR_WORDS and "of" not in words:
        subject = ["source", *subject]
    return _Header("".join(subject), role, side, unit)


def classify(headers: list[str], vocabulary: Vocabulary) -> list[Column]:
    """An error that names no quantity is that of the nearest value on its left that fits its unit, or the only one."""
    known = {alias: name for name, quantity in vocabulary.items() for alias in quantity.aliases.split()}
    parts = [_take_apart(header) for header in headers]
    values = {part.subject: known.get(part.subject) for part in parts if part.role == "value"}
    columns: list[Column] = []
    for header, part in zip(headers, parts, strict=True):
        if header == SKIPPED:
            columns.append(Column(header, SKIPPED, "value", "", ""))
        elif part.role == "value":
            columns.append(_value_column(header, part, known, values, vocabulary))
        else:
            named = (
                known.get(part.subject)
                if part.subject and (part.subject in known or part.subject in values)
                else _owner(columns, part, vocabulary)
            )
            # An error with a label of its own, such as "alignment", is one more systematic error.
            is_labelled = part.role == "error" and part.subject and part.subject not in known
            columns.append(Column(header, named, "sys" if is_labelled else part.role, part.side, part.unit))
    for index, (column, part) in enumerate(zip(columns, parts, strict=True)):
        if column.role != "value" and not part.subject and is_unit(part.unit):
            alike = [c for c in columns if c.role == "value" and dimensions_of(c.unit) == dimensions_of(part.unit)]
            if column.quantity is None and len(alike) == 1:
                columns[index] = column._replace(quantity=alike[0].quantity)
    units = {column.quantity: column.unit for column in columns if column.role == "value"}
    return [c if c.unit or c.role == "value" else c._replace(unit=units.get(c.quantity, "")) for c in columns]


def _fits(unit: str, quantity: str | None, vocabulary: Vocabulary) -> bool:
    return not is_unit(unit) or (quantity in vocabulary and vocabulary[quantity or ""].dimension in dimensions_of(unit))


def _value_column(
    header: str, part: _Header, known: dict[str, str], values: dict[str, str | None], vocabulary: Vocabulary
) -> Column:
    subject = part.subject
    quantity = known.get(part.subject)
    if quantity is None:
        for role in ("low", "high"):
            if subject.endswith(role) and values.get(subject.removesuffix(role)):
                return Column(header, values[subject.removesuffix(role)], role, "", part.unit)
        for prefix in _ERROR_PREFIXES:
            if subject.startswith(prefix) and (owner := known.get(subject.removeprefix(prefix))) in set(
                values.values()
            ) - {None}:
                return Column(header, owner, "error", "", part.unit)
    # A width in mm is the crystal's, not the peak's, and a goniometer's orientation is no plane.
    if subject in ("width", "orientation", "x", "y", "t", "e", "n") and not _fits(part.unit, quantity, vocabulary):
        quantity = None
    return Column(header, quantity, "value", "", part.unit)


def _owner(earlier: list[Column], error: _Header, vocabulary: Vocabulary) -> str | None:
    for column in reversed(earlier):
        is_text = column.quantity in vocabulary and vocabulary[column.quantity or ""].dimension == "text"
        if column.role != "value" or is_text:
            continue
        if column.quantity in vocabulary:
            if _fits(error.unit, column.quantity, vocabulary):
                return column.quantity
        elif not is_unit(error.unit) or dimensions_of(error.unit) == dimensions_of(column.unit):
            return column.quantity
    return None


def rename(headers: list[str], names: Names, vocabulary: Vocabulary, source: str) -> list[str]:
    """The headers as `--columns` gives them: one name for each, or NAME=HEADER for some. A unit in the file stays."""
    if isinstance(names, Mapping):
        names = [f"{name}={header}" for name, header in names.items()]
    names = [each.strip() for each in (names.split(",") if isinstance(names, str) else names)]
    if all("=" in each for each in names):
        pairs = [each.split("=", 1) for each in names]
        names = [""] * len(headers)
        for name, wanted in pairs:
            at = [
                i
                for i, each in enumerate(headers)
                if wanted.strip().casefold() in (each.casefold(), split_unit(each)[0].strip().casefold())
            ]
            if len(at) != 1:
                raise InputError(f"{source}: --columns needs one column {wanted!r}. It has: {', '.join(headers)}")
            names[at[0]] = name.strip()
    if len(names) != len(headers):
        raise InputError(
            f"{source}: has {len(headers)} columns, and --columns names {len(names)}. Write - for one to skip"
        )
    renamed = [
        with_unit(name, unit) if name not in ("", SKIPPED) and (unit := split_unit(header)[1]) else name or header
        for name, header in zip(names, headers, strict=True)
    ]
    for name, column in zip(names, classify(renamed, vocabulary), strict=True):
        if name and column.quantity is None:
            raise InputError(
                f"{source}: --columns: {name!r} is not a name that is read here. Use: {', '.join(vocabulary)}, error, -"
            )
    return renamed
