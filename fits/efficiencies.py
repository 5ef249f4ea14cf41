"""Measured channeling efficiencies beside the averaged model's, with nothing fitted."""

import csv
import warnings
from pathlib import Path

import numpy as np
from study import scales, show_table

import vrjax as vr
from vrjax.units import GeV, mm, urad

USUAL_ERROR = 3 * urad  # of the incoming track, where the source states none
SILICON = vr.DoyleTurner("Si", "110")


def predicted(row, error):
    """The share that leaves along the planes, among the tracks in the window that no nucleus takes."""
    beam = vr.Beam(float(row["momentum [GeV/c]"]) * GeV, row["particle"], error)
    length, bend = float(row["length [mm]"]) * mm, float(row["bend [urad]"]) * urad
    half_window = float(row["half window [urad]"] or 1) * urad
    incidences = float(row["incidence [urad]"]) * urad + half_window * np.linspace(-0.9, 0.9, 10)
    cuts = bend - incidences - 1.25 * scales(SILICON, beam)[0]
    crystal = vr.Crystal(SILICON, length / bend, length)
    with warnings.catch_warnings(action="ignore"):
        shares = [
            vr.exit_profile(crystal, beam, at, [cut, 1], method="averaged")
            for at, cut in zip(incidences, cuts, strict=True)
        ]
    return f"{100 * np.mean(shares):.1f}"


with open(Path(__file__).parent.parent / "data/efficiencies.csv") as file:
    rows = list(csv.DictReader(file))
shown = ["source", "incidence [urad]", "half window [urad]", "efficiency [%]", "error [%]"]
show_table(
    [*shown, "predicted", "with half the error"],
    [
        [*map(row.get, shown), predicted(row, error), predicted(row, error / 2)]
        for row in rows
        for error in [float(row["incoming error [urad]"] or 0) * urad or USUAL_ERROR]
    ],
)
