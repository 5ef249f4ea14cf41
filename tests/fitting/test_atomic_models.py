import numpy as np
import pytest
from iminuit import Minuit
from numpy.testing import assert_allclose

import vrjax as vr
from tests import oracles
from tests.support import fit_exactly


@pytest.mark.parametrize(
    ("model", "chi2"), [("doyle-turner", 4.7), pytest.param("moliere", 20.1, marks=pytest.mark.slow)]
)
def test_nothing_free(model, chi2):
    result = fit_exactly(model=model, fixed=["scale"])
    assert (round(result.chi2, 1), result.ndof, result.converged) == (chi2, 5, True)


@pytest.mark.slow
def test_a_fit_across_planes_agrees_with_iminuit_on_a_quadrature():
    tables = {plane: vr.read_measurements(f"ua9-si{plane}") for plane in ("110", "111")}

    def chi2(scale):
        return sum(
            ((angle - oracles.mean_by_quadrature(*oracles.silicon(plane, scale=scale), radius, tolerance=1e-9)) / error)
            ** 2
            for plane, table in tables.items()
            for radius, angle, error in zip(table.radius, table.angle, table.angle_error, strict=True)
        )

    result, other = fit_exactly(*tables.values(), model="doyle-turner"), Minuit(chi2, 1.0).migrad().hesse()
    assert_allclose([result.values["scale"], result.errors["scale"]], [*other.values, *other.errors], rtol=2e-3)
    energy, period = oracles.silicon("111")
    depth = np.ptp(energy(np.linspace(0, period, 20_001)))
    assert_allclose(
        [result.values["Si111.depth"], result.errors["Si111.depth"]],
        depth * np.array([*other.values, *other.errors]),
        2e-3,
    )
    assert result.for_crystal(plane="111").potential.plane == "111"


@pytest.mark.slow
def test_scale_and_thermal_amplitude_are_recovered_from_synthetic_angles_of_two_charges():
    radii, (energy, period) = np.array([1.5, 3.0, 10.0]), oracles.silicon("110", 0.09, 1.1)
    tables = [
        vr.Measurements(
            radii,
            [oracles.mean_by_quadrature(lambda r, s=sign: s * energy(r), period, radius) for radius in radii],
            1e-8,
            momentum=400e9,
            particle=particle,
        )
        for sign, particle in ((1, "e+"), (-1, "e-"))
    ]
    result = fit_exactly(*tables, model="doyle-turner", free="thermal_amplitude")
    assert result.valid and "incoherent scattering" in str(result)
    assert_allclose([result.values["scale"], result.values["thermal_amplitude"]], [1.1, 0.09e-10], rtol=1e-4)
