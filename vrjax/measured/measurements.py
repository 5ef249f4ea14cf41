"""Measured reflection angles, one row per crystal and beam."""

import functools
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from vrjax.beam import Beam
from vrjax.core.pytree import LENGTH, SMALL, Magnitude
from vrjax.crystal import BEND
from vrjax.errors import InputError
from vrjax.matter.materials import material_symbol, plane_name
from vrjax.matter.particles import species
from vrjax.text.setting import Default, defaults_among

_RADIUS = Magnitude("m", (0.0, np.inf), (1e-4, 2e3), "Radii are in metres. Is it in mm?")


@dataclass(frozen=True, eq=False)
class Measurements:
    """Columns in metres, radians and eV/c. One value stands for every row, and NaN for what was not measured.

    Angles are negative. Errors are independent from row to row. `sigma` is the width of the reflected peak
    and `amorphous_sigma` that of the same crystal out of alignment. A fit with scattering also uses `resolution`, the
    rms error of a deflection, and the incidences from `window_low` to `window_high`.

    >>> Measurements([4.0, 9.0], [-10.4e-6, -13.2e-6], 0.3e-6, momentum=400e9).particle
    ('proton', 'proton')
    """

    radius: Any
    angle: Any
    angle_stat: Any
    _: KW_ONLY
    momentum: Any
    angle_sys: Any = 0.0
    particle: Any = Default("proton")
    material: Any = Default("Si")
    plane: Any = Default("110")
    name: Any = None
    length: Any = np.nan
    radius_error: Any = 0.0
    sigma: Any = np.nan
    sigma_error: Any = np.nan
    amorphous_sigma: Any = np.nan
    amorphous_sigma_error: Any = np.nan
    source: str = "arrays"
    sha256: str | None = None
    note: str = ""
    defaults: tuple[str, ...] = ()
    selection: str = ""
    resolution: Any = np.nan
    window_low: Any = np.nan
    window_high: Any = np.nan

    def __post_init__(self) -> None:
        count = np.size(self.angle)
        assumed = defaults_among(particle=self.particle, material=self.material, plane=self.plane)
        object.__setattr__(self, "defaults", (*self.defaults, *assumed))
        if self.name is None:
            object.__setattr__(self, "name", [f"row{i + 1}" for i in range(count)])
        words: dict[str, Any] = {
            "particle": lambda p: species(p).name,
            "material": material_symbol,
            "plane": plane_name,
            "name": str,
        }
        for field in (name for name in vars(self) if name not in ("source", "sha256", "note", "defaults", "selection")):
            if np.ma.is_masked(getattr(self, field)):
                raise InputError(f"{field} is masked in part. Leave those rows out of every column instead")
            try:
                column = np.broadcast_to(np.array(getattr(self, field), str if field in words else float), count)
            except ValueError:
                raise InputError(f"{field} must be one value, or one for each of the {count} angles") from None
            object.__setattr__(
                self, field, tuple(map(functools.cache(words[field]), column.tolist())) if field in words else column
            )
        for field in ("radius", "momentum", "angle_error"):
            if not (count and np.all(np.isfinite(getattr(self, field)) & (getattr(self, field) > 0))):
                raise InputError(f"{self.source}: {field} must be finite and greater than zero in every row")
        for field in ("angle_stat", "angle_sys", "radius_error", "sigma", "sigma_error", "amorphous_sigma"):
            if np.any(getattr(self, field) < 0):
                raise InputError(f"{self.source}: {field} must not be negative")
        for field in (
            "angle",
            "angle_stat",
            "angle_sys",
            "sigma",
            "sigma_error",
            "amorphous_sigma",
            "resolution",
            "window_low",
            "window_high",
        ):
            SMALL.check(f"{self.source}: {field}", getattr(self, field))
        if (
            np.any(self.window_low > self.window_high)
            or np.any(np.isnan(self.window_low) != np.isnan(self.window_high))
            or np.any(self.resolution < 0)
        ):
            raise InputError(
                f"{self.source}: a window needs window_low below window_high, and a resolution must not be negative"
            )
        LENGTH.check(f"{self.source}: length", self.length[~np.isnan(self.length)])
        BEND.check(f"{self.source}: the bend, length over radius,", self.length / self.radius)
        _RADIUS.check(f"{self.source}: radius", self.radius)
        for particle in set(self.particle):
            Beam(self.momentum[np.array(self.particle) == particle], particle)
        if not np.all(np.isfinite(self.angle)) or np.all(self.angle > 3 * self.angle_error):
            raise InputError(f"{self.source}: angle must be finite, and is negative for reflection")

    def __len__(self) -> int:
        return len(self.angle)

    @property
    def angle_error(self) -> np.ndarray:
        """The statistical and systematic errors in quadrature."""
        return np.hypot(self.angle_stat, self.angle_sys)
