"""Modules of earlier releases that have moved. Their old names go on working, in imports and in pickles."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "constants": "matter.constants",
    "designing.efficiency": "scattering.efficiency",
    "devices": "core.devices",
    "estimates": "reflection.criteria text.criteria",
    "fitting.build_likelihood": "fitting.problem",
    "fitting.cost_function": "fitting.callable_cost",
    "fitting.map_cost": "fitting.costs.map",
    "fitting.own_fits": "fitting.errors.scatter",
    "fitting.solved": "fitting.costs.map_model",
    "fitting.uncertainties": "fitting.errors.intervals",
    "fitting.report": "fitting.result_text",
    "fitting.solver": "fitting.minimum",
    "fitting.summary": "fitting.build_result",
    "histogram": "measured.histogram measured.peak measuring.peak",
    "io.histograms": "measuring.read",
    "io.maps.read": "measuring.read",
    "io.measurement_tables": "io.measurements.angles",
    "io.potential_tables": "io.potentials.read",
    "materials": "matter.materials",
    "measured.regions": "measuring.regions",
    "measurements": "measured.measurements",
    "minimise": "core.minimise",
    "numerics": "core.numerics core.roots",
    "particles": "matter.particles",
    "pointwise": "core.pointwise",
    "progress": "text.progress",
    "pytree": "core.pytree",
    "quantities": "text.quantities",
    "resources": "core.resources",
    "scattering.medium": "tracking.medium",
    "scattering.path": "tracking.path",
    "scattering.stepping": "tracking.stepping",
    "scattering.tracking": "tracking.track",
    "special": "core.special",
    "text_table": "text.tables",
    "transport.solver": "transport.resolved.equation",
}
# Classes that old pickles name, and whose contents nothing reads any more.
_RETIRED = {
    "fitting.own_fits": ("OwnFit",),
    "fitting.solved": ("Linear", "MapBlock", "PeakBlock", "PeakSolve", "ResponseSolve"),
}


class Retired:
    """It keeps what was pickled: attributes as they are, and a named tuple's values as `fields`."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> "Retired":
        found = super().__new__(cls)
        found.fields = fields
        return found


def retired(module: str, *names: str, **moved: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, for its retired classes and for the names that have moved to another module."""

    def find(name: str) -> Any:
        if name in moved:
            return getattr(importlib.import_module(f"vrjax.{moved[name]}"), name)
        if name in names:
            return Retired
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _Forwarder:
    """Python asks it only for modules that no file provides."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, inner = name.partition(".")
        return ModuleSpec(name, self) if package == "vrjax" and inner in MOVED else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        inner = module.__name__.removeprefix("vrjax.")
        for home in MOVED[inner].split():
            names = vars(importlib.import_module(f"vrjax.{home}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})
        vars(module).update(dict.fromkeys(_RETIRED.get(inner, ()), Retired))


def install() -> None:
    sys.meta_path.append(_Forwarder())
