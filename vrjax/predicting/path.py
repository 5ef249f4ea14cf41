"""`follow_particle`: one path without scattering, in any potential."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import numpy as np

from vrjax.beam import Beam
from vrjax.core.arguments import check_number
from vrjax.core.pytree import ANGLE, FINITE, whole_number
from vrjax.crystal import Crystal, critical_angle, require_even, require_single
from vrjax.errors import InputError
from vrjax.predicting.modelled import Modelled, inputs_of
from vrjax.reflection.trajectory import across_the_planes, trajectory, turning_point
from vrjax.text.quantities import show
from vrjax.text.setting import describe_setting
from vrjax.text.tables import quantity_table
from vrjax.tracking.path import integrate_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TURN = ("reflection_angle", "turning_depth", "planes", "nu")
_MOST_POINTS = 1_000_000


class _Points(NamedTuple):
    crystal: Crystal
    beam: Beam
    z: np.ndarray
    x: np.ndarray
    angle: np.ndarray


@dataclass(eq=False, repr=False, kw_only=True)
class ParticlePath(Modelled):
    """What `follow_particle` returns, in metres and radians.

    Attributes:
        deflection: the angle at the last depth, `exit_depth`.
        reflection_angle: for the parabola, if the particle turns within the path. So are `turning_depth`, `planes`
            and `nu`, as `turning_point` gives them.

    >>> import vrjax as vr
    >>> list(vr.follow_particle(vr.Crystal(vr.Parabolic(22.7, 6e11), 5.0), vr.Beam(400e9)).columns())[:3]
    ['z [m]', 'x [m]', 'angle [rad]']
    """

    kind: ClassVar[str] = "trajectory"

    impact: float
    incidence: float
    exit_depth: float
    deflection: float
    reflection_angle: float | None = None
    turning_depth: float | None = None
    planes: float | None = None
    nu: float | None = None
    _points: _Points | None = None

    def _path(self) -> _Points:
        if self._points is None:
            raise InputError("a loaded result holds no path. Follow the particle again for this")
        return self._points

    def columns(self) -> dict[str, np.ndarray]:
        """The path at each depth z: x and its slope in the laboratory, and r and its slope across the planes."""
        _, _, z, x, angle = self._path()
        r, radial_angle = across_the_planes(self.radius, self.incidence, z, x, angle)
        return {"z [m]": z, "x [m]": x, "angle [rad]": angle, "r [m]": r, "radial_angle [rad]": radial_angle}

    def describe(self) -> str:
        values = {name: getattr(self, name) for name in ("impact", "incidence", "exit_depth", "deflection", *_TURN)}
        return f"{describe_setting(self.setting)}\n\n{quantity_table(values)}"

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """The path, its deflection and its phase space."""
        from vrjax.plots import plot_trajectory

        crystal, beam, z, *path = self._path()
        return plot_trajectory(crystal, beam, self.incidence, z, path, ax=ax, setting=self.setting)


def follow_particle(
    crystal: Crystal, beam: Beam, impact: float = 0.0, incidence: float | None = None, points: int = 4000
) -> ParticlePath:
    """One particle's path without scattering, in float64 and with no gradient.

    It is exact for the parabola, and integrated numerically for any other potential.

    Args:
        crystal: without a length, the path runs as far beyond the turning point as it started before it.
        impact: b in metres, from the middle of an interval between planes.
        incidence: θ₀ in radians. The default is L/2R, or 4θ_c without a length.
        points: how many depths.

    >>> import vrjax as vr
    >>> path = follow_particle(vr.Crystal(vr.DoyleTurner("Si", "110"), 10.0), vr.Beam(400e9))
    >>> bool(-17e-6 < path.deflection < -10e-6)
    True
    """
    require_single(crystal, beam, "follow_particle")
    require_even(crystal)
    whole_number("points", points, _MOST_POINTS, 2)
    impact = FINITE.check("impact", check_number("impact", impact))
    with jax.enable_x64(True):
        theta_c = float(critical_angle(crystal, beam))
        if incidence is None:
            incidence = crystal.length / (2 * crystal.radius) if crystal.length else 4 * theta_c
        angle = ANGLE.check("incidence", check_number("incidence", incidence))
        usual = max(2 * crystal.radius * max(abs(angle), theta_c), 4 * float(crystal.potential.spacing) / theta_c)
        z = np.linspace(0, crystal.length or usual, points)
        is_exact = crystal.potential.has_closed_forms
        x, slope = map(np.asarray, (trajectory if is_exact else integrate_path)(crystal, beam, impact, angle, z))
        turn: dict[str, Any] = {}
        if is_exact and angle >= 0:
            with warnings.catch_warnings(action="ignore"):
                turn = dict(zip(_TURN, map(float, turning_point(crystal, beam, impact, angle)), strict=True))
    return ParticlePath(
        **inputs_of(crystal, beam, f"incidence {show('incidence', angle)}"),
        **(turn if turn and turn["turning_depth"] <= z[-1] else {}),
        impact=impact,
        incidence=angle,
        exit_depth=float(z[-1]),
        deflection=float(slope[-1]),
        _points=_Points(crystal, beam, z, x, slope),
    )
