"""Potentials from ECHARM tables, from Geant4's files and from two-column text."""

import re
from typing import Any

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.files import PathLike
from vrjax.io.potentials.geant4 import geant4_potential, is_geant4
from vrjax.io.tables.documents import load_document, split_name
from vrjax.io.tables.headers import Names, Quantity
from vrjax.io.tables.parsing import split_lines
from vrjax.io.tables.table import BLANKS, Table, split_line
from vrjax.units import angstrom

_VOCABULARY = {
    "position": Quantity("length", "x r position distance coordinate"),
    "energy": Quantity("energy", "v u vx ux vr ur potential energy potentialenergy"),
}
# No crystal has a period outside this range, so the unit of a bare column can be only one of these.
_PERIODS = (0.4 * angstrom, 20 * angstrom)
_BARE_UNITS = (1.0, angstrom)


def read_potential_table(path: PathLike | Any, columns: Names | None = None) -> tuple[np.ndarray, float]:
    """The energies in eV over one period, and the period in metres."""
    document = load_document(*split_name(path))
    text, source = document.text, document.source
    lines = [
        (number, split_line(line, BLANKS)) for number, line in enumerate(split_lines(text, source), 1) if line.strip()
    ]
    if is_geant4(lines):
        energies, period = geant4_potential(lines, source)
    elif [len(cells) for _, cells in lines[:3]] in ([3, 3, 1], [1, 1, 1]) and all(
        re.fullmatch("[0-9]{1,9}", cell) for cell in lines[0][1]
    ):
        energies, period = _echarm(lines, source)
    else:
        energies, period = _two_columns(document.table(_VOCABULARY, columns))
    jump = abs(energies[0] - energies[-1])
    if jump > 0.1 * np.ptp(energies) and jump > 3 * np.abs(np.diff(energies)).max(initial=0):
        raise InputError(
            f"{source}: its ends differ by {jump:.3g} eV, so it is not one whole period. Is it half of one?"
        )
    return energies, period


def _echarm(lines: list[tuple[int, list[str]]], source: str) -> tuple[np.ndarray, float]:
    """The header has three counts and three periods, or in older files one of each."""
    counts = [int(cell) for cell in lines[0][1]]
    if counts[1:] not in ([1, 1], []):
        raise InputError(f"{source}: holds an axial potential on {counts} points. A planar one has N 1 1")
    numbers = Table(source, BLANKS, [], [], [], "," if "," in lines[1][1][0] else ".")
    values = [numbers.number(" ".join(cells), line, "the energy") for line, cells in lines[2:]]
    if len(values) != counts[0]:
        raise InputError(f"{source}: has {len(values)} values where its header says {counts[0]}. Is it truncated?")
    # ECHARM writes its densities and fields in the same layout. A density is given over its mean.
    if re.search(r"_(atd|eld|ef[xyz])\.\w+$", source, re.I) or (min(values) >= 0 and abs(np.mean(values) - 1) < 0.02):
        raise InputError(f"{source}: holds a density or a field. The potential is in the file that ends in _pot")
    return np.array(values), numbers.number(lines[1][1][0], lines[1][0], "the period")


def _two_columns(table: Table) -> tuple[np.ndarray, float]:
    source = table.source
    if len(table.rows) < 4 or table.width < 2:
        raise InputError(f"{source}: must be an ECHARM table, or columns of position and energy")
    named = table.only("position"), table.only("energy")
    unnamed = (
        i for i in range(table.width) if i not in named and not (table.columns[i:] and table.columns[i].quantity)
    )
    at = [next(unnamed, -1) if index is None else index for index in named]
    if -1 in at:
        raise InputError(f"{source}: needs a position and an energy. Name them with --columns")
    positions, energies = map(table.numbers, at)
    positions, energies = np.sort(positions), energies[np.argsort(positions)]
    columns = [table.columns[i] for i in at] if max(at) < len(table.columns) else []
    table.warn_of_unused()
    step = np.ptp(positions) / (len(positions) - 1)
    if not step > 0 or np.abs(positions - positions[0] - step * np.arange(len(positions))).max() > 0.2 * step:
        raise InputError(f"{source}: the positions must be evenly spaced")

    if columns and columns[-1].unit:
        energies = energies * columns[-1]._replace(quantity="energy").size(_VOCABULARY, source)
    else:
        warn_of_data(f"{source}: the energies have no unit, and are read as eV")
    if columns and columns[0].unit:
        step *= columns[0]._replace(quantity="position").size(_VOCABULARY, source)
    else:
        units = [unit for unit in _BARE_UNITS if _PERIODS[0] < step * unit * len(positions) < _PERIODS[1]]
        if not units:
            raise InputError(f"{source}: the positions have no unit. Add a header such as 'x [nm]  V [eV]'")
        step *= units[0]
        warn_of_data(f"{source}: the positions have no unit, and are read as {'m' if units[0] == 1 else 'Å'}")
    if _repeats_first_point(energies):
        energies = energies[:-1]
    return energies, step * len(energies)


def _repeats_first_point(energies: np.ndarray) -> bool:
    """Equal ends are one point twice, unless the table is symmetric about a point half a step outside it."""
    if abs(energies[0] - energies[-1]) > 1e-6 * np.ptp(energies):
        return False
    # About a smooth extremum the first two steps are as 1:3 from a point on it, and 1:2 from half a step off.
    first = energies[1] - energies[0]
    second = energies[2] - energies[1]
    mirrored = abs(energies[1] - energies[-2]) <= 1e-6 * np.ptp(energies)
    return not (mirrored and abs(first) > 1e-5 * np.ptp(energies) > 0 and 1.6 < second / first < 2.3)
