"""Which particle, momentum, material and plane a table's rows are for."""

from typing import Any

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.measurements.cells import Cells
from vrjax.io.tables.headers import Quantity, unit_in
from vrjax.io.tables.table import split_cell
from vrjax.matter.kinematics import KINDS, StatedMomentum, to_momentum
from vrjax.matter.materials import material_symbol, plane_name
from vrjax.matter.particles import species
from vrjax.set_up import USUAL, SetUp
from vrjax.text.quantities import split_share

DEFAULTS = {name: str(value) for name, value in USUAL.items()}
_AGREEMENT = 0.01  # an energy and a momentum are often rounded to the same figure
_SIGNS = {"+": 1, "positive": 1, "pos": 1, "-": -1, "negative": -1, "neg": -1}


def _charge(text: str) -> str:
    try:
        return str(_SIGNS.get(text.lower()) or int(text.lower().removesuffix("e").removesuffix(".0")))
    except ValueError:
        raise InputError(f"the charge must be a whole number or a sign, not {text!r}") from None


BEAM_COLUMNS = {
    "particle": Quantity(
        "text",
        "particle particles beam projectile beamparticle particletype particlename beamtype species beamspecies "
        "particlespecies ion primary incidentparticle",
        lambda name: species(name).name,
    ),
    "charge": Quantity("text", "charge q chargesign particlecharge beamcharge chargestate polarity", _charge),
    "material": Quantity("text", "material crystalmaterial target targetmaterial element", material_symbol),
    "plane": Quantity(
        "text",
        "plane planes orientation crystalplane crystalplanes latticeplane crystallographicplane channelingplane "
        "channellingplane bendingplane crystalorientation hkl miller millerindices millerindex",
        plane_name,
    ),
    "momentum": Quantity("momentum", "momentum p plab beammomentum pbeam pc p0 p0c particlemomentum rigidity"),
    "energy": Quantity("momentum", "energy e e0 elab ebeam etot beamenergy totalenergy particleenergy"),
    "kinetic_energy": Quantity("momentum", "kineticenergy ekin ek t tlab tkin ke kinetic beamkineticenergy"),
}


def read_setting(cells: Cells, given: SetUp) -> tuple[dict[str, Any], set[str]]:
    """A column for each of the four, and the names of those that nothing stated."""
    words = {name: cells.words(name, getattr(given, name)) for name in DEFAULTS}
    defaults = {name for name, column in words.items() if not column[0]}
    charges = cells.words("charge", None)
    if charges[0] and "particle" in defaults:
        cells.require(np.isin(charges, ["1", "-1"]), "this charge needs its particle. Add a column or --particle")
        warn_of_data(f"{cells.source}: gives a charge but no particle, so the mass is taken as the proton's")
        words["particle"] = ["proton" if each == "1" else "antiproton" for each in charges]
    words = {name: [each or DEFAULTS[name] for each in column] for name, column in words.items()}
    if charges[0]:
        own = np.array([species(each).charge for each in words["particle"]])
        cells.require(own == np.array(charges, float), "the charge is not that of the particle")
    return words | {"momentum": _momenta(cells, np.array(words["particle"]), given.momentum)}, defaults


def _shares(cells: Cells, kind: str) -> np.ndarray:
    """For each row, whether its value is per nucleon or per charge."""
    index = cells.table.only(kind)
    usual = unit_in(cells.qualifiers[kind].text) if index is None else cells.table.columns[index].unit
    return np.array([split_share(split_cell(text)[1] or usual)[1] for text in cells.text(kind)])


def _momenta(cells: Cells, particles: np.ndarray, given: Any) -> np.ndarray:
    momenta = np.full(len(particles), np.nan)
    tolerance = 1e-6
    for kind in filter(cells.has, KINDS):
        values = cells.setting(kind, None)
        shares = _shares(cells, kind)
        name = kind.replace("_", " ")
        for particle, share in set(zip(particles.tolist(), shares.tolist(), strict=True)):
            rows = (particles == particle) & (shares == share)
            values[rows] = to_momentum(values[rows], kind, share, species(particle), f"{cells.source}: the {name}")
        tolerance = tolerance if kind == "momentum" else _AGREEMENT
        momenta = cells.merged(momenta, values, f"the {name} contradicts the momentum", tolerance)
    if isinstance(given, StatedMomentum):
        each = {name: given.of(name) for name in set(particles.tolist())}
        option: Any = np.array([each[name] for name in particles.tolist()])
    else:
        option = np.nan if given is None else given
    momenta = cells.merged(momenta, option, "the table's momentum differs from the one given as an option", tolerance)
    if np.isnan(momenta).any():
        raise InputError(
            f"{cells.source}: the beam's momentum is missing. Add a 'momentum [GeV/c]' column or --momentum"
        )
    return momenta
