"""What a user or a file says of the beam and the crystal."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from vrjax.beam import Beam
from vrjax.core.arguments import check_number
from vrjax.errors import InputError, warn_of_data
from vrjax.matter.kinematics import StatedMomentum
from vrjax.matter.materials import material_symbol, plane_name
from vrjax.matter.particles import species
from vrjax.text.quantities import flag, show
from vrjax.text.setting import Default, Setting

USUAL = {"particle": Default("proton"), "material": Default("Si"), "plane": Default("110")}
_SPELLINGS: dict[str, Any] = {
    "particle": lambda name: species(name).name,
    "material": material_symbol,
    "plane": plane_name,
}
_GEOMETRY = ("length", "bending_angle", "radius")  # any two give the third
_EXAMPLES = {"radius": "10m", "momentum": "400GeV", "length": "2mm"}
_AGREEMENT = 0.01


@dataclasses.dataclass(frozen=True, kw_only=True)
class SetUp:
    """What is known of a measurement's beam and crystal. Whatever is not known stays None, and is never guessed.

    Args:
        momentum: in eV/c, or as text such as "150AGeV".
        particle: a name, as for `Beam`.
        divergence: the beam's rms angle, in radians.
        material: as for `DoyleTurner`.
        plane: likewise.
        radius: in metres.
        length: in metres.
        bending_angle: L/R in radians. With the radius or the length, it gives the other.

    >>> SetUp(length=2e-3, bending_angle=1e-4).value("radius")
    20.0
    """

    momentum: float | str | StatedMomentum | None = None
    particle: str | None = None
    divergence: float | None = None
    material: str | None = None
    plane: str | None = None
    radius: float | None = None
    length: float | None = None
    bending_angle: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is None or isinstance(value, Default):
                value = None
            elif name in _SPELLINGS:
                value = _SPELLINGS[name](value)
            elif name == "momentum" and isinstance(value, str):
                kind, _, text = value.rpartition("=")
                value = StatedMomentum.parse(text, "--momentum", kind or "momentum")
            elif not isinstance(value, StatedMomentum):
                value = check_number(name, value)
            object.__setattr__(self, name, value)
        bend = self.bending_angle
        if bend is not None and not bend > 0:
            raise InputError("--bending-angle must be greater than zero")
        if bend and self.radius and self.length and abs(self.length / self.radius / bend - 1) > _AGREEMENT:
            ratio = show("bending_angle", self.length / self.radius)
            raise InputError(f"--length over --radius is {ratio}, which contradicts --bending-angle")

    def value(self, name: str) -> Any:
        """One field in base units, as it was stated or as the others imply it. None if neither."""
        stated = getattr(self, name)
        if isinstance(stated, StatedMomentum):
            return stated.of(self.particle or "proton")
        if stated is None and self.bending_angle and name == "radius":
            return self.length and self.length / self.bending_angle
        if stated is None and self.bending_angle and name == "length":
            return self.radius and self.radius * self.bending_angle
        return stated

    def _required(self, name: str, by: str = "") -> float:
        if self.value(name) is None:
            need = f"{by} needs {flag(name)}" if by else f"{flag(name)} is needed"
            raise InputError(f"{need}, like {flag(name)} {_EXAMPLES[name]}")
        return self.value(name)

    def _or_usual(self, name: str) -> str:
        """The particle, the material or the plane, marked as a default if nobody stated it."""
        return getattr(self, name) or USUAL[name]

    def _beam(self, by: str = "") -> Beam:
        return Beam(self._required("momentum", by), self._or_usual("particle"), self.divergence or 0.0)

    @classmethod
    def _from_setting(cls, setting: Mapping[str, Any] | None) -> "SetUp":
        """What a saved result states, without what it only assumed."""
        known = {name: value for name, value in (setting or {}).items() if value}
        known = {name: value for name, value in known.items() if name not in known.get("defaults", ())}
        if "length" in known and "bending_angle" in known:
            known.pop("radius", None)
        return cls(**{each.name: known.get(each.name) for each in dataclasses.fields(cls)})

    def _before(self, other: "SetUp") -> "SetUp":
        """With its gaps filled from the other. Of the three lengths and angles, it takes only as many as it lacks."""
        filled = {name: value for name, value in vars(other).items() if getattr(self, name) is None}
        lacking = max(2 - sum(getattr(self, name) is not None for name in _GEOMETRY), 0)
        for name in [name for name in _GEOMETRY if filled.get(name) is not None][lacking:]:
            del filled[name]
        return dataclasses.replace(self, **filled)

    def _warn_of_differences(self, saved: "SetUp", *names: str) -> None:
        for name in names:
            own, other = self.value(name), saved.value(name)
            if (
                own
                and other
                and not (own == other if name in _SPELLINGS else math.isclose(own, other, rel_tol=_AGREEMENT))
            ):
                warn_of_data(f"{flag(name)} differs from the {name} that the file states, and takes its place")

    def _added_to(self, setting: Setting | None) -> Setting:
        """The setting of measured data: what its file states, and what this adds."""
        names = [name for name in vars(self) if name != "bending_angle"]
        known = setting or {}
        self._warn_of_differences(SetUp._from_setting(known | {"defaults": ()}), *names)
        given = {name: value for name in names if (value := self.value(name)) is not None}
        defaults = [name for name in known.get("defaults") or () if name not in given]
        return dict.fromkeys(("particle", "momentum", "material", "plane")) | known | given | {"defaults": defaults}
