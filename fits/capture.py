"""`capture_probability` beside the tracker, in Doyle–Turner Si (110)."""

import numpy as np
from study import save_beside, scales, show_table

import vrjax as vr
from vrjax.plots.common import new_figure
from vrjax.units import GeV

SILICON, RATIOS = vr.DoyleTurner("Si", "110"), np.array([5, 10, 20, 50])


def tracked_capture(crystal, beam, theta_c, count):
    """The share above mean_angle + 3θ_c, for L = 10Rθ_c and an incidence of 3 to 4 θ_c, and its error."""
    crystal = crystal.replace(length=10 * crystal.radius * theta_c)
    angles = vr.track(crystal, beam, 1, count, np.linspace(3, 4, count) * theta_c).deflection
    share = np.mean(angles > float(vr.mean_angle(crystal, beam)) + 3 * theta_c)
    return share, np.sqrt(share / count)


figure, rows = new_figure(10, 4.2), []
for axes, particle in zip(figure.subplots(1, 2), ("proton", "pi-"), strict=True):
    for colour, momentum in (("C0", 400), ("C1", 50)):
        beam = vr.Beam(momentum * GeV, particle)
        theta_c, r_c = scales(SILICON, beam)
        model = np.asarray(vr.capture_probability(vr.Crystal(SILICON, RATIOS * r_c), beam))
        # Enough particles for about 700 captures.
        found = [
            tracked_capture(vr.Crystal(SILICON, ratio * r_c), beam, theta_c, int(np.clip(700 / expected, 1e4, 4e5)))
            for ratio, expected in zip(RATIOS, model, strict=True)
        ]
        shares, errors = np.transpose(found)
        cells = [f"{m / s:.2f} ± {m * e / s**2:.2f} ({s:.2%})" for m, s, e in zip(model, shares, errors, strict=True)]
        rows.append([f"{momentum} GeV/c {particle}", *cells])
        axes.plot(RATIOS, 100 * model, colour, label=f"capture_probability, {momentum} GeV/c")
        axes.errorbar(RATIOS, 100 * shares, 100 * errors, fmt=colour + "o", ms=4, label="tracker")
    axes.set(xlabel="R/R_c", ylabel="carried beyond 3θ_c [%]", ylim=(0, None), title=particle)
    axes.legend(fontsize=8)
show_table(["model over tracker (tracker)", *(f"R = {ratio} R_c" for ratio in RATIOS)], rows)
save_beside(__file__, figure)
