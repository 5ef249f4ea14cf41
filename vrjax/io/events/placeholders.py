"""Numbers such as −999, which a reconstruction writes for a track that it lost."""

import numpy as np

from vrjax.io.reading import POSITIONS, Chunk

_NINES = (999.0, 999.9, 999.99, 9999.0, 9999.9, 9999.99, 99999.0, 999999.0, 9999999.0)
_ANGLES = ("incidence", "exit", "deflection")
_SPIKE = 10  # times as frequent as any value near it


def _is_spike(values: np.ndarray, value: float, count: int) -> bool:
    """In a file of rounded numbers, 999 is as frequent as 998, and is then a measurement."""
    near = values[(np.abs(values - value) < 0.01 * abs(value)) & (values != value)]
    return count > _SPIKE * np.unique(near, return_counts=True)[1].max(initial=0)


def _nines(values: np.ndarray, signs: tuple[int, ...]) -> np.ndarray:
    found = np.zeros(values.size, bool)
    large = np.flatnonzero(np.abs(values) > 998)
    for nines in (sign * each for each in _NINES for sign in signs):
        equal = large[np.abs(values[large] - nines) < 1e-7 * abs(nines)]  # float32 has no 999.9
        if equal.size and _is_spike(values[large], values[equal[0]], equal.size):
            found[equal] = True
    return found


def _repeated_extremes(values: np.ndarray) -> np.ndarray:
    """The least or the greatest value, if it recurs exactly and lies further from the rest than they spread."""
    found = np.zeros(values.size, bool)
    finite = values[np.isfinite(values)]
    for extreme in (finite.min(), finite.max()) if finite.size else ():
        rest = finite[finite != extreme]
        if finite.size - rest.size >= 5 and np.unique(rest[:1000]).size > 20:
            low, high = np.quantile(rest, [0.25, 0.75])
            if np.abs(rest - extreme).min() > max(np.ptp(rest), 10 * (high - low)):
                found |= values == extreme
    return found


def _unfilled(angles: list[np.ndarray]) -> np.ndarray:
    """Rows whose angles are all zero, if there are far more of them than the file's rounding explains."""
    are_zero = np.array(angles) == 0
    zeros = are_zero.all(0)
    if zeros.sum() <= _SPIKE:
        return np.zeros_like(zeros)
    if len(angles) > 1:
        by_chance = np.count_nonzero(are_zero.any(0) & ~zeros)
    else:
        by_chance = np.unique(angles[0][~zeros], return_counts=True)[1].max(initial=zeros.all() * zeros.size)
    return zeros & (zeros.sum() > _SPIKE * (by_chance + 1))


def without_placeholders(chunk: Chunk) -> tuple[Chunk, int]:
    """The events, in the file's own units, less those with a placeholder for an angle, and the number of those.

    A placeholder for a position or a goniometer's reading becomes NaN.
    """
    lost = np.zeros(len(next(iter(chunk.values()))), bool)
    chunk = dict(chunk)
    for name, values in chunk.items():
        if name in _ANGLES:
            lost |= _nines(values, (-1, 1))
            lost |= name != "incidence" and _repeated_extremes(values)
        elif name in POSITIONS:
            chunk[name] = np.where(_nines(values, (-1, 1)) | _repeated_extremes(values), np.nan, values)
        elif name == "goniometer":  # which may well stand at +999
            chunk[name] = np.where(_nines(values, (-1,)), np.nan, values)
    lost |= _unfilled([values for name, values in chunk.items() if name in _ANGLES])
    return {name: values[~lost] for name, values in chunk.items()}, int(lost.sum())
