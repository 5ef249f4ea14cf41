"""How a file of deflections is to be read, and the two forms that it can turn out to have."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from vrjax.core.arguments import check_pair
from vrjax.core.pytree import ANGLE, FINITE, POSITIVE, SMALL
from vrjax.errors import InputError, warn_of_data
from vrjax.io.calibration import Calibration
from vrjax.io.tables.headers import Names, Quantity
from vrjax.measured.histogram import Window
from vrjax.text.quantities import unit_size
from vrjax.units import urad

FLIPS = ("incidence", "deflection", "both")
EVENT_COLUMNS = {
    "incidence": Quantity(
        "angle",
        "incidence incidenceangle thetain thetainx thetaxin theta0 tracksthetainx incomingangle incominganglex "
        "impactangle impactanglethetax xpin pxin anginx angleinx anglexin",
    ),
    "exit": Quantity(
        "angle",
        "exit exitangle thetaout thetaoutx thetaxout tracksthetaoutx outgoingangle xpout pxout angoutx angleoutx "
        "exitanglex outgoinganglex",
    ),
    "deflection": Quantity(
        "angle",
        "deflection deflectionangle angle dtheta dthetax deltatheta deltathetax theta thetaoutthetain kick "
        "deflectionx deflectionanglex kickx anglex thetax x centre center bincentre bincenter bin",
    ),
    "single": Quantity("number", "single singletrack singletrackevent singletracksingletrackevent"),
    "goniometer": Quantity("angle", "goniometer goniometerangle gonio gonioangle goniopos gonioposx"),
    "position": Quantity("length", "position d0x tracksd0x positionx posx xpos impactx"),
    "height": Quantity("length", "height d0y tracksd0y positiony posy ypos impacty"),
    "incidence_y": Quantity(
        "angle",
        "incidencey thetainy thetayin tracksthetainy impactanglethetay ypin pyin anginy angleiny incomingangley",
    ),
    "exit_y": Quantity(
        "angle",
        "exity thetaouty thetayout tracksthetaouty ypout pyout angouty angleouty angleyout exitangley outgoingangley",
    ),
    "deflection_y": Quantity("angle", "deflectiony deflectionangley dthetay deltathetay kicky angley thetay"),
    "goniometer_y": Quantity("angle", "goniometery gonioposy"),
    "weight": Quantity("number", "weight weights w wgt eventweight evtweight"),
    # Of particles that a tracking code saved before and after the crystal.
    "state": Quantity("number", "stateout stateafter"),
    "id_in": Quantity("number", "particleidin particleidbefore"),
    "id_out": Quantity("number", "particleidout particleidafter"),
}
POSITIONS = {"position": "x", "height": "y"}
# Events in base units, by the names of `EVENT_COLUMNS`. The angles are those of the bend plane, without "_y".
Chunk = dict[str, np.ndarray]


@dataclass
class Reading:
    """The options of `read_histogram` and `read_map`."""

    source: str
    name: str | None = None
    window: Window | None = None
    unit: str | None = None
    bin_width: float | None = None
    columns: Names | None = None
    flip: str | None = None
    goniometer_zero: float | None = None
    torsion: float | None = None
    density: bool = False
    bend_plane: str | None = None
    x_range: Window | None = None
    y_range: Window | None = None
    transpose: bool = False
    goniometer_sign: int = 1
    calibration: Calibration = field(default_factory=Calibration)
    left_out: dict[str, int] = field(default_factory=dict)  # events, by the reason
    needs_positions: bool = False  # whether or not an option uses them
    widest_bin: float = np.inf  # of those that are chosen for events
    is_checked: bool = False  # for tracks that miss and for a reversed goniometer
    advance: Callable[[float], None] = lambda _: None  # takes the share of the file that has been read

    def __post_init__(self) -> None:
        if self.bend_plane not in (None, "x", "y"):
            raise InputError(f"the bend plane must be x or y, not {self.bend_plane!r}")
        if self.goniometer_sign not in (1, -1):
            raise InputError(f"the goniometer's sign must be 1 or -1, not {self.goniometer_sign!r}")
        for name in ("x_range", "y_range"):
            if getattr(self, name) is not None:
                low, high = check_pair(name, getattr(self, name))
                if not low < high:
                    raise InputError(f"the {name} is empty: its first end must be below its second")
                setattr(self, name, (low, high))
        if self.window is not None:
            self.window = check_pair("window", self.window)
            if not self.window[0] < self.window[1]:
                raise InputError("the window is empty: its first end must be below its second")
            ANGLE.check("an end of the window", [end for end in self.window if abs(end) not in (1, np.inf)])
        if self.bin_width is not None:
            POSITIVE.of_size(SMALL).check("the bin width", self.bin_width)
        if self.unit is not None and not (isinstance(self.unit, str) and self.size):
            raise InputError(f"unit must be one of angle, such as urad, mrad or rad, not {self.unit!r}")
        if self.flip not in (None, *FLIPS):
            raise InputError(f"flip must be incidence, deflection or both, not {self.flip!r}")
        if self.goniometer_zero is not None:
            FINITE.of_size(SMALL._replace(possible=(0, 7), usual=(0, 7))).check(
                "the goniometer's zero", self.goniometer_zero
            )
        if self.torsion is not None:
            FINITE.of_size(SMALL._replace(unit="rad/m", possible=(0, 1e3), usual=(0, 0.5))).check(
                "the torsion", self.torsion
            )

    @property
    def size(self) -> float | None:
        return None if self.unit is None else unit_size(self.unit, "angle")

    def sign(self, axis: str) -> int:
        return -1 if self.flip in (axis, "both") else 1

    def selection(self) -> dict[str, Any]:
        always = {
            "histogram": self.name,
            "window": self.window and list(self.window),
            "unit": self.unit,
            "bin_width": self.bin_width,
        }
        others: tuple[str, ...] = ("columns", "flip", "goniometer_zero", "torsion", "density", "left_out")
        others += ("bend_plane", "x_range", "y_range", "transpose")
        given = {
            name: value for name in others if (value := getattr(self, name)) not in (None, {}) and value is not False
        }
        return (
            always | given | self.calibration.record() | ({"goniometer_sign": -1} if self.goniometer_sign < 0 else {})
        )

    @property
    def along_strip(self) -> str:
        """The position that the torsion goes with."""
        return "position" if self.bend_plane == "y" else "height"

    @property
    def ranges(self) -> dict[str, Window | None]:
        return {"position": self.x_range, "height": self.y_range}

    def uses(self, position: str) -> bool:
        return self.needs_positions or self.applies(position)

    def applies(self, position: str) -> bool:
        """Whether a cut or a correction acts on this position."""
        is_twisted = self.torsion is not None and position == self.along_strip
        return self.ranges[position] is not None or is_twisted or self.calibration.uses(position)

    def leave_out(self, reason: str, count: int) -> None:
        if count:
            self.left_out[reason] = self.left_out.get(reason, 0) + count

    def check_unit_is_needed(self, stated: list[float | None]) -> None:
        """`stated` has the deflection's last."""
        if self.size and all(stated) and stated[-1] != self.size:
            raise InputError(f"{self.source}: states a unit other than the one given as an option")

    def unit_of_bare(self, values: np.ndarray, from_python: bool) -> float:
        """The size of the unit of angles that state none."""
        if self.size:
            return self.size
        largest = np.abs(values[np.isfinite(values)]).max(initial=0)
        if from_python and largest < 0.01:
            return 1.0
        if largest < 5:
            raise InputError(f"{self.source}: the angles have no unit. Give it with --unit")
        warn_of_data(f"{self.source}: angles without a unit are read as µrad. --unit changes that")
        return urad


class Binned(NamedTuple):
    """A histogram of one or two dimensions, with the deflection last."""

    axes: list[np.ndarray]  # edges in radians
    counts: np.ndarray
    variances: np.ndarray | None  # None where the source gives no errors


Found = Binned | Iterator[Chunk]
