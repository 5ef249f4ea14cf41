"""The planar data files of Geant4's channeling model.

Six lines give the atoms per cm³, the thermal amplitude and the period d in cm, the number of intervals N, the depth and
the least potential in eV. Each interval i then has four lines `a b c e`, of which the first is the cubic
dV/dx = a + bt + ct² + et³ in eV/cm, with t = x − (i + 1) d/N.
"""

import numpy as np

from vrjax.errors import InputError
from vrjax.io.tables.table import BLANKS, Table

_HEADER = 6
_LINES_PER_INTERVAL = 4
_CM = 1e-2
Lines = list[tuple[int, list[str]]]  # each with its number and its cells


def is_geant4(lines: Lines) -> bool:
    return [len(cells) for _, cells in lines[: _HEADER + 1]] == [1] * _HEADER + [4]


def geant4_potential(lines: Lines, source: str) -> tuple[np.ndarray, float]:
    """The energies in eV over one period, and the period in metres."""
    number = Table(source, BLANKS, [], [], [], ".").number
    _, _, period, intervals, depth, _ = (number(cells[0], line, "the header") for line, cells in lines[:_HEADER])
    body = lines[_HEADER:]
    if len(body) != _LINES_PER_INTERVAL * intervals or any(len(cells) != 4 for _, cells in body):
        raise InputError(
            f"{source}: has not four whole lines for each of its {intervals:g} intervals. Is it truncated?"
        )
    cubics = [[number(cell, line, "a coefficient") for cell in cells] for line, cells in body[::_LINES_PER_INTERVAL]]
    powers = np.arange(1, 5)
    rises = np.array(cubics) @ (-((-period / intervals) ** powers) / powers)  # ∫ from t = −d/N to 0
    energies = np.append(0, np.cumsum(rises - rises.mean())[:-1])
    if abs(np.ptp(energies) - depth) > 0.02 * depth:
        raise InputError(
            f"{source}: its field gives a depth of {np.ptp(energies):.4g} eV, and its header {depth:.4g} eV"
        )
    return energies - energies.min(), period * _CM
