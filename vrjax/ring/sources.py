"""A `Ring` from a TOML file or from an Xsuite line."""

import dataclasses
import re
import tomllib
import warnings
from typing import Any

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.files import PathLike, read_bounded
from vrjax.io.formats import decode
from vrjax.io.records import check_format
from vrjax.ring.ring import Ring
from vrjax.text.quantities import parse

_LENGTHS = ("beta", "emittance", "crystal_width", "beam_height", "absorber_beta")
_IMPLIED_UNITS = {
    "emittance": r"(?<=m)[ .*·-]*rad\s*$",
    **dict.fromkeys(("gap", "absorber_gap"), r"(sigmas?|σ)\s*$"),
    **dict.fromkeys(("phase_advance", "tune"), r"turns?\s*$"),
}
_LARGEST = 100_000  # bytes


def _built(values: dict[str, Any], source: str) -> Ring:
    fields = {each.name: each for each in dataclasses.fields(Ring)}
    if unknown := [name for name in values if name not in fields]:
        raise InputError(f"{source}: a ring has no {unknown[0]!r}. It has: {', '.join(fields)}")
    if lacking := [
        name for name, each in fields.items() if each.default is dataclasses.MISSING and values.get(name) is None
    ]:
        raise InputError(f"{source}: gives no {' or '.join(lacking)}")
    return Ring(**values)


def _by_plain_names(table: dict[str, Any], path: PathLike) -> dict[str, Any]:
    names = [name.lower().replace("-", "_") for name in table]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{path}: gives {repeated[0]} twice")
    return dict(zip(names, table.values(), strict=True))


def _in_base_units(name: str, value: Any, what: str) -> Any:
    if name == "two_sided":
        return value
    if isinstance(value, bool):
        raise InputError(f"{what} must be a number, not {str(value).lower()}")
    dimension = "length" if name in _LENGTHS else "torsion" if name == "torsion" else "number"
    if not isinstance(value, str):
        return value if dimension == "number" or value == 0 else parse(str(value), dimension, what)
    text = re.sub(_IMPLIED_UNITS.get(name, ""), "", value, flags=re.I)
    if name == "phase_advance" and re.search(r"deg|rad", text, re.I):
        return parse(text, "angle", what) / (2 * np.pi)
    return parse(text, dimension, what)


def read_ring(path: PathLike) -> Ring:
    try:
        table = tomllib.loads(
            decode(read_bounded(path, _LARGEST), path).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        )
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{path}: is not TOML ({error}). A value with a unit needs quotes, as in beta = "100m"'
        ) from None
    table = _by_plain_names(table, path)
    check_format(table.pop("format", 1), path)
    if isinstance(table.get("ring"), dict) and len(table) == 1:
        table = _by_plain_names(table["ring"], path)
    table = {name: _in_base_units(name, value, f"{path}: {name}") for name, value in table.items()}
    ring = _built(table, str(path))
    if abs(ring.phase_advance) > abs(ring.tune) + 1:
        warn_of_data(f'{path}: its phase_advance of {ring.phase_advance:g} turns is above the tune. Is it "…deg"?')
    return ring


def _stated(element: Any, name: str) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return getattr(element, name, None)


def _twiss(line: Any) -> Any:
    """With the collimators open, which Xcoll needs."""
    scattering = [each for each in map(line.get, line.element_names) if getattr(each, "_tracking", False)]
    for each in scattering:
        each.disable_scattering()
    try:
        return line.twiss4d()
    finally:
        for each in scattering:
            each.enable_scattering()


def ring_of_line(line: Any, crystal: str, absorber: str, given: dict[str, Any]) -> Ring:
    for name in (crystal, absorber):
        if name not in line.element_names:
            raise InputError(f"the line has no element {name!r}")
    first, second = line.get(crystal), line.get(absorber)
    angles = [float(np.mean(_stated(each, "angle") or 0.0)) % 180 for each in (first, second)]
    plane = given.pop("plane", None) or {0.0: "x", 90.0: "y"}.get(angles[0])
    if plane not in ("x", "y") or (_stated(second, "angle") is not None and angles[0] != angles[1]):
        raise InputError(
            f"{crystal} and {absorber} must both be horizontal or both vertical, and stand at {angles} degrees"
        )
    twiss = given.pop("twiss", None)
    twiss = _twiss(line) if twiss is None else twiss
    tune = float(twiss[f"q{plane}"])
    values = {
        "beta": twiss[f"bet{plane}", crystal],
        "alpha": twiss[f"alf{plane}", crystal],
        "absorber_beta": twiss[f"bet{plane}", absorber],
        "phase_advance": (twiss[f"mu{plane}", absorber] - twiss[f"mu{plane}", crystal]) % tune,
        "tune": tune,
    }
    for name, element in (("gap", first), ("absorber_gap", second)):
        gaps = [abs(each) for each in np.ravel(_stated(element, "gap")) if each is not None]
        values[name] = min(gaps, default=None)
    if normalised := _stated(first, f"nemitt_{plane}"):
        values["emittance"] = normalised / float(line.particle_ref.beta0[0] * line.particle_ref.gamma0[0])
    if (width := _stated(first, "width")) and width != 1:
        values["crystal_width"] = width
    sides = [
        next((side for side in ("left", "right") if _stated(each, "side") == side), None) for each in (first, second)
    ]
    if sides[1]:
        # A jaw on the other side is one on the crystal's side, half an oscillation later.
        values |= {
            "two_sided": False,
            "phase_advance": values["phase_advance"] + 0.5 * (sides[1] != (sides[0] or "left")),
        }
    return _built(values | given, "the line")
