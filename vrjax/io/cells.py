"""The cells of a measurement table as values with errors, in base units."""

import re
import warnings
from typing import Any

import numpy as np

from vrjax.errors import DataWarning, InputError
from vrjax.io.headers import Vocabulary, classify
from vrjax.io.records import check_format
from vrjax.io.tables import PLUS_MINUS, Row, Table, is_comment, is_numeric, split_cell, split_line
from vrjax.matter.materials import material_symbol, plane_name
from vrjax.matter.particles import species
from vrjax.text.quantities import parse

_BLANK = ("", "-", "--", "—", "n/a", "na", "nan", "none", "null", "#n/a")
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=4)


class Cells:
    """A table's columns as arrays in base units, with NaN for what is absent."""

    def __init__(self, table: Table, vocabulary: Vocabulary) -> None:
        self.table, self.source, self.vocabulary = table, table.source, vocabulary
        if not table.columns:
            raise InputError(
                f"{self.source}: no header names the columns. "
                "It needs 'radius [m]', 'angle [urad]' and 'angle_stat [urad]'"
            )
        self.rows = [row for row in table.rows if self._is_data(row)]
        if not self.rows:
            raise InputError(f"{self.source}: has a header but no rows")
        for version in set(self.text("format")) - {""}:
            check_format(version, self.source)

    def _is_data(self, row: Row) -> bool:
        columns, filled = self.table.columns, [cell for cell in row.cells if cell]
        if not any(is_numeric(cell) for cell in row.cells) and len(filled) <= max(1, len(columns) // 2):
            warn(f"{self.source}, line {row.line}: passed over, as it holds no numbers")
            return False
        if filled[0].lower().rstrip(":") in _SUMMARIES:
            warn(f"{self.source}, line {row.line}: passed over, as it sums up the other rows")
            return False
        if row.cells == [column.header for column in columns]:
            return False
        used = max(i for i, column in enumerate(columns) if column.header)
        if len(row.cells) <= used or any(row.cells[len(columns) :]):
            raise InputError(
                f"{self.source}, line {row.line}: has {len(row.cells)} cells where the header has {len(columns)}"
            )
        return True

    def text(self, quantity: str) -> list[str]:
        index = self.table.only(quantity)
        return [""] * len(self.rows) if index is None else [row.cells[index] for row in self.rows]

    def _number(self, text: str, row: Row, index: int, of: float = np.nan) -> float:
        """One number in base units. An error may be a percentage `of` its value."""
        column = self.table.columns[index]
        if text.lower() in _BLANK:
            return np.nan
        if (text.endswith("%") or column.unit == "%") and not np.isnan(of):
            return self.table.number(text.rstrip("% "), row.line, column.header) * abs(of) / 100
        text, unit = split_cell(text)
        size = column._replace(unit=unit or column.unit).size(self.vocabulary, self.source)
        return self.table.number(text, row.line, column.header) * size

    def with_errors(self, quantity: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values, statistical errors and systematic errors. Errors of one kind add in quadrature."""
        index = self.table.only(quantity)
        if index is None:
            return np.full(len(self.rows), np.nan), np.full(len(self.rows), np.nan), np.zeros(len(self.rows))
        # A plain "error" beside a statistical one is the total, which would count twice.
        stat_columns = self.table.find(quantity, "stat") or self.table.find(quantity, "error")
        sys_columns = self.table.find(quantity, "sys")
        if self.table.find(quantity, "stat") and self.table.find(quantity, "error"):
            if sys_columns:
                warn(f"{self.source}: the {quantity}'s total error is ignored in favour of its parts")
            else:
                raise InputError(
                    f"{self.source}: the {quantity} has a 'stat' and a plain error. Label the second 'sys', or drop one"
                )
        result = []
        for row in self.rows:
            # A unit at the end of "13.9 ± 0.2 µrad" is that of both numbers.
            unit, parts = split_cell(row.cells[index])[1], re.split(PLUS_MINUS, row.cells[index])
            text, *attached = (f"{part} {unit}".strip() if part[-1:].isdigit() else part for part in parts)
            value = self._number(text, row, index)
            inline = [self._number(error, row, index, value) for error in attached]
            stat, sys = (
                inline[:1] + self._errors(row, stat_columns, value),
                inline[1:] + self._errors(row, sys_columns, value),
            )
            if min(stat + sys, default=0) < 0 or (quantity == "angle" and 0 in stat):
                raise InputError(f"{self.source}, line {row.line}: the {quantity}'s error must be greater than zero")
            result.append((value, np.hypot.reduce(stat) if stat else np.nan, np.hypot.reduce([0.0, *sys])))
        values, stats, systematics = np.transpose(result)
        return values, stats, systematics

    def _errors(self, row: Row, indices: list[int], value: float) -> list[float]:
        sides: dict[str, list[float]] = {"": [], "+": [], "-": []}
        for index in indices:
            error = self._number(re.sub(f"^{PLUS_MINUS}", "", row.cells[index]), row, index, value)
            if not np.isnan(error):
                sides[self.table.columns[index].side].append(error)
        if len(sides["+"]) != len(sides["-"]):
            raise InputError(f"{self.source}, line {row.line}: an asymmetric error lacks one of its sides")
        pairs = np.abs([sides["+"], sides["-"]])
        if not np.allclose(pairs[0], pairs[1], atol=0):
            warn(f"{self.source}: asymmetric errors are replaced by the mean of their two sides")
        return sides[""] + pairs.mean(0).tolist()

    def require(self, good: np.ndarray, problem: str) -> None:
        if not good.all():
            raise InputError(f"{self.source}, line {self.rows[int(np.argmin(good))].line}: {problem}")

    def required_with_errors(self, quantity: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.table.only(quantity) is None:
            raise InputError(f"{self.source}: the column '{quantity} [urad]' is missing")
        values, stat, sys = self.with_errors(quantity)
        self.require(~np.isnan(values), f"the {quantity} is empty")
        if np.isnan(stat).all() and not sys.any():
            raise InputError(f"{self.source}: the {quantity}'s error is missing. Add a column '{quantity}_stat [urad]'")
        self.require(~np.isnan(stat) | (np.isnan(stat).all() & (sys > 0)), f"the {quantity}'s error is empty")
        return values, np.nan_to_num(stat), sys

    def _qualifier(self, quantity: str) -> float:
        """A value from a HEPData line such as "#: PLAB [GEV],400"."""
        for line in filter(is_comment, self.table.preamble):
            name, *rest = split_line(re.sub(r'^("?)#: *', r"\1", line), self.table.separator)
            column, values = classify([name], self.vocabulary)[0], [cell for cell in rest if cell]
            if column.quantity == quantity and len(values) == 1:
                return parse(
                    f"{values[0]} {column.unit}", self.vocabulary[quantity].dimension, f"{self.source}: {name}"
                )
        return np.nan

    def setting(self, quantity: str, given: float | None) -> np.ndarray:
        values = self.with_errors(quantity)[0]
        self.require(~(values <= 0), f"the {quantity} must be greater than zero")
        values = np.where(np.isnan(values), self._qualifier(quantity), values)
        if given is None:
            return values
        self.require(
            ~(abs(values / given - 1) > 1e-6), f"the table's {quantity} differs from the one given as an option"
        )
        return np.where(np.isnan(values), given, values)

    def words(self, quantity: str, given: str | None, default: str) -> list[str]:
        tidy: Any = {"particle": lambda name: species(name).name, "material": material_symbol, "plane": plane_name}[
            quantity
        ]
        texts, words = self.text(quantity), []
        for row, text in zip(self.rows, texts, strict=True):
            try:
                if not text and any(texts) and given is None:
                    raise InputError(f"the {quantity} is empty")
                words.append(tidy(text or given or default))
                if given is not None and words[-1] != tidy(given):
                    raise InputError(f"the table's {quantity} differs from the one given as an option")
            except InputError as error:
                raise InputError(f"{self.source}, line {row.line}: {error}") from None
        return words
