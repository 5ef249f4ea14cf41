"""Events in ROOT trees, above all UA9's."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.events.columns import event_indices, in_base_units, other_plane_hint
from vrjax.io.events.selection import require_deflection
from vrjax.io.reading import EVENT_COLUMNS, Chunk, Reading
from vrjax.io.tables.headers import SKIPPED, classify, rename
from vrjax.io.tables.table import Table

_EVENTS_AT_ONCE = 250_000
_MOST_NAMED = 30


def _leaves(tree: Any) -> dict[str, tuple[str, str | None]]:
    """By full name, each number's branch, and its field if that branch is a leaf list."""
    names = tree.keys()
    leaves: dict[str, tuple[str, str | None]] = {}
    for name in names:
        if any(other.startswith((f"{name}.", f"{name}/")) for other in names):
            continue
        fields = getattr(getattr(getattr(tree[name], "interpretation", None), "from_dtype", None), "names", None)
        leaves |= {f"{name}.{field}": (name, field) for field in fields} if fields else {name: (name, None)}
    return leaves


def _headers(names: list[str]) -> list[str]:
    """A leaf of any branch goes by its own name, unless a branch `Tracks` or a lone branch has that quantity."""
    found = {column.quantity for column in classify(names, EVENT_COLUMNS)}
    short = [re.search(r"(theta(in|out)_[xy]|d0_[xy]|singletrack(event)?|[^./]*)$", name, re.I)[0] for name in names]  # type: ignore[index]
    quantities = [column.quantity for column in classify(short, EVENT_COLUMNS)]
    return [
        leaf if quantity not in found and len(leaf) > 1 and "multihits" not in name.lower() else name
        for name, leaf, quantity in zip(names, short, quantities, strict=True)
    ]


def tree_events(tree: Any, reading: Reading) -> Iterator[Chunk]:
    leaves = _leaves(tree)
    names = list(leaves)
    headers = (
        _headers(names) if reading.columns is None else rename(names, reading.columns, EVENT_COLUMNS, reading.source)
    )
    head = Table(reading.source, "", classify(headers, EVENT_COLUMNS), [], [], ".")
    indices = event_indices(head, reading)
    require_deflection(
        indices,
        f"{reading.source}: the tree has no thetaIn_x and thetaOut_x, and no deflection, among "
        f"{', '.join(names[:_MOST_NAMED])}",
    )
    if unused := [name for i, name in enumerate(names) if i not in head.used and headers[i] != SKIPPED]:
        listed = ", ".join(unused[:_MOST_NAMED]) + (
            f" and {len(unused) - _MOST_NAMED} more" if unused[_MOST_NAMED:] else ""
        )
        torsion = " --torsion uses d0_y." if head.find("height") and not reading.uses("height") else ""
        warn_of_data(
            f"{reading.source}: unused branches {listed}. To read one, name it with --columns NAME=BRANCH.{torsion}"
            + other_plane_hint(head, reading).removeprefix(".")
        )

    def chunks() -> Iterator[Chunk]:
        wanted = {quantity: leaves[names[index]] for quantity, index in indices.items()}
        for start in range(0, tree.num_entries, _EVENTS_AT_ONCE):
            span = {"entry_start": start, "entry_stop": start + _EVENTS_AT_ONCE, "library": "np"}
            arrays = {branch: tree[branch].array(**span) for branch in {branch for branch, _ in wanted.values()}}
            chunk = {
                name: arrays[branch][field] if field else arrays[branch] for name, (branch, field) in wanted.items()
            }
            if odd := [names[indices[name]] for name, each in chunk.items() if each.ndim != 1 or each.dtype == object]:
                raise InputError(f"{reading.source}: the branch {odd[0]} does not hold one number for each event")
            reading.advance(start / tree.num_entries)
            yield {name: np.asarray(each, float) for name, each in chunk.items()}

    return in_base_units(chunks(), head, reading, True)
