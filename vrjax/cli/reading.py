"""The options that say how a file of deflections is read."""

import dataclasses
from typing import Annotated, Any

import typer

from vrjax.cli.options import Text, option, span_of, value_of


@dataclasses.dataclass(frozen=True)
class FileOptions:
    """As typed."""

    histogram: Annotated[Text, option("The object in a ROOT file. FILE:NAME does the same.", "NAME")] = None
    window: Annotated[Text, option("The incidences to keep, like 30:130urad.", "LOW:HIGH")] = None
    unit: Annotated[Text, option("Of angles that the file gives no unit for, like urad.", "UNIT", "--unit")] = None
    bin_width: Annotated[Text, option("For events, like 1urad. The default follows the peak's width.", "ANGLE")] = None
    columns: Annotated[
        Text, option("Name the columns, like thetaIn_x,-,thetaOut_x,- or for some, NAME=HEADER. - skips one.", "NAMES")
    ] = None
    flip: Annotated[Text, option("incidence, deflection or both, for data with the other sign.", "AXIS")] = None
    goniometer_zero: Annotated[Text, option("The goniometer's reading at alignment.", "ANGLE")] = None
    torsion: Annotated[Text, option("The fall of the incidence with d0_y, like 10urad/mm.", "RATE")] = None
    density: Annotated[bool, typer.Option("--density", help="Each bin's content is divided by its width.")] = False

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value not in (None, False)}

    def keywords(self) -> dict[str, Any]:
        """Of `read_histogram` and `read_map`."""
        return {
            "name": self.histogram,
            "window": span_of(self.window, "--window"),
            "unit": self.unit,
            "bin_width": value_of(self.bin_width, "bin_width", "incidence"),
            "columns": self.columns,
            "flip": self.flip and self.flip.lower(),
            "goniometer_zero": value_of(self.goniometer_zero, "goniometer_zero"),
            "torsion": value_of(self.torsion, "torsion"),
            "density": self.density,
        }


AmorphousWindow = Annotated[Text, option("The incidences at which the crystal is out of alignment.", "LOW:HIGH")]
