"""The planar data files of Geant4's channeling model.

For n elements, n lines give their atoms per cm³, and n more their thermal amplitudes in cm. Four lines then give the
period d in cm, the number of intervals N, the depth and the least potential in eV. Each interval i has 3 + n lines
`a b c e`, of which the first is the cubic dV/dx = a + bt + ct² + et³ in eV/cm, with t = x − (i + 1) d/N.
"""

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.tables.table import BLANKS, Table

_MOST_ELEMENTS = 20
_CM = 1e-2
Lines = list[tuple[int, list[str]]]  # each with its number and its cells


def _elements(lines: Lines) -> int:
    """By the header's length. Zero if the file does not start as Geant4's do."""
    widths = [len(cells) for _, cells in lines[: 2 * _MOST_ELEMENTS + 5]]
    return next((n for n in range(1, _MOST_ELEMENTS + 1) if widths[: 2 * n + 5] == [1] * (2 * n + 4) + [4]), 0)


def is_geant4(lines: Lines) -> bool:
    return _elements(lines) > 0


def geant4_potential(lines: Lines, source: str) -> tuple[np.ndarray, float]:
    """The energies in eV over one period, and the period in metres."""
    number = Table(source, BLANKS, [], [], [], ".").number
    elements = _elements(lines)
    header, body = lines[2 * elements : 2 * elements + 4], lines[2 * elements + 4 :]
    period, intervals, depth, _ = (number(cells[0], line, "the header") for line, cells in header)
    per_interval = 3 + elements
    if len(body) != per_interval * intervals or any(len(cells) != 4 for _, cells in body):
        raise InputError(
            f"{source}: has not {per_interval} whole lines for each of its {intervals:g} intervals. Is it truncated?"
        )
    if elements > 1:
        warn_of_data(f"{source}: is for a compound of {elements} elements. Scattering is that of --material alone")
    cubics = [[number(cell, line, "a coefficient") for cell in cells] for line, cells in body[::per_interval]]
    powers = np.arange(1, 5)
    rises = np.array(cubics) @ (-((-period / intervals) ** powers) / powers)  # ∫ from t = −d/N to 0
    energies = np.append(0, np.cumsum(rises - rises.mean())[:-1])
    if abs(np.ptp(energies) - depth) > 0.02 * depth:
        raise InputError(
            f"{source}: its field gives a depth of {np.ptp(energies):.4g} eV, and its header {depth:.4g} eV"
        )
    return energies - energies.min(), period * _CM
