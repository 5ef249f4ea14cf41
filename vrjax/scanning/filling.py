"""Computing a store's blocks, in pieces that fit a device's memory."""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from vrjax.core.devices import Tile, local_devices, memory_for_a_batch, on_cpu, on_every_core, spread
from vrjax.crystal import Crystal
from vrjax.scanning.grid import Axis, Blocks
from vrjax.scanning.hosts import Team
from vrjax.scanning.observables import Observable
from vrjax.scanning.store import MemoryStore
from vrjax.text.progress import progress_bar

_UNIT_WEIGHT = Tile(1 << 19, 40)
_GENERAL_POTENTIAL_WEIGHT = 128
_MOST_VALUES = 1 << 22  # in a block. The host holds several blocks while it writes them
_BATCHES_AT_ONCE = 2  # on an accelerator: one is computed while the other is copied


def usual_chunk(crystal: Crystal, chosen: dict[str, Observable], gradients: int) -> int:
    """A first guess, which `blocks_that_fit` then checks."""
    weight = sum(each.weight for each in chosen.values())
    if not crystal.potential.has_closed_forms:
        weight = min(weight * _GENERAL_POTENTIAL_WEIGHT, 4096 + weight)
    exact = max(_UNIT_WEIGHT.points // max(weight, 1), 16)
    points = min(exact, _MOST_VALUES // len(chosen), *(each.tile.points for each in chosen.values() if each.tile))
    return max(points // (1 + gradients), 1)


def _axes_at(grid: dict[str, Axis], corners: list[tuple[int, ...]], block: tuple[int, ...]) -> Any:
    """The values of one block for each device."""
    values = {}
    for i, (name, axis) in enumerate(grid.items()):
        stack = [axis.take(corners[device % len(corners)][i], block[i]) for device in range(len(local_devices()))]
        values[name] = np.expand_dims(np.stack(stack), tuple(1 + j for j in range(len(grid)) if j != i))
    return spread(values)


def blocks_that_fit(grid: dict[str, Axis], points: int, lower: Callable[[Any], Any]) -> Blocks:
    """Blocks of at most `points`, and smaller until the compiled program's memory fits."""
    while True:
        blocks = Blocks.of(tuple(axis.count for axis in grid.values()), points)
        used = lower(_axes_at(grid, [(0,) * len(grid)], blocks.block)).compile().memory_analysis()
        needed = used.temp_size_in_bytes + used.output_size_in_bytes + used.argument_size_in_bytes if used else 0
        if needed <= memory_for_a_batch() or points == 1:
            return blocks
        points = max(int(0.8 * math.prod(blocks.block) * memory_for_a_batch() / needed), 1)


def _from_pieces(
    regions: list[tuple[slice, ...]], piece: tuple[int, ...], compute: Callable[[list[tuple[int, ...]]], list[Any]]
) -> list[list[np.ndarray]]:
    """The arrays of each device's region. `compute` gives those of the pieces at one corner for each."""
    shapes = [[part.stop - part.start for part in region] for region in regions]
    counts = -(-np.max(shapes, 0) // piece)
    found = [
        compute([tuple(np.add([part.start for part in region], np.multiply(place, piece))) for region in regions])
        for place in np.ndindex(*counts)
    ]

    def joined(pieces: list[np.ndarray]) -> np.ndarray:
        for axis in reversed(range(len(piece))):
            if (count := counts[axis]) > 1:
                pieces = [np.concatenate(pieces[i : i + count], 1 + axis) for i in range(0, len(pieces), count)]
        return pieces[0]

    stacks = [joined(list(pieces)) for pieces in zip(*found, strict=True)]
    return [[stack[device][tuple(map(slice, shape))] for stack in stacks] for device, shape in enumerate(shapes)]


def fill(
    store: MemoryStore, grid: dict[str, Axis], points: int, evaluate: Callable[[Any], Any], team: Team, progress: bool
) -> None:
    """A store keeps the blocks that it was made with, so one larger than `points` is computed in pieces."""
    blocks = store.blocks
    pending = store.pending()
    piece = blocks.block if math.prod(blocks.block) <= points else Blocks.of(blocks.block, points).block
    turn = contextlib.nullcontext() if on_cpu() else threading.Semaphore(_BATCHES_AT_ONCE)

    def compute(corners: list[tuple[int, ...]]) -> list[np.ndarray]:
        axes = _axes_at(grid, corners, piece)
        with turn:
            columns, thin = jax.block_until_ready(evaluate(axes))
        return jax.device_get([*columns, thin])

    def write(numbers: list[int]) -> list[tuple[int, list[int]]]:
        """One block on each device. Each comes back with its bad points and its too thin ones."""
        counted = []
        regions = [blocks.region(number) for number in numbers]
        for number, (*columns, thin) in zip(numbers, _from_pieces(regions, piece, compute), strict=True):
            store.write(number, columns)
            good = np.count_nonzero(np.logical_and.reduce([np.isfinite(each) for each in columns]))
            counted.append((number, [thin.size - int(good), int(np.count_nonzero(thin))]))
        return counted

    devices = len(local_devices())
    batches = (pending[first : first + devices] for first in range(0, len(pending), devices))
    total = len(range(team.index, len(blocks), team.count))
    with (
        progress_bar("Scanning", total, progress, total - len(pending)) as advance,
        contextlib.closing(on_every_core(write, batches)) as written,
    ):
        for number, counts in itertools.chain.from_iterable(written):
            store.count(number, counts)
            advance(1)
            team.check()
