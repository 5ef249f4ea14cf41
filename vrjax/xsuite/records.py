"""Rows in Xcoll's `InteractionRecord`. Its coordinates are in the jaw's frame, mirrored for a right-hand crystal."""

from typing import Any

import numpy as np
from xcoll.interaction_record.interaction_types import interaction_names

_CODES = {name: code for code, name in interaction_names.items()}


def record_of(element: Any) -> Any:
    """None unless one has been started for it."""
    if getattr(element, "io_buffer", None) is None or not element._record_interactions & 7:
        return None
    return element._internal_record_class._XoStruct._from_buffer(element.io_buffer, element._internal_record_id.offset)


def log(
    record: Any, kind: str, side: int, shared: dict[str, Any], before: dict[str, Any], after: dict[str, Any] | None
) -> None:
    """One row for each particle, for as long as the record has room. Without `after`, those columns hold −1."""
    first = int(record._index.num_recorded)
    count = min(len(shared["at_turn"]), int(record._index.capacity) - first)
    columns = shared | {"shape_id": side, "_inter": _CODES[kind]}
    columns |= {f"{name}_before": values for name, values in before.items()}
    columns |= {f"{name}_after": after[name] if after else -1 for name in before}
    for name, values in columns.items():
        column = getattr(record, name).to_nplike()
        if column.size >= first + count:  # a record may leave columns out
            column[first : first + count] = np.broadcast_to(values, len(shared["at_turn"]))[:count]
    record._index.num_recorded = first + count
