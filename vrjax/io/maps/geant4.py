"""The CSV histograms of Geant4's analysis manager.

Comment lines give each axis, as "#axis fixed BINS LOW HIGH" or "#axis edges …". Then each bin has a row that starts
with its entries, its sum of weights and its sum of their squares. x runs fastest, and both overflows are included.
"""

import re

import numpy as np

from vrjax.errors import InputError
from vrjax.io.reading import Binned, Reading
from vrjax.io.tables.headers import split_unit
from vrjax.text.quantities import unit_size


def is_geant4_histogram(text: str) -> bool:
    return bool(re.match(r"\ufeff?#class tools::histo::h[12]d", text))


def geant4_bins(text: str, reading: Reading) -> Binned:
    try:
        rows = np.array([line.split(",")[1:3] for line in text.splitlines() if line[:1].isdigit()], float)
        stated = re.findall(r"^#axis (fixed|edges) (.*)", text, re.M)
        axes = [_edges(kind, np.array(numbers.split(), float), len(rows)) for kind, numbers in stated]
        with_overflows = rows.reshape(*(axis.size + 1 for axis in axes[::-1]), 2).T
        counts, variances = with_overflows[:, *(slice(1, -1) for _ in axes)]
    except ValueError:
        raise InputError(f"{reading.source}: has not one row for each bin of its axes. Is it truncated?") from None
    titles = dict(re.findall(r"^#annotation axis_([xy])\.title (.*)", text, re.M))
    sizes = [unit_size(split_unit(titles.get(name, "").strip())[1], "angle") for name in "xy"[: len(axes)]]
    reading.check_unit_is_needed(sizes)
    axes = [axis * (size or reading.unit_of_bare(axis, False)) for axis, size in zip(axes, sizes, strict=True)]
    return Binned(axes, counts, variances)


def _edges(kind: str, numbers: np.ndarray, most: int) -> np.ndarray:
    if kind == "edges":
        return numbers
    count, low, high = numbers
    return np.linspace(low, high, min(int(count), most) + 1)
