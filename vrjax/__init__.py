"""vrjax: a differentiable model of volume reflection in bent crystals."""

import importlib
from typing import Any

from vrjax.version import __version__

# Names load on first use, so that `vrjax --help` does not wait for JAX.
_HOMES = {
    "beam": ("Beam",),
    "crystal": ("Crystal", "critical_angle", "critical_radius"),
    "estimates": ("criteria",),
    "scattering.amorphous": ("scattering_angle",),
    "scattering.capture": ("capture_probability",),
    "scattering.tracking": ("track",),
    "scanning.scan": ("scan",),
    "scanning.result": ("ScanResult",),
    "designing.efficiency": ("efficiency", "row_efficiency"),
    "designing.design": ("design",),
    "designing.result": ("DesignResult",),
    "fitting.costs": ("GaussianConstraint", "MeanAngleCost", "ProfileCost", "WidthCost"),
    "fitting.fit": ("cost_function", "fit"),
    "fitting.result": ("FitResult",),
    "histogram": ("Histogram", "measure_peak"),
    "io.histograms": ("read_histogram",),
    "io.measurement_tables": ("read_measurements",),
    "measurements": ("Measurements",),
    "errors": ("DataWarning", "InputError", "ModelWarning"),
    "potentials.atomic": ("DoyleTurner", "Moliere"),
    "potentials.base": ("Potential",),
    "potentials.parabolic": ("Parabolic",),
    "potentials.tabulated": ("Tabulated",),
    "reflection.angles": ("angle_spread", "mean_angle", "thick_angle"),
    "reflection.profile": ("profile",),
    "reflection.trajectory": ("reflection_angle", "trajectory", "turning_point"),
}
_MODULES = ("asymptotic", "units")
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = ["__version__"]
__all__ += [*_MODULES, *sorted(_HOME_OF)]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"vrjax.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'vrjax' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"vrjax.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
