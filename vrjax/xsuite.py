"""A bent crystal as an element of an Xsuite line."""

import copy
import os
import warnings
from typing import Any

import jax
import numpy as np

from vrjax.beam import Beam
from vrjax.core.pytree import ANGLE, check_seed
from vrjax.crystal import Crystal, require_length, require_single
from vrjax.errors import InputError, ModelWarning, import_extra
from vrjax.fitting.result import FitResult
from vrjax.transport.sampling import DeflectionTable

__all__ = ["BentCrystal"]

ABSORBED = -330  # the state that Xcoll gives a particle that is lost in matter
# In momentum: beyond the first, the critical angle is off by half a percent. The second is refused.
_CLOSE_ENOUGH, _TOO_FAR = 0.01, 0.2
_SAME_MASS = 1e-3  # which lets an atom's mass pass for its nucleus's


class BentCrystal:
    """It tabulates the transport solver's response once, and `track` draws from that.

    By default it bends towards +x, every particle hits it, and θ₀ is the particle's angle in x.

    Args:
        crystal: with a length, and any `curvature_shape`.
        beam: the particle and the momentum that the table is for. Its divergence plays no part.
        tilt: the angle in x of the planes at the entrance, in radians. It can be changed afterwards.
        side: +1 bends towards +x, and −1 towards −x.
        x_range: the least and greatest x that the entrance face covers, in metres. Other particles drift past.
        y_range: likewise.
        seed: of the random numbers.
        fit: a fit result or its file, whose potential replaces the crystal's.
        absorption: whether a particle that has an inelastic nuclear collision is lost, with the state −330.
        refinement: of the solver's grid.

    >>> import vrjax as vr, xtrack as xt  # doctest: +SKIP
    >>> crystal = vr.Crystal(vr.DoyleTurner("Si", "110"), radius=10.0, length=1e-3)  # doctest: +SKIP
    >>> line = xt.Line(elements=[BentCrystal(crystal, vr.Beam(400e9)), xt.Drift(length=1.0)])  # doctest: +SKIP
    >>> line.track(xt.Particles(p0c=400e9, px=[0.0, 50e-6]))  # doctest: +SKIP
    """

    # What xtrack asks of an element that is written in Python.
    iscollective = isthick = needs_cpu = behaves_like_drift = skip_in_loss_location_refinement = True

    def __init__(
        self,
        crystal: Crystal,
        beam: Beam,
        *,
        tilt: float = 0.0,
        side: int = 1,
        x_range: tuple[float, float] = (-np.inf, np.inf),
        y_range: tuple[float, float] = (-np.inf, np.inf),
        seed: int = 0,
        fit: FitResult | str | os.PathLike[str] | None = None,
        absorption: bool = True,
        refinement: float = 1,
    ) -> None:
        import_extra("xtrack", "xsuite", "xsuite")
        if fit is not None:
            found = fit if isinstance(fit, FitResult) else FitResult.load(fit)
            wanted = crystal.potential.material, getattr(crystal.potential, "plane", None)
            crystal = crystal.replace(potential=found.for_crystal(*wanted).trusted().potential)
        require_length(crystal, "BentCrystal")
        require_single(crystal, beam, "BentCrystal")
        if side not in (1, -1):
            raise InputError(f"side must be +1 or -1, not {side!r}")
        if not (x_range[0] < x_range[1] and y_range[0] < y_range[1]):
            raise InputError("x_range and y_range must each run from low to high")
        self.crystal, self.beam, self.length = crystal, beam, float(crystal.length)
        self.tilt, self.side, self.x_range, self.y_range = ANGLE.check("tilt", tilt), side, x_range, y_range
        self._random = np.random.default_rng(check_seed(seed))
        with jax.enable_x64(True):
            self._table = DeflectionTable.of(crystal, beam, absorption, refinement)

    def copy(self, **_: Any) -> "BentCrystal":
        """It shares the table, and draws numbers of its own."""
        other = copy.copy(self)
        other._random = self._random.spawn(1)[0]
        return other

    def track(self, particles: Any) -> None:
        """Move `xtrack.Particles` through the crystal's length, in place."""
        x, y, px, py, state = (np.asarray(getattr(particles, name)) for name in ("x", "y", "px", "py", "state"))
        alive = state > 0
        hits = alive & (x >= self.x_range[0]) & (x <= self.x_range[1]) & (y >= self.y_range[0]) & (y <= self.y_range[1])
        # A slice is a view, which spares every copy when all the particles hit.
        hit: Any = slice(None) if hits.all() else np.flatnonzero(hits)
        moving: Any = slice(None) if alive.all() else np.flatnonzero(alive)
        self._check_beam(particles, hit)
        per_momentum = np.asarray(particles.rpp)
        incidence = self.side * (px[hit] * per_momentum[hit] - ANGLE.check("tilt", self.tilt))
        deflection, absorbed = self._table.draw(incidence, self._random)
        kicks = (
            self.side * deflection / per_momentum[hit],
            self._table.draw_amorphous(deflection.size, self._random) / per_momentum[hit],
        )

        # Half of each kick on either side of a drift is exact for a channeled particle's displacement.
        px[hit], py[hit] = px[hit] + kicks[0] / 2, py[hit] + kicks[1] / 2
        x_slope, y_slope = px[moving] * per_momentum[moving], py[moving] * per_momentum[moving]
        x[moving] += self.length * x_slope
        y[moving] += self.length * y_slope
        np.asarray(particles.zeta)[moving] += self.length * (
            1 - (1 + (x_slope**2 + y_slope**2) / 2) / np.asarray(particles.rvv)[moving]
        )
        np.asarray(particles.s)[moving] += self.length
        px[hit], py[hit] = px[hit] + kicks[0] / 2, py[hit] + kicks[1] / 2
        state[np.arange(state.size)[hit][absorbed]] = ABSORBED

    def _check_beam(self, particles: Any, hit: Any) -> None:
        """xtrack scales momenta by the reference mass: p = p0c (1 + δ) m/m₀, with m/m₀ = charge_ratio/chi."""
        charge_ratio, chi = np.asarray(particles.charge_ratio)[hit], np.asarray(particles.chi)[hit]
        if not chi.size:
            return
        mass_ratio, beam = charge_ratio / chi, self.beam
        charges, masses = (
            scale * np.array([each.min(), each.max()])
            for scale, each in ((particles.q0, charge_ratio), (particles.mass0, mass_ratio))
        )
        if not (np.allclose(charges, beam.charge) and np.allclose(masses, beam.mass, _SAME_MASS)):
            raise InputError(
                f"the crystal's table is for {beam.particle}, of charge {beam.charge} and mass "
                f"{beam.mass:.5g} eV. These particles have "
                f"charges from {charges[0]:g} to {charges[1]:g} and masses from {masses[0]:.5g} to {masses[1]:.5g} eV"
            )
        momenta = np.asarray(particles.p0c)[hit] * mass_ratio / np.asarray(particles.rpp)[hit]
        furthest = max(momenta.max() / beam.momentum - 1, 1 - momenta.min() / beam.momentum)
        problem = (
            f"the crystal's table is for {beam.momentum:.5g} eV/c, and a particle's momentum is "
            f"{furthest:.1%} from that"
        )
        if furthest > _TOO_FAR:
            raise InputError(problem)
        if furthest > _CLOSE_ENOUGH:
            warnings.warn(f"{problem}. It is deflected as if it had the table's", ModelWarning, stacklevel=3)
