"""Potentials from ECHARM tables and from two-column text."""

import numpy as np

from vrjax.errors import InputError
from vrjax.io.files import PathLike, decode, read_bounded
from vrjax.io.headers import Quantity
from vrjax.io.tables import BLANKS, Table, parse_table, split_line
from vrjax.units import angstrom

_VOCABULARY = {
    "position": Quantity("length", "x r position distance coordinate"),
    "energy": Quantity("energy", "v u vx ux vr ur potential energy potentialenergy"),
}
# No crystal has a period outside this range, so the unit of a bare column can be only one of these.
_PERIODS = (0.4 * angstrom, 20 * angstrom)
_BARE_UNITS = (1.0, angstrom)


def read_potential_table(path: PathLike) -> tuple[np.ndarray, float]:
    """The energies in eV over one period, and the period in metres."""
    text = decode(read_bounded(path), path)
    lines = [split_line(line, BLANKS) for line in text.splitlines() if line.strip()]
    if [len(cells) for cells in lines[:3]] == [3, 3, 1] and all(cell.isdigit() for cell in lines[0]):
        return _echarm(lines, str(path))
    return _two_columns(parse_table(text, str(path), _VOCABULARY))


def _echarm(lines: list[list[str]], source: str) -> tuple[np.ndarray, float]:
    counts = [int(cell) for cell in lines[0]]
    if counts[1:] != [1, 1]:
        raise InputError(f"{source}: holds an axial potential on {counts} points. A planar one has N 1 1")
    numbers = Table(source, BLANKS, [], [], [], "," if "," in lines[1][0] else ".")
    values = [numbers.number(" ".join(cells), line, "the energy") for line, cells in enumerate(lines[2:], 3)]
    if len(values) != counts[0]:
        raise InputError(f"{source}: has {len(values)} values where its header says {counts[0]}. Is it truncated?")
    return np.array(values), numbers.number(lines[1][0], 2, "the period")


def _two_columns(table: Table) -> tuple[np.ndarray, float]:
    source = table.source
    if len(table.rows) < 3 or any(len([cell for cell in row.cells if cell]) != 2 for row in table.rows):
        raise InputError(f"{source}: must be an ECHARM table, or two columns of position and energy")
    data = np.array([[table.number(cell, row.line, "the value") for cell in row.cells if cell] for row in table.rows])
    columns = [column for column in table.columns if column.header]
    if columns and (columns[0].quantity == "energy" or columns[-1].quantity == "position"):
        data, columns = data[:, ::-1], columns[::-1]
    positions, energies = data[np.argsort(data[:, 0])].T
    step = np.ptp(positions) / (len(positions) - 1)
    if not step > 0 or np.abs(positions - positions[0] - step * np.arange(len(positions))).max() > 0.2 * step:
        raise InputError(f"{source}: the positions must be evenly spaced")

    if columns and columns[-1].unit:
        energies = energies * columns[-1]._replace(quantity="energy").size(_VOCABULARY, source)
    if columns and columns[0].unit:
        step *= columns[0]._replace(quantity="position").size(_VOCABULARY, source)
    else:
        units = [unit for unit in _BARE_UNITS if _PERIODS[0] < step * unit * len(positions) < _PERIODS[1]]
        if not units:
            raise InputError(f"{source}: the positions have no unit. Add a header such as 'x [nm]  V [eV]'")
        step *= units[0]
    if _repeats_first_point(energies):
        energies = energies[:-1]
    return energies, step * len(energies)


def _repeats_first_point(energies: np.ndarray) -> bool:
    """Equal ends are one point twice, unless the table is symmetric about a point half a step outside it."""
    if abs(energies[0] - energies[-1]) > 1e-6 * np.ptp(energies):
        return False
    # About a smooth extremum the first two steps are as 1:3 from a point on it, and 1:2 from half a step off.
    first, second = energies[1] - energies[0], energies[2] - energies[1]
    mirrored = abs(energies[1] - energies[-2]) <= 1e-6 * np.ptp(energies)
    return not (mirrored and abs(first) > 1e-5 * np.ptp(energies) and 1.6 < second / first < 2.3)
