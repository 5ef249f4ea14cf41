"""The set-ups on which the transport solver is compared with the tracker."""

import vrjax as vr
from vrjax.units import GeV, MeV, TeV, mm, um, urad

SI110, SI111 = vr.DoyleTurner("Si", "110"), vr.DoyleTurner("Si", "111")
STF45, PROTONS = vr.Crystal(SI110, 13.82, 2 * mm), vr.Beam(400 * GeV, divergence=3 * urad)
WEAK, PIONS = vr.Crystal(SI110, 18.5, 2 * mm), vr.Beam(150 * GeV, "pi-", 5 * urad)
THIN, ELECTRONS = vr.Crystal(SI111, 33.5 * mm, 30.5 * um), vr.Beam(855 * MeV, "e-", 30 * urad)
STRIP, LEAD = vr.Crystal(SI110, 10.0, 1 * mm), vr.Beam(82 * 400 * GeV, "Pb208", 3 * urad)
LHC, LHC_PROTONS = vr.Crystal(SI110, 80.0, 4 * mm), vr.Beam(6.8 * TeV, divergence=1 * urad)
UNEVEN = vr.Crystal(SI110, 8.5, 0.8 * mm, curvature_shape=[0.3, 0.8, 1.9, 0.6, 1.4])
MOSAIC = vr.Crystal(SI111, 12.24, 1.5 * mm)

# By name: the crystal, the beam and the incidence.
CASES = {
    "p 400 GeV/c, STF45, reflection": (STF45, PROTONS, 70 * urad),
    "p 400 GeV/c, STF45, channeling": (STF45, PROTONS, 0.0),
    "p 400 GeV/c, STF45, entrance edge": (STF45, PROTONS, 12 * urad),
    "p 400 GeV/c, STF45, exit edge": (STF45, PROTONS, 140 * urad),
    "p 400 GeV/c, STF45, out of alignment": (STF45, PROTONS, -60 * urad),
    "p 400 GeV/c, STF45, reflection, no divergence": (STF45, PROTONS.replace(divergence=0.0), 70 * urad),
    "p 400 GeV/c, STF45, channeling, no divergence": (STF45, PROTONS.replace(divergence=0.0), 3 * urad),
    "p 400 GeV/c, STF45, 60 µrad wide": (STF45, PROTONS.replace(divergence=60 * urad), 70 * urad),
    "p 400 GeV/c, 0.5 R_c": (vr.Crystal(SI110, 0.35, 0.1 * mm), PROTONS, 140 * urad),
    "p 400 GeV/c, 2 R_c, reflection": (vr.Crystal(SI110, 1.4, 0.3 * mm), PROTONS, 100 * urad),
    "p 400 GeV/c, 2 R_c, channeling": (vr.Crystal(SI110, 1.4, 0.3 * mm), PROTONS, 0.0),
    "p 400 GeV/c, 200 R_c, reflection": (vr.Crystal(SI110, 141.0, 8 * mm), PROTONS, 30 * urad),
    "p 400 GeV/c, (111), reflection": (MOSAIC, PROTONS, 60 * urad),
    "p 400 GeV/c, (111), channeling": (MOSAIC, PROTONS, 0.0),
    "p 6.8 TeV/c, reflection": (LHC, LHC_PROTONS, 25 * urad),
    "p 6.8 TeV/c, channeling": (LHC, LHC_PROTONS, 0.0),
    "π⁻ 150 GeV/c, reflection": (WEAK, PIONS, 55 * urad),
    "π⁻ 150 GeV/c, channeling": (WEAK, PIONS, 0.0),
    "π⁻ 150 GeV/c, exit edge": (WEAK, PIONS, 105 * urad),
    "π⁻ 150 GeV/c, (111), reflection": (vr.Crystal(SI111, 4.0, 0.6 * mm), PIONS, 75 * urad),
    "e⁻ 855 MeV/c, (111), reflection": (THIN, ELECTRONS, 450 * urad),
    "e⁻ 855 MeV/c, (111), channeling": (THIN, ELECTRONS, 0.0),
    "Pb 400Z GeV/c, reflection": (STRIP, LEAD, 50 * urad),
    "Pb 400Z GeV/c, channeling": (STRIP, LEAD, 0.0),
    "p 400 GeV/c, uneven curvature, reflection": (UNEVEN, PROTONS, 45 * urad),
    "p 400 GeV/c, uneven curvature, channeling": (UNEVEN, PROTONS, 0.0),
    "p 400 GeV/c, parabola, reflection": (vr.Crystal(vr.Parabolic(22.7, 6e11), 10.0, 1 * mm), PROTONS, 50 * urad),
    "p 400 GeV/c, parabola, channeling": (vr.Crystal(vr.Parabolic(22.7, 6e11), 10.0, 1 * mm), PROTONS, 0.0),
    "p 400 GeV/c, Molière W, reflection": (vr.Crystal(vr.Moliere("W", "110"), 2.0, 0.3 * mm), PROTONS, 75 * urad),
}
