"""Tables of measured reflection angles, and the shipped data sets."""

import hashlib
import os
from pathlib import Path

import numpy as np

from vrjax.core.resources import DATA
from vrjax.errors import InputError
from vrjax.io.cells import Cells, warn
from vrjax.io.files import PathLike, decode, read_bounded
from vrjax.io.headers import Quantity
from vrjax.io.tables import parse_table
from vrjax.measured.measurements import Measurements

DATA_SETS = ("ua9-si110", "ua9-si111")
_UA9_NOTE = (
    "Peak positions derived by the vrjax project from UA9 histograms, not values published by UA9. "
    "Their systematic errors are assigned."
)
VOCABULARY = {
    "name": Quantity("text", "crystal name crystalname label id sample"),
    "particle": Quantity("text", "particle beam projectile beamparticle"),
    "material": Quantity("text", "material"),
    "plane": Quantity("text", "plane planes orientation"),
    "format": Quantity("text", "format"),
    "momentum": Quantity("momentum", "momentum p plab beammomentum pbeam"),
    "length": Quantity("length", "length l thickness crystallength"),
    "radius": Quantity("length", "radius r bendingradius bendradius radiusofcurvature curvatureradius"),
    "curvature": Quantity("curvature", "curvature 1r rinv r1 inverseradius kappa"),
    "bending": Quantity("angle", "bendingangle bendangle bending bend thetab channelingangle channellingangle"),
    "angle": Quantity(
        "angle",
        "angle meanangle reflectionangle meanreflectionangle vrangle volumereflectionangle deflection "
        "meandeflection deflectionangle meandeflectionangle theta thetavr thetarefl thetar",
    ),
    "sigma": Quantity("angle", "sigma width rms sigmavr"),
    "amorphous_angle": Quantity("angle", "amorphousangle"),
    "amorphous_sigma": Quantity("angle", "amorphoussigma amorphouswidth sigmaam"),
}


def read_measurements(
    source: PathLike = DATA_SETS[0],
    *,
    momentum: float | None = None,
    particle: str | None = None,
    material: str | None = None,
    plane: str | None = None,
    length: float | None = None,
) -> Measurements:
    """Read a shipped data set by name, or a text table. The keywords supply what the table leaves out.

    >>> read_measurements("ua9-si110").name[0]
    'STF49'
    """
    shipped = isinstance(source, str) and source.lower() in DATA_SETS and not os.path.isfile(source)
    label = str(source).lower() if shipped else str(source)
    if not shipped and not os.path.exists(source) and not Path(source).suffix:
        raise InputError(f"{source}: no such file or data set. The data sets are {' and '.join(DATA_SETS)}")
    content = read_bounded(DATA / f"{label}.csv" if shipped else source)
    cells = Cells(parse_table(decode(content, source), label, VOCABULARY), VOCABULARY)

    lengths = cells.setting("length", length)
    radius, radius_error = _radii(cells, lengths)
    angle, stat, sys = cells.required_with_errors("angle")
    sigma, sigma_stat, sigma_sys = cells.with_errors("sigma")
    amorphous, amorphous_stat, amorphous_sys = cells.with_errors("amorphous_sigma")
    momenta = cells.setting("momentum", momentum)
    if np.isnan(momenta).any():
        raise InputError(f"{label}: the beam's momentum is missing. Add a 'momentum [GeV/c]' column or --momentum")
    return Measurements(
        radius=radius,
        angle=_with_our_sign(angle, cells),
        angle_stat=stat,
        angle_sys=sys,
        momentum=momenta,
        particle=cells.words("particle", particle, "proton"),
        material=cells.words("material", material, "Si"),
        plane=cells.words("plane", plane, "110"),
        name=[text or f"row{i}" for i, text in enumerate(cells.text("name"), 1)],
        length=lengths,
        radius_error=radius_error,
        sigma=sigma,
        sigma_error=np.hypot(sigma_stat, sigma_sys),
        amorphous_sigma=amorphous,
        amorphous_sigma_error=np.hypot(amorphous_stat, amorphous_sys),
        source=label,
        sha256=hashlib.sha256(content).hexdigest(),
        note=_UA9_NOTE if shipped else "",
    )


def _radii(cells: Cells, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The radius and its error, from whichever of radius, curvature or bending angle each row gives."""
    radii = errors = np.full(len(cells.rows), np.nan)
    if all(cells.table.only(quantity) is None for quantity in ("radius", "curvature", "bending")):
        raise InputError(
            f"{cells.source}: the column 'radius [m]' is missing, and so are a curvature and a bending angle"
        )
    for quantity in ("radius", "curvature", "bending"):
        if not np.isnan(radii).any():
            break
        values, stat, sys = cells.with_errors(quantity)
        cells.require(~(values <= 0), f"the {quantity} must be greater than zero")
        found = {"radius": values, "curvature": 1 / values, "bending": lengths / values}[quantity]
        errors = np.where(np.isnan(radii), found * np.hypot(np.nan_to_num(stat), sys) / values, errors)
        radii = np.where(np.isnan(radii), found, radii)
    cells.require(~np.isnan(radii), "the radius is missing. A bending angle gives it only with a length")
    return radii, errors


def _with_our_sign(angles: np.ndarray, cells: Cells) -> np.ndarray:
    if (angles > 0).any() and (angles < 0).any():
        first = angles[angles != 0][0]
        cells.require(angles * first >= 0, "the angles have mixed signs. Write them all negative or all positive")
    if (angles > 0).any():
        warn(
            f"{cells.source}: the angles are all positive, so they are read as magnitudes. Reflection is negative here"
        )
    return -np.abs(angles)
