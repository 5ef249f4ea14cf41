"""Modules of release 0.1 that have moved. Their old names go on working, in imports and in pickles."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "constants": "matter.constants",
    "designing.efficiency": "scattering.efficiency",
    "devices": "core.devices",
    "estimates": "reflection.criteria text.criteria",
    "fitting.cost_function": "fitting.callable_cost",
    "fitting.problem": "fitting.build_likelihood",
    "fitting.report": "fitting.result_text",
    "fitting.solver": "fitting.minimum",
    "fitting.summary": "fitting.build_result",
    "histogram": "measured.histogram measured.peak",
    "materials": "matter.materials",
    "measurements": "measured.measurements",
    "minimise": "core.minimise",
    "numerics": "core.numerics",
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
}


class _Forwarder:
    """Python asks it only for modules that no file provides."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, inner = name.partition(".")
        return ModuleSpec(name, self) if package == "vrjax" and inner in MOVED else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.removeprefix("vrjax.")].split():
            names = vars(importlib.import_module(f"vrjax.{home}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})


def install() -> None:
    sys.meta_path.append(_Forwarder())
