"""Loss maps of a small synthetic ring, with our crystal and with Xcoll's, aligned and in reflection."""

import numpy as np
import xcoll as xc
import xtrack as xt
from matplotlib.figure import Figure
from study import save_beside, show_table

import vrjax as vr
from vrjax.xsuite import BentCrystal

MOMENTUM, EMITTANCE, TURNS, COUNT, CELLS = 400e9, 3.5e-6, 200, 20_000, 8
LENGTH, RADIUS = 2e-3, 13.82
PLACE = {"gap": 5, "side": "left", "width": 2e-3, "height": 0.05}


def ring(crystal):
    """FODO cells with an aperture in each half. The absorber is a quarter of a betatron period after the crystal."""
    elements = {
        "crystal_before": xt.LimitEllipse(a=0.03, b=0.03),
        "crystal": crystal,
        "crystal_after": xt.LimitEllipse(a=0.03, b=0.03),
    }
    for half in range(2 * CELLS):
        if half == 2:
            elements["absorber_before"] = xt.LimitEllipse(a=0.03, b=0.03)
            elements["absorber"] = xc.BlackAbsorber(length=1.0, gap=7)
            elements["absorber_after"] = xt.LimitEllipse(a=0.03, b=0.03)
        elements[f"drift_{half}"] = xt.Drift(length=30.0)
        elements[f"aperture_{half}"] = xt.LimitEllipse(a=0.02, b=0.02)
        elements[f"quadrupole_{half}"] = xt.Multipole(knl=[0, 0.0487 * (-1) ** (half + 1)])
    line = xt.Line(elements=elements)
    line.particle_ref = xt.Particles(p0c=MOMENTUM)
    line.build_tracker()
    line.xcoll.scattering.disable()  # for the optics
    line.xcoll.collimators.assign_optics(nemitt_x=EMITTANCE, nemitt_y=EMITTANCE, twiss=line.twiss4d())
    line.xcoll.collimators.align_to_beam_divergence()
    return line


def losses(crystal, misalignment):
    """The shares lost in the crystal, in the absorber and on the apertures, and the last against s."""
    line = ring(crystal)
    element, random = line["crystal"], np.random.default_rng(0)
    # A halo that touches the crystal, with impact parameters of up to 1 µm.
    x = element.jaw + random.uniform(0, 1e-6, COUNT)
    sigma_y = np.sqrt(EMITTANCE / line.particle_ref.gamma0[0] * line.twiss4d().bety[0])
    particles = line.build_particles(
        x=x, px=element.tilt + random.normal(0, 1e-6, COUNT), y=random.normal(0, sigma_y, COUNT)
    )
    element.tilt = element.tilt + misalignment
    line.xcoll.scattering.enable()
    line.track(particles, num_turns=TURNS)
    line.xcoll.scattering.disable()
    summary = xc.LossMap(line, particles, line_is_reversed=False, interpolation=False).summary.set_index("name")
    on_apertures = particles.s[particles.state == 0]
    shares = [summary.n["crystal"], summary.n["absorber"], on_apertures.size, (particles.state > 0).sum()]
    return np.array(shares) / COUNT, on_apertures, line.get_table()["s", "absorber"]


silicon = vr.Crystal(vr.DoyleTurner("Si", "110"), RADIUS, LENGTH)
MAKERS = {
    "vrjax": lambda: BentCrystal(silicon, vr.Beam(MOMENTUM), method="averaged", seed=0, **PLACE),
    "Xcoll": lambda: xc.EverestCrystal(length=LENGTH, bending_radius=RADIUS, material=xc.materials.Silicon, **PLACE),
}
figure, rows = Figure(figsize=(11, 6), layout="constrained"), []
for panels, (name, misalignment) in zip(
    figure.subplots(2, 2, sharex=True, sharey=True), {"aligned": 0.0, "in reflection": -70e-6}.items(), strict=True
):
    for axes, (maker, make) in zip(panels, MAKERS.items(), strict=True):
        shares, on_apertures, absorber = losses(make(), misalignment)
        rows.append([name, maker, *(f"{each:.3%}" for each in shares)])
        axes.bar([0, absorber], shares[:2], 6, color="k", label="crystal and absorber")
        axes.hist(
            on_apertures,
            np.arange(-3, 60 * CELLS + 9, 6),
            weights=np.full(on_apertures.size, 1 / COUNT),
            color="C3",
            label="apertures",
        )
        axes.set(yscale="log", ylim=(2e-5, 2), title=f"{maker}, {name}", xlabel="s [m]", ylabel="share of the halo")
axes.legend()
show_table(["crystal", "model", "lost in it", "in the absorber", "on apertures", "left"], rows)
save_beside(__file__, figure)
