"""Quantities as people write them: reading "6GeV/cm", and printing in the field's units."""

import math
import re
import unicodedata
from collections.abc import Callable

from vrjax import units as u
from vrjax.errors import InputError

_LENGTHS = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), u.m),
    **dict.fromkeys(("um", "mum", "micron", "microns"), u.um),
    **dict.fromkeys(("angstrom", "angstroms", "ångström", "ang", "å", "a", "aa"), u.angstrom),
    **{"km": u.km, "cm": u.cm, "mm": u.mm, "nm": u.nm, "pm": u.pm},
}
_ENERGIES = {"ev": u.eV, "kev": u.keV, "mev": u.MeV, "gev": u.GeV, "tev": u.TeV}
_FACTORS: dict[str, dict[str, float]] = {
    "length": _LENGTHS,
    "energy": _ENERGIES,
    "momentum": {name + per_c: size for name, size in _ENERGIES.items() for per_c in ("", "/c")},
    "force": {f"{e}/{x}": _ENERGIES[e] / _LENGTHS[x] for e in _ENERGIES for x in _LENGTHS},
    "curvature": {form.format(x): 1 / _LENGTHS[x] for x in _LENGTHS for form in ("1/{}", "/{}", "{}-1")},
    "angle": {
        **dict.fromkeys(("rad", "radian", "radians"), u.rad),
        **dict.fromkeys(("urad", "murad", "microrad", "microradian", "microradians"), u.urad),
        **dict.fromkeys(("deg", "°"), math.pi / 180),
        **{"mrad": u.mrad, "nrad": u.nrad},
    },
    "number": {"": 1.0, "%": 0.01},
}

# For each dimension: the library's unit, the field's unit and its size, and an example.
_STYLES = {
    "length": ("m", "m", u.m, "10m, 2mm or 1.92angstrom"),
    "energy": ("eV", "eV", u.eV, "22.7eV"),
    "momentum": ("eV/c", "GeV/c", u.GeV, "400GeV"),
    "force": ("eV/m", "GeV/cm", u.GeV / u.cm, "6GeV/cm"),
    "curvature": ("1/m", "1/m", 1.0, "0.1/m"),
    "angle": ("rad", "µrad", u.urad, "10urad"),
    "number": ("", "", 1.0, "1.05"),
}
_NAMED = {
    "length": (
        "radius",
        "length",
        "spacing",
        "thermal_amplitude",
        "impact",
        "critical_radius",
        "turning_depth",
        "exit_depth",
        "step",
    ),
    "energy": ("depth",),
    "momentum": ("momentum",),
    "force": ("max_force",),
    "angle": (
        *("deflection", "mean_deflection", "median_deflection", "rms_deflection"),
        *("divergence", "incidence", "beyond", "smearing", "offset", "common_offset", "alignment_error", "carried"),
        *("mean_angle", "angle_spread", "thick_angle", "critical_angle", "scattering_angle", "reflection_angle"),
    ),
}
_SMALL_LENGTHS = {
    **dict.fromkeys(("length", "turning_depth", "exit_depth"), ("mm", u.mm)),
    **dict.fromkeys(("spacing", "thermal_amplitude", "impact"), ("Å", u.angstrom)),
    "step": ("µm", u.um),
}
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def unit_size(unit: str, dimension: str) -> float | None:
    """The size of a unit in base units, in any letter case, or None if it is no unit of this dimension."""
    text = unicodedata.normalize("NFKC", unit).casefold().replace("μ", "u").replace("−", "-")
    return _FACTORS[dimension].get(re.sub(r"[\s^{}$\\*]|mathrm|text|rm(?=\W)", "", text))


def parse(text: str, dimension: str, what: str) -> float:
    """Read a number with its unit. `what` names the option in an error.

    >>> parse("2mm", "length", "--length")
    0.002
    """
    example = _STYLES[dimension][3]
    match = re.fullmatch(rf"\s*({NUMBER})\s*(.*)", text.replace("−", "-"))
    if not match:
        raise InputError(f"{what}: cannot read {text!r}. Write it like {example}")
    size = unit_size(match[2], dimension)
    if size is None:
        problem = f"{match[2]!r} is not a unit of {dimension}" if match[2] else f"{text!r} needs a unit"
        raise InputError(f"{what}: {problem}. Write it like {example}")
    value = float(match[1]) * size
    if not math.isfinite(value):
        raise InputError(f"{what}: {text!r} is too large")
    return value


def _stem(name: str) -> str:
    # "STF49.smearing" and "incidence_2" are a smearing and an incidence.
    return re.sub(r"_\d+$", "", name.rpartition(".")[2])


def dimension_of(name: str) -> str:
    """The dimension of a parameter or observable. An unknown name is a plain number."""
    return next((dimension for dimension, names in _NAMED.items() if _stem(name) in names), "number")


def gradient_name(observable: str, parameter: str) -> str:
    return f"d_{observable}_by_{parameter}"


def _unit(name: str, plain_unit: Callable[[str], tuple[str, float]]) -> tuple[str, float]:
    if not (gradient := re.fullmatch(r"d_(\w+)_by_(\w+)", name)):
        return plain_unit(name)
    (top, top_size), (bottom, bottom_size) = plain_unit(gradient[1]), plain_unit(gradient[2])
    bottom = f"({bottom})" if "/" in bottom else bottom
    return f"{top or 1}/{bottom}" if bottom else top, top_size / bottom_size


def base_unit(name: str) -> str:
    """The unit in which the library holds this quantity."""
    return _unit(name, lambda plain: (_STYLES[dimension_of(plain)][0], 1.0))[0]


def field_unit(name: str) -> tuple[str, float]:
    """The unit in which physicists quote this quantity, and its size."""
    return _unit(name, lambda plain: _SMALL_LENGTHS.get(_stem(plain), _STYLES[dimension_of(plain)][1:3]))


def show(name: str, value: float, error: float | None = None) -> str:
    """A value in the field's unit. With an error, both are rounded to the error's leading digits.

    >>> show("max_force", 5.6432e11, 0.9512e11)
    '5.64 ± 0.95 GeV/cm'
    """
    unit, size = field_unit(name)
    if error is None or not error > 0:
        return f"{value / size + 0.0:.5g} {unit}".rstrip()
    decimals = max(1 - math.floor(math.log10(error / size / 2)), 0)
    return f"{value / size:.{decimals}f} ± {error / size:.{decimals}f} {unit}".rstrip()


def printable(text: str) -> str:
    """Users' text without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else " " for c in text)
