"""Events into bins, a chunk at a time, so that memory does not grow with their number."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.reading import Binned, Chunk, Reading
from vrjax.measuring.channeled_peak import core_width
from vrjax.units import urad

_EVENTS_TO_SET_BINS = 2000
_BINS_EACH_SIDE = 2**24
_STRAY_BEYOND = 50_000  # bins from the middle of a histogram
_HARD_COLLISIONS = 1e-4  # of the events
_CLUSTER = 20  # entries close together, which are a peak and no strays
_MOST_ALONG_AN_AXIS = 4000  # of a map
_BINS_PER_SIGMA = 6


def _start(chunks: Iterable[Chunk], reading: Reading) -> tuple[Iterator[Chunk], Chunk, float]:
    """All the chunks again, the first few thousand events, and the width of a bin that those suggest."""
    chunks = iter(chunks)
    seen = []
    for chunk in chunks:
        seen.append(chunk)
        if sum(each["deflection"].size for each in seen) >= _EVENTS_TO_SET_BINS:
            break
    if not sum(each["deflection"].size for each in seen):
        raise InputError(
            f"{reading.source}: "
            f"{'the window is empty: no entries fall in it' if reading.window else 'holds no entries'}"
        )
    first = {name: np.concatenate([each[name] for each in seen])[: 10 * _EVENTS_TO_SET_BINS] for name in seen[0]}
    sigma = core_width(first["deflection"])
    usual = urad * math.ldexp(1.0, round(math.log2(sigma / _BINS_PER_SIGMA / urad))) if 1e-15 < sigma < 1e15 else urad
    return itertools.chain(seen, chunks), first, reading.bin_width or min(usual, reading.widest_bin)


def _report_far(count: float, total: float, reading: Reading) -> None:
    """The report lists them always. A hard collision now and then is no cause for a warning."""
    if count:
        reading.left_out["far from the rest"] = int(count)
    if count > _HARD_COLLISIONS * total:
        events = (
            "1 event lies far from the rest, and is"
            if count == 1
            else f"{int(count):,} events lie far from the rest, and are"
        )
        warn_of_data(f"{reading.source}: {events} left out")


def bin_events(chunks: Iterable[Chunk], reading: Reading, names: tuple[str, ...]) -> Binned:
    """Over the deflection, or over the incidence and the deflection."""
    chunks, first, width = _start(chunks, reading)
    lowest = np.array([np.round(np.median(first[name]) / width) - _BINS_EACH_SIDE for name in names])[:, None]
    shape = (2 * _BINS_EACH_SIDE,) * len(names)
    # Only the filled bins are kept: their numbers, and for each the entries, the weights and their squares.
    cells = np.empty(0, int)
    sums = np.empty((3, 0))
    far = 0
    for chunk in chunks:
        index = np.floor(np.array([chunk[name] for name in names]) / width - lowest)
        inside = np.all((index >= 0) & (index < shape[0]), 0)
        far += int(np.count_nonzero(~inside))
        weights = chunk.get("weight", np.ones(inside.size))[inside]
        cells, where = np.unique(
            np.append(cells, np.ravel_multi_index(tuple(index[:, inside].astype(int)), shape)), return_inverse=True
        )
        sums = np.array(
            [np.bincount(where, np.append(row, weights**power), cells.size) for power, row in enumerate(sums)]
        )
    if not cells.size:
        raise InputError(f"{reading.source}: the events lie too far apart to bin")
    index = np.array(np.unravel_index(cells, shape))
    ends = np.array([_bulk(row, sums[0], len(names) > 1) for row in index])
    inside = np.all((index >= ends[:, :1]) & (index < ends[:, 1:]), 0)
    _report_far(far + sums[0, ~inside].sum(), far + sums[0].sum(), reading)
    merged = -(-np.diff(ends) // (_MOST_ALONG_AN_AXIS if len(names) > 1 else 3 * _STRAY_BEYOND))
    sizes = -(-np.diff(ends) // merged).ravel()
    counts, variances = np.zeros((2, *sizes))
    for total, values in ((counts, sums[1]), (variances, sums[2])):
        np.add.at(total, tuple(((index - ends[:, :1]) // merged)[:, inside]), values[inside])
    starts = (lowest + ends[:, :1]).ravel()
    return Binned(
        [
            (start + step * np.arange(size + 1)) * width
            for start, step, size in zip(starts, merged.ravel(), sizes, strict=True)
        ],
        counts,
        variances,
    )


def _bulk(index: np.ndarray, entries: np.ndarray, is_map: bool) -> tuple[int, int]:
    """The bins of an axis, without lone events far out: for a map, ten times further than the middle 90%."""
    low, high = np.quantile(index, [0.05, 0.95], weights=entries, method="inverted_cdf")
    spread = high - low + 10
    margin = 10 * spread if is_map else _STRAY_BEYOND
    _, cell = np.unique(index // spread, return_inverse=True)
    is_clustered = np.bincount(cell, entries)[cell] >= max(_CLUSTER, 2e-4 * entries.sum())
    kept = index[((index > low - margin) & (index < high + margin)) | is_clustered]
    return kept.min() - 10 * (not is_map), kept.max() + 1 + 10 * (not is_map)
