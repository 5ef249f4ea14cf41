"""A test beam, simulated: where each particle meets the crystal, and what the telescope records of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vrjax.core.arguments import check_number
from vrjax.core.pytree import ANGULAR_WIDTH, FINITE, POSITIVE, UNIT_INTERVAL
from vrjax.errors import InputError
from vrjax.units import mm, urad

_MOST_TRACKS = 50  # for each one that hits the crystal
_ALLOWED = {
    **dict.fromkeys(("torsion", "anticlastic", "bow", "drift", "jump", "goniometer_zero"), FINITE),
    **dict.fromkeys(("resolution", "holder_scattering", "goniometer_step"), ANGULAR_WIDTH),
    **dict.fromkeys(("width", "height", "beam_size"), POSITIVE),
    "reading_share": UNIT_INTERVAL,
    "goniometer_scale": FINITE,
}


@dataclass(frozen=True)
class BeamLine:
    """A strip on a goniometer in a round beam, between two arms of a telescope. It is for `simulate_run`.

    The true incidence is the goniometer's angle plus the particle's, less torsion · y + bow · y² + anticlastic · x.

    Args:
        torsion: in rad/m.
        resolution: the rms error of a deflection in radians, which the two tracks share evenly.
        reading_share: the share of the incoming track's variance that is an error of reading. The rest is scattering
            after the track was measured.
        anticlastic: in rad/m.
        bow: in rad/m².
        drift: how far the alignment moves from the first event to the last, in radians.
        jump: how far it moves at once halfway through, as between two files, in radians.
        width: of the strip along x, in metres.
        height: of the strip along y, in metres. Beyond it is the holder.
        holder_scattering: the rms angle by which that scatters, in radians.
        beam_size: the rms along x and along y, in metres.
        goniometer_step: of a scan, in radians. With 0 it turns smoothly.
        goniometer_zero: its reading at alignment, in radians.
        goniometer_scale: its reading's change for one radian. −1 counts against the tracks.
        has_incoming_track: if not, a screen records only the outgoing angle.

    >>> BeamLine(torsion=0.01).resolution
    0.0
    """

    torsion: float = 0.0
    resolution: float = 0.0
    reading_share: float = 0.0
    anticlastic: float = 0.0
    bow: float = 0.0
    drift: float = 0.0
    jump: float = 0.0
    width: float = 2 * mm
    height: float = 1.0
    holder_scattering: float = 0.0
    beam_size: float = 0.7 * mm
    goniometer_step: float = 0.0
    goniometer_zero: float = 1000 * urad
    goniometer_scale: float = 1.0
    has_incoming_track: bool = True

    def __post_init__(self) -> None:
        for name, allowed in _ALLOWED.items():
            allowed.check(name, check_number(name, getattr(self, name)))

    def _places(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x and y of all the tracks, and which `count` of them hit the crystal."""
        from scipy.special import erf

        share = np.prod(erf(np.array([self.width, self.height]) / self.beam_size / 8**0.5))
        if share * _MOST_TRACKS < 1:
            raise InputError(f"the crystal covers only {share:.1%} of the beam. Make it larger, or the beam smaller")
        x, y = random.normal(0, self.beam_size, (2, int(1.2 * (count + 200) / share)))
        hits = (np.abs(x) < self.width / 2) & (np.abs(y) < self.height / 2)
        last = np.searchsorted(np.cumsum(hits), count) + 1
        return x[:last], y[:last], hits[:last]

    def _events(
        self,
        deflect: Callable[[np.ndarray], np.ndarray],
        count: int,
        scan: tuple[float, float],
        divergence: float,
        seed: int,
    ) -> dict[str, np.ndarray]:
        """UA9's columns. `deflect` takes the true incidences of the `count` particles that hit the crystal."""
        random = np.random.default_rng(seed)
        x, y, hits = self._places(count, random)
        time = np.linspace(0, 1, x.size)
        turn = scan[0] + (scan[1] - scan[0]) * time
        if step := self.goniometer_step:
            steps = int(abs(scan[1] - scan[0]) / step + 1e-9) + 1
            turn = scan[0] + np.sign(scan[1] - scan[0]) * step * np.minimum(np.floor(time * steps), steps - 1)
        shares = np.array([[self.reading_share], [1 - self.reading_share], [1]]) / 2
        misread, scattered, outgoing = random.normal(0, self.resolution * np.sqrt(shares), (3, x.size))
        upstream = random.normal(0, divergence, x.size)
        arriving = upstream + scattered * self.has_incoming_track
        best = self.torsion * y + self.bow * y**2 + self.anticlastic * x + self.drift * time + self.jump * (time >= 0.5)
        kick = random.normal(0, self.holder_scattering, x.size) * (np.abs(y) >= self.height / 2)
        kick[hits] = deflect((turn + arriving - best)[hits])
        return ({"thetaIn_x [urad]": (upstream + misread) / urad} if self.has_incoming_track else {}) | {
            "thetaOut_x [urad]": (arriving + kick + outgoing) / urad,
            "d0_x [mm]": x / mm,
            "d0_y [mm]": y / mm,
            "GonioPos_x [urad]": (self.goniometer_zero + self.goniometer_scale * turn) / urad,
        }
