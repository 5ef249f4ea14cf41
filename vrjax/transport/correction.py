"""The resolved correction: what the resolved model changes in a result of the averaged one."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from vrjax.core.devices import on_every_core
from vrjax.core.pytree import Real
from vrjax.transport.grid import Grid

T = TypeVar("T")


def resolved_correction(
    solve: Callable[[T, Grid], Real], cases: Sequence[T], grid: Grid | None, averaged: Real
) -> np.ndarray | None:
    """For each case, its resolved result less the `averaged` one. The cases are solved side by side.

    Args:
        grid: the resolved one, or None if it is not affordable.

    Returns:
        None if there is no grid, or if it does not cover a case.
    """
    if grid is None:
        return None
    resolved = np.array(list(on_every_core(lambda case: np.asarray(solve(case, grid)), cases, at_once=len(cases))))
    found = resolved - averaged
    return found if np.isfinite(found).all() else None
