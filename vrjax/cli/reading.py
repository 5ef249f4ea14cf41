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
    bend_plane: Annotated[
        Text, option("x or y: the plane of the events' angles in which the crystal bends.", "PLANE")
    ] = None
    x_range: Annotated[Text, option("The d0_x to keep, like -1mm:1mm.", "LOW:HIGH")] = None
    y_range: Annotated[Text, option("The d0_y to keep.", "LOW:HIGH")] = None
    transpose: Annotated[bool, typer.Option("--transpose", help="A 2-D histogram has the deflection on x.")] = False
    goniometer_sign: Annotated[int | None, option("-1 if the goniometer counts against the tracks.", "SIGN")] = None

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
            "bend_plane": self.bend_plane and self.bend_plane.lower(),
            "x_range": span_of(self.x_range, "--x-range", "length"),
            "y_range": span_of(self.y_range, "--y-range", "length"),
            "transpose": self.transpose,
            "goniometer_sign": 1 if self.goniometer_sign is None else self.goniometer_sign,
        }


AmorphousWindow = Annotated[Text, option("The incidences at which the crystal is out of alignment.", "LOW:HIGH")]
