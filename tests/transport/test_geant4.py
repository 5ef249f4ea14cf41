"""Against quantiles of 15,000 particles from Geant4's channeling model. Each file's header has its source."""

import numpy as np
import pytest

import vrjax as vr
from tests.support import ROOT

pytestmark = pytest.mark.slow
LIMIT = 0.018


def table(letter):
    path = ROOT / f"tests/reference/geant4-{letter}.csv"
    lines = path.read_text().splitlines()
    about = dict(line[2:].split(": ", 1) for line in lines if line.startswith("#"))
    levels, quantiles = np.loadtxt([line for line in lines if line[0].isdigit()], delimiter=",").T
    crystal = vr.Crystal(
        vr.DoyleTurner(about["material"], about["plane"]), float(about["radius_m"]), float(about["length_m"])
    )
    beam = vr.Beam(float(about["momentum_eV"]), about["particle"], float(about["divergence_rad"]))
    return crystal, beam, float(about["incidence_rad"]), levels, quantiles


def by_the_tracker(crystal, beam, incidence, quantiles):
    deflections = np.sort(vr.track(crystal, beam, 0, 100_000, incidence).deflection)
    return np.searchsorted(deflections, quantiles) / deflections.size


def by_the_solver(crystal, beam, incidence, quantiles):
    """A blur of the incidence leaves each particle's own deflection, which is what the tables hold."""
    edges = np.append(-np.inf, quantiles)
    if (
        crystal.length / crystal.radius > 0.9e-3
        and beam.divergence < 0.15 * vr.critical_angle(crystal, beam)
        and crystal.length > 1e-4
    ):
        # A whole map of this crystal takes minutes, and its beam is narrow enough for a quadrature.
        nodes, weights = np.polynomial.hermite_e.hermegauss(5)
        pencils = vr.exit_profile(crystal, beam.replace(divergence=0.0), incidence + beam.divergence * nodes, edges)
        return np.cumsum(weights @ pencils / weights.sum())
    detector = vr.Detector(blur=beam.divergence)
    return np.cumsum(vr.deflection_map(crystal, beam.replace(divergence=0.0), incidence, edges, detector)[0])


@pytest.mark.parametrize("model", [by_the_tracker, by_the_solver])
@pytest.mark.parametrize("letter", "abdeg")
def test_deflections_match_geant4(letter, model):
    crystal, beam, incidence, levels, quantiles = table(letter)
    distance = np.abs(model(crystal, beam, incidence, quantiles) - levels).max()
    print(f"table {letter}, {model.__name__}: {distance:.4f}")
    assert distance < LIMIT
