"""The options of a simulated test beam."""

import dataclasses
import functools
from typing import Annotated

import vrjax as vr
from vrjax.cli.options import Text, option, switch, value_of

_GROUP = "The test beam of --raw"
_raw = functools.partial(option, group=_GROUP)
_LIKE = {"torsion": "torsion", "anticlastic": "torsion", "bow": "torsion", "reading_share": "", "goniometer_scale": ""}
_LIKE |= dict.fromkeys(("width", "height", "beam_size"), "length")


@dataclasses.dataclass(frozen=True)
class BeamLineOptions:
    """As typed."""

    torsion: Annotated[Text, _raw("The strip's, like 10urad/mm.", "RATE")] = None
    anticlastic: Annotated[Text, _raw("The same across the strip.", "RATE")] = None
    bow: Annotated[Text, _raw("A quadratic torsion: its angle at y = 1 mm, over 1 mm, like 2urad/mm.", "RATE")] = None
    resolution: Annotated[Text, _raw("The rms error of a deflection, shared by both tracks.", "ANGLE")] = None
    reading_share: Annotated[Text, _raw("Of the incoming track's variance, that is an error of reading.", "SHARE")] = (
        None
    )
    drift: Annotated[Text, _raw("How far the alignment moves during the run.", "ANGLE")] = None
    jump: Annotated[Text, _raw("How far it moves at once halfway, where a second file starts.", "ANGLE")] = None
    width: Annotated[Text, _raw("Of the strip along x. The default is 2 mm.", "LENGTH")] = None
    height: Annotated[Text, _raw("Of the strip along y. Beyond it is the holder.", "LENGTH")] = None
    holder_scattering: Annotated[Text, _raw("The rms angle by which the holder scatters.", "ANGLE")] = None
    beam_size: Annotated[Text, _raw("The rms in x and y. The default is 0.7 mm.", "LENGTH")] = None
    goniometer_step: Annotated[Text, _raw("Of the scan. The default turns smoothly.", "ANGLE")] = None
    goniometer_scale: Annotated[Text, _raw("-1 counts against the tracks, and 1e-6 records radians.", "NUMBER")] = None
    screen: Annotated[bool, switch("--screen", "Record no incoming track.", _GROUP)] = False

    def given(self) -> dict[str, str]:
        return {name: text for name, text in vars(self).items() if text}

    def beam_line(self) -> "vr.BeamLine":
        values = {
            name: value_of(text, name, _LIKE.get(name, "incidence") or "number")
            for name, text in self.given().items()
            if name != "screen"
        }
        values["bow"] = values.get("bow", 0.0) / vr.units.mm
        return vr.BeamLine(**values, has_incoming_track=not self.screen)
