"""Computing a store's blocks, in pieces that fit a device's memory."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from vrjax.core.devices import spread
from vrjax.crystal import Crystal
from vrjax.scanning import with_scattering
from vrjax.scanning.grid import Axis, Blocks
from vrjax.scanning.hosts import Team
from vrjax.scanning.observables import Observable
from vrjax.scanning.store import MemoryStore
from vrjax.text.progress import progress_bar

_BUDGET = {"cpu": 1 << 19}  # points of unit weight on one device
_ACCELERATOR_BUDGET = 1 << 23
_GENERAL_POTENTIAL_WEIGHT = 128
_HOST_MEMORY = 1 << 28  # bytes for one block on a CPU
_MEMORY_SHARE = 0.25  # of an accelerator, since two blocks are under way at once


def usual_chunk(crystal: Crystal, chosen: dict[str, Observable], gradients: int) -> int:
    """A first guess, which `blocks_that_fit` then checks."""
    weight = sum(each.weight for each in chosen.values())
    if not crystal.potential.has_closed_forms:
        weight = min(weight * _GENERAL_POTENTIAL_WEIGHT, 4096 + weight)
    if weight >= with_scattering.HEAVIEST:
        return 1
    return max(_BUDGET.get(jax.default_backend(), _ACCELERATOR_BUDGET) // (weight * (1 + gradients)), 16)


def memory_for_a_block() -> float:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return _MEMORY_SHARE * limit if limit else _HOST_MEMORY


def _axes_at(grid: dict[str, Axis], corners: list[tuple[int, ...]], block: tuple[int, ...]) -> Any:
    """The values of one block for each device."""
    values = {}
    for i, (name, axis) in enumerate(grid.items()):
        stack = np.stack(
            [axis.take(corners[device % len(corners)][i], block[i]) for device in range(jax.local_device_count())]
        )
        values[name] = np.expand_dims(stack, tuple(1 + j for j in range(len(grid)) if j != i))
    return spread(values)


def blocks_that_fit(grid: dict[str, Axis], points: int, lower: Callable[[Any], Any]) -> Blocks:
    """Blocks of at most `points`, and smaller until the compiled program's memory fits."""
    while True:
        blocks = Blocks.of(tuple(axis.count for axis in grid.values()), points)
        used = lower(_axes_at(grid, [(0,) * len(grid)], blocks.block)).compile().memory_analysis()
        needed = used.temp_size_in_bytes + used.output_size_in_bytes + used.argument_size_in_bytes if used else 0
        if needed <= memory_for_a_block() or points == 1:
            return blocks
        points = max(int(0.8 * math.prod(blocks.block) * memory_for_a_block() / needed), 1)


def _pieces(blocks: Blocks, pending: list[int], piece: tuple[int, ...]) -> Iterator[tuple[int, tuple[int, ...]]]:
    """Each block's number, with the corner of each of its pieces."""
    for number in pending:
        ranges = (range(part.start, part.stop, size) for part, size in zip(blocks.region(number), piece, strict=True))
        yield from ((number, corner) for corner in itertools.product(*ranges))


def _computed(
    grid: dict[str, Axis], pieces: Iterator[Any], piece: tuple[int, ...], evaluate: Callable[[Any], Any], team: Team
) -> Iterator[Any]:
    """Each piece's number and corner with its arrays. The devices work on the next batch while this one is used."""
    batch: list[Any] = []
    running = None
    while True:
        team.check()
        following = list(itertools.islice(pieces, jax.local_device_count()))
        found = jax.tree.map(np.asarray, running)
        running = evaluate(_axes_at(grid, [corner for _, corner in following], piece)) if following else None
        for device, (number, corner) in enumerate(batch):
            yield number, corner, [stack[device] for stack in (*found[0], found[1])]
        if not (batch := following):
            return


def fill(
    store: MemoryStore, grid: dict[str, Axis], points: int, evaluate: Callable[[Any], Any], team: Team, progress: bool
) -> None:
    """A store keeps the blocks that it was made with, so one larger than `points` is computed in pieces."""
    blocks = store.blocks
    pending = store.pending()
    piece = blocks.block if math.prod(blocks.block) <= points else Blocks.of(blocks.block, points).block
    total = len(range(team.index, len(blocks), team.count))
    with progress_bar("Scanning", total, progress, total - len(pending)) as advance:
        for number, parts in itertools.groupby(
            _computed(grid, _pieces(blocks, pending, piece), piece, evaluate, team), lambda each: each[0]
        ):
            region = blocks.region(number)
            whole: list[Any] = []
            for _, corner, arrays in parts:
                whole = whole or [np.empty([part.stop - part.start for part in region], each.dtype) for each in arrays]
                place = tuple(
                    slice(start - part.start, min(start + size, part.stop) - part.start)
                    for start, size, part in zip(corner, piece, region, strict=True)
                )
                for target, array in zip(whole, arrays, strict=True):
                    target[place] = array[tuple(slice(part.stop - part.start) for part in place)]
            *columns, thin = whole
            good = np.count_nonzero(np.logical_and.reduce([np.isfinite(each) for each in columns]))
            store.write(number, columns, [thin.size - int(good), int(np.count_nonzero(thin))])
            advance(1)
