"""The cells of a measurement table as values with errors, in base units."""

import functools
import itertools
import math
import re

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.measurements.blocks import Block
from vrjax.io.records import check_format
from vrjax.io.tables.headers import FRACTION, Vocabulary, unit_in
from vrjax.io.tables.table import PLUS_MINUS, Row, is_numeric, split_cell
from vrjax.text.quantities import parse, share_unit

_NOT_MEASURED = ("-", "--", "---", "—", "n/a", "na", "nan", "none", "null", "#n/a")
_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_ROUNDING = 0.1  # by which a printed total error may fall short of its parts


class Cells:
    """A block's columns as arrays in base units, with NaN for what is absent."""

    def __init__(self, block: Block, vocabulary: Vocabulary) -> None:
        self.table = block.table
        self.qualifiers = block.qualifiers
        self.source = block.table.source
        self.vocabulary = vocabulary
        if not any(column.quantity for column in self.table.columns):
            raise InputError(
                f"{self.source}: no header names the columns. It needs 'radius [m]', 'angle [urad]' and "
                "'angle_stat [urad]', in the file or in --columns"
            )
        self.table.warn_of_overflows()
        self.rows = [row for row in self.table.rows if self._is_data(row)]
        if not self.rows:
            raise InputError(f"{self.source}: has a header but no rows")
        for version in set(self.text("format")) - {""}:
            check_format(version, self.source)

    def _is_data(self, row: Row) -> bool:
        columns = self.table.columns
        filled = [cell for cell in row.cells if cell]
        if not any(is_numeric(cell) for cell in row.cells) and len(filled) <= max(1, len(columns) // 2):
            return self._pass_over(row, "it holds no numbers")
        if filled[0].lower().rstrip(":") in _SUMMARIES:
            return self._pass_over(row, "it sums up the other rows")
        if row.cells == [column.header for column in columns]:
            return False
        used = max(i for i, column in enumerate(columns) if column.header)
        if len(row.cells) <= used or any(row.cells[len(columns) :]):
            raise InputError(
                f"{self.source}, line {row.line}: has {len(row.cells)} cells where the header has {len(columns)}"
            )
        if any(row.cells[i].lower() in _NOT_MEASURED for i in self.table.find("angle")):
            return self._pass_over(row, "its angle was not measured")
        return True

    def _pass_over(self, row: Row, reason: str) -> bool:
        warn_of_data(f"{self.source}, line {row.line}: passed over, as {reason}")
        return False

    def has(self, quantity: str) -> bool:
        return bool(self.table.find(quantity)) or quantity in self.qualifiers

    def text(self, quantity: str) -> list[str]:
        index = self.table.only(quantity)
        return [""] * len(self.rows) if index is None else [row.cells[index] for row in self.rows]

    def _number(self, text: str, row: Row, index: int, of: float | None = None) -> float:
        """One number in base units. An error may be a share `of` its value."""
        column = self.table.columns[index]
        if of is not None and text.startswith("#"):
            raise InputError(f"{self.source}, line {row.line}: {column.header} holds a spreadsheet's error, {text}")
        if not text or text.lower() in _NOT_MEASURED:
            return np.nan
        if of is not None and (text.endswith("%") or column.unit in ("%", FRACTION)):
            share = 1.0 if column.unit == FRACTION and not text.endswith("%") else 0.01
            number = self.table.number_in(row, index, text.rstrip("% "), column.header) * share
            if column.unit == FRACTION and number > 1:
                raise InputError(f"{self.source}, line {row.line}: a relative error of {text} needs its % sign")
            return number * abs(of)
        text, unit = split_cell(text)
        size = (column._replace(unit=unit) if unit else column).size(self.vocabulary, self.source)
        return self.table.number_in(row, index, text, column.header) * size

    def values(self, quantity: str, errors_follow: bool = False) -> np.ndarray:
        """From the column, or else the qualifier. Errors are left unread."""
        index = self.table.only(quantity)
        values = np.full(len(self.rows), np.nan)
        if index is not None:
            parts = [self._parts(row.cells[index]) for row in self.rows]
            values = np.array([self._number(each[0], row, index) for each, row in zip(parts, self.rows, strict=True)])
            self._check_bin(quantity, values)
            if not errors_follow and max(map(len, parts)) > 1:
                warn_of_data(f"{self.source}: the error on the {quantity} is unused")
        if qualifier := self.qualifiers.get(quantity):
            try:
                stated = self.vocabulary[quantity].read(qualifier.text)
            except InputError as error:
                raise InputError(f"{self.source}: qualifier {qualifier.name}: {error}") from None
            values = self.merged(values, stated, f"the {quantity} differs from that of the qualifier {qualifier.name}")
        return values

    def merged(
        self, values: np.ndarray, other: np.ndarray | float, contradiction: str, tolerance: float = 1e-6
    ) -> np.ndarray:
        """Two statements of one quantity, which must agree where both are made."""
        self.require(~(abs(values - other) > tolerance * abs(values)), contradiction)
        return np.where(np.isnan(values), other, values)

    def _check_bin(self, quantity: str, values: np.ndarray) -> None:
        for role, sign in (("low", 1), ("high", -1)):
            for index in self.table.take(quantity, role):
                ends = np.array([self._number(row.cells[index], row, index) for row in self.rows])
                self.require(~(sign * (ends - values) > 0), f"the {quantity} lies outside its bin")

    @staticmethod
    def _parts(cell: str) -> list[str]:
        """A unit at the end of "13.9 ± 0.2 µrad" is that of both numbers."""
        unit = split_cell(cell)[1]
        return [f"{part} {unit}".strip() if part[-1:].isdigit() else part for part in re.split(PLUS_MINUS, cell)]

    def with_errors(self, quantity: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values, statistical errors and systematic errors. Errors of one kind add in quadrature."""
        values = self.values(quantity, True)
        index = self.table.only(quantity)
        if index is None:
            return values, np.full(len(self.rows), np.nan), np.zeros(len(self.rows))
        stat_at, sys_at, plain_at, total_at = (
            self.table.take(quantity, role) for role in ("stat", "sys", "error", "total")
        )
        if stat_at and plain_at and not sys_at:
            raise InputError(
                f"{self.source}: the {quantity} has a 'stat' and a plain error. Label the second 'sys' or 'total'"
            )
        # A plain error beside both of its parts is their total.
        stat_at, total_at = (stat_at, total_at + plain_at) if stat_at else (plain_at, total_at)
        result = []
        for row, value in zip(self.rows, values.tolist(), strict=True):
            inline = [self._number(error, row, index, value) for error in self._parts(row.cells[index])[1:]]
            stat = inline[:1] + self._errors(row, stat_at, value)
            sys = inline[1:] + self._errors(row, sys_at, value)
            total = self._errors(row, total_at, value)
            if min(stat + sys + total, default=0) < 0 or (quantity == "angle" and 0 in stat and not any(sys)):
                raise InputError(f"{self.source}, line {row.line}: the {quantity}'s error must be greater than zero")
            statistical = math.hypot(*stat) if stat else np.nan
            systematic = math.hypot(*sys)
            if total:
                parts = math.hypot(*stat, *sys)
                if total[0] < (1 - _ROUNDING) * parts:
                    raise InputError(f"{self.source}, line {row.line}: the {quantity}'s total error is below its parts")
                if not stat and not sys:
                    statistical = total[0]
                elif not (stat and sys) or total[0] > (1 + _ROUNDING) * parts:
                    systematic = math.sqrt(max(total[0] ** 2 - math.hypot(*stat) ** 2, systematic**2))
            result.append((statistical, systematic))
        stats, systematics = np.transpose(result)
        return values, stats, systematics

    def _errors(self, row: Row, indices: list[int], value: float) -> list[float]:
        errors: list[float] = []
        sides: dict[str, list[float]] = {"+": [], "-": []}
        for index in indices:
            error = self._number(re.sub(f"^{PLUS_MINUS}", "", row.cells[index]), row, index, value)
            side = self.table.columns[index].side
            (sides[side] if side else errors).append(abs(error) if side else error)
        for up, down in itertools.zip_longest(*sides.values(), fillvalue=math.nan):
            if math.isnan(up) != math.isnan(down):
                warn_of_data(f"{self.source}: an error lacks one of its sides, so the other stands for both")
                up = down = down if math.isnan(up) else up
            elif abs(up - down) > 1e-5 * up:
                warn_of_data(f"{self.source}: asymmetric errors are replaced by the mean of their two sides")
            errors.append((up + down) / 2)
        return [error for error in errors if not math.isnan(error)]

    def require(self, good: np.ndarray, problem: str) -> None:
        if not good.all():
            raise InputError(f"{self.source}, line {self.rows[int(np.argmin(good))].line}: {problem}")

    def required_with_errors(self, quantity: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, stat, sys = self.with_errors(quantity)
        self.require(~np.isnan(values), f"the {quantity} is empty")
        if np.isnan(stat).all() and not sys.any():
            raise InputError(f"{self.source}: the {quantity}'s error is missing. Add a column '{quantity}_stat [urad]'")
        self.require(~np.isnan(stat) | (np.isnan(stat).all() & (sys > 0)), f"the {quantity}'s error is empty")
        return values, np.nan_to_num(stat), sys

    def span(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The ends of a range of angles, from the columns NAME_low and NAME_high, or from text such as 30:130urad."""
        index = self.table.only(name)
        ends = np.full((2, len(self.rows)), np.nan)
        for row, text in enumerate(self.text(name)):
            what = f"{self.source}, line {self.rows[row].line}: the {name}"
            if text and text.count(":") != 1:
                raise InputError(f"{what}: write {text!r} as LOW:HIGH")
            if text:
                unit = "" if unit_in(text.partition(":")[2]) else self.table.columns[index or 0].unit
                ends[:, row] = [parse(each, "angle", what) for each in share_unit((text + unit).split(":"))]
        low, high = (
            self.merged(self.values(f"{name}_{side}"), end, f"the {name} is stated twice")
            for side, end in zip(("low", "high"), ends, strict=True)
        )
        return low, high

    def setting(self, quantity: str, given: float | None) -> np.ndarray:
        values = self.values(quantity)
        self.require(~(values <= 0), f"the {quantity} must be greater than zero")
        return (
            values
            if given is None
            else self.merged(values, given, f"the table's {quantity} differs from the one given as an option")
        )

    def words(self, quantity: str, given: str | None) -> list[str]:
        """From the column, the qualifier and the option, which must agree. Empty where none states it."""
        tidy = functools.cache(self.vocabulary[quantity].tidy)
        texts = self.text(quantity)
        common = [
            each for each in (self.qualifiers[quantity].text if quantity in self.qualifiers else None, given) if each
        ]
        has_column = any(texts)
        words = []
        for row, text in zip(self.rows, texts, strict=True):
            try:
                stated = {tidy(each) for each in (text, *common) if each}
                if has_column and not stated:
                    raise InputError(f"the {quantity} is empty")
                if len(stated) > 1:
                    raise InputError(
                        f"the table's {quantity} differs from the one given as an option or a qualifier: "
                        f"{' and '.join(sorted(stated))}"
                    )
            except InputError as error:
                raise InputError(f"{self.source}, line {row.line}: {error}") from None
            words.append(stated.pop() if stated else "")
        return words
