"""What every prediction states, in one program, since compiling takes far longer than computing."""

from typing import Any

import vrjax as vr


def exact_values(crystal: Any, beam: Any) -> Any:
    """The angles and scales without scattering, and the paper's criteria."""
    functions: list[Any] = [vr.mean_angle, vr.angle_spread, vr.critical_angle, vr.critical_radius]
    functions += [] if crystal.length is None else [vr.scattering_angle]
    values = {function.__name__: function(crystal, beam) for function in functions}
    values |= {"depth": crystal.potential.depth, "max_force": crystal.potential.max_force}
    return values, vr.criteria(crystal, beam)._asdict()
