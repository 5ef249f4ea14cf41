"""What every result of a model states: its potential, its crystal and its beam."""

from dataclasses import dataclass
from typing import Any

from vrjax.beam import Beam
from vrjax.crystal import Crystal
from vrjax.io.files import plain
from vrjax.io.records import Record
from vrjax.potentials.catalogue import to_record
from vrjax.text.setting import Setting, setting_of
from vrjax.version import __version__


@dataclass(eq=False, repr=False, kw_only=True)
class Modelled(Record):
    potential: dict[str, Any]
    radius: float
    length: float | None
    beam: dict[str, Any]
    setting: Setting
    version: str = __version__


def inputs_of(crystal: Crystal, beam: Beam, selection: str) -> dict[str, Any]:
    """The fields of `Modelled`."""
    setting = setting_of(crystal.potential, beam, crystal, selection)
    incoming = {"momentum": beam.momentum, "particle": str(beam.particle), "divergence": beam.divergence}
    geometry = {"radius": crystal.radius, "length": crystal.length}
    return plain({"potential": to_record(crystal.potential), **geometry, "beam": incoming, "setting": setting})
