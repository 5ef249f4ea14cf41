"""The options that say how a file of deflections is read."""

import dataclasses
import functools
from typing import Annotated, Any

from vrjax.cli.options import Text, option, span_of, switch, value_of

_GROUP = "Reading a file"
_reading = functools.partial(option, group=_GROUP)


@dataclasses.dataclass(frozen=True)
class FileOptions:
    """As typed."""

    histogram: Annotated[Text, _reading("The object in a ROOT file. FILE:NAME does the same.", "NAME")] = None
    window: Annotated[Text, _reading("The incidences to keep, like 30:130urad.", "LOW:HIGH")] = None
    unit: Annotated[Text, _reading("Of angles that the file gives no unit for, like urad.", "UNIT", "--unit")] = None
    bin_width: Annotated[Text, _reading("For events, like 1urad. The default follows the peak's width.", "ANGLE")] = (
        None
    )
    columns: Annotated[
        Text,
        _reading("Name the columns, like thetaIn_x,-,thetaOut_x,- or for some, NAME=HEADER. - skips one.", "NAMES"),
    ] = None
    flip: Annotated[Text, _reading("incidence, deflection or both, for data with the other sign.", "AXIS")] = None
    goniometer_zero: Annotated[Text, _reading("The goniometer's reading at alignment.", "ANGLE")] = None
    torsion: Annotated[Text, _reading("The fall of the incidence with d0_y, like 10urad/mm.", "RATE")] = None
    density: Annotated[bool, switch("--density", "Each bin's content is divided by its width.", _GROUP)] = False
    bend_plane: Annotated[
        Text, _reading("x or y: the plane of the events' angles in which the crystal bends.", "PLANE")
    ] = None
    x_range: Annotated[Text, _reading("The d0_x to keep, like -1mm:1mm.", "LOW:HIGH")] = None
    y_range: Annotated[Text, _reading("The d0_y to keep.", "LOW:HIGH")] = None
    transpose: Annotated[bool, switch("--transpose", "A 2-D histogram has the deflection on x.", _GROUP)] = False
    goniometer_sign: Annotated[int | None, _reading("-1 if the goniometer counts against the tracks.", "SIGN")] = None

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


AmorphousWindow = Annotated[Text, _reading("The incidences at which the crystal is out of alignment.", "LOW:HIGH")]
