"""Axes, and their grid cut into blocks of one shape."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from vrjax.core.pytree import as_real
from vrjax.errors import InputError
from vrjax.matter.kinematics import parse_momentum
from vrjax.text.quantities import dimension_of, parse, share_unit

MOST_POINTS = 10**12


@dataclass(frozen=True, eq=False)
class Axis:
    """Listed values, or a range whose values are made only when they are needed."""

    count: int
    listed: np.ndarray | None = None
    ends: tuple[float, float] = (0.0, 0.0)
    logarithmic: bool = False

    @classmethod
    def of(cls, name: str, given: Any, particle: str = "proton") -> "Axis":
        """From values in base units, or from text such as "1m:100m:50", "1m:100m:50:log" or "1m,2m,5m"."""
        what = f"the axis {name}"
        dimension = dimension_of(name)

        def read(text: str) -> float:
            return parse_momentum(text, particle, what) if name == "momentum" else parse(text, dimension, what)

        if isinstance(given, str) and ":" in given:
            start, stop, count, spacing, *extra = [*(part.strip().lower() for part in given.split(":")), "lin", ""][:6]
            if spacing not in ("lin", "linear", "log") or set(extra) - {"lin", ""} or count == "lin":
                raise InputError(f"{what}: write it as START:STOP:COUNT, START:STOP:COUNT:log, or a list with commas")
            ends = tuple(map(read, share_unit([start, stop])))
            number = parse(count, "number", what)
            if not (number >= 1 and number % 1 == 0):
                raise InputError(f"{what}: the count must be a whole number of 1 or more, not {count}")
            if spacing == "log" and min(ends) <= 0:
                raise InputError(f"{what}: a logarithmic axis needs ends greater than zero")
            return cls(int(number), None, (ends[0], ends[1]), spacing == "log")
        listed = list(map(read, share_unit(given.split(",")))) if isinstance(given, str) else given
        values = np.atleast_1d(np.asarray(as_real(what, listed), float))
        if values.ndim != 1 or not values.size:
            raise InputError(f"{what} must be a list of one or more values")
        return cls(values.size, values)

    def take(self, start: int, size: int) -> np.ndarray:
        """Values from `start` on. Past the end, the last one repeats."""
        index = np.minimum(np.arange(start, start + size), self.count - 1)
        if self.listed is not None:
            return self.listed[index]
        (first, last) = self.ends
        t = index / max(self.count - 1, 1)
        return np.where(t == 1, last, first * (last / first) ** t if self.logarithmic else first + (last - first) * t)

    def fingerprint(self) -> Any:
        if self.listed is None:
            return [*self.ends, self.count, "log" if self.logarithmic else "lin"]
        return hashlib.sha256(self.listed.astype("<f8").tobytes()).hexdigest()


@dataclass(frozen=True)
class Blocks:
    shape: tuple[int, ...]  # of the grid
    block: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], points: int) -> "Blocks":
        """Blocks of at most `points`, whole along the last axes, and as even as can be."""
        block: list[int] = []
        for count in reversed(shape):
            block.insert(0, math.ceil(count / math.ceil(count / max(points // math.prod(block), 1))))
        return cls(shape, tuple(block))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(math.ceil(n / size) for n, size in zip(self.shape, self.block, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def region(self, number: int) -> tuple[slice, ...]:
        corner = map(int, np.unravel_index(number, self.counts))
        return tuple(
            slice(i * size, min((i + 1) * size, n)) for i, size, n in zip(corner, self.block, self.shape, strict=True)
        )
