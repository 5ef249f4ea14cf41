"""An ordinary slip raises an InputError that names the argument."""

import inspect

import numpy as np
import pytest

import vrjax as vr
from tests.support import PARABOLA, PROTONS

CRYSTAL = vr.Crystal(PARABOLA, 10.0, 2e-3)
MAP = vr.MeasuredMap(np.arange(11) * 1e-5, np.arange(-10, 11) * 1e-5, np.ones((10, 20)))
EVENTS = {"incidence [urad]": [1.0, 2.0], "deflection [urad]": [1.0, 2.0]}
FUNCTIONS = [getattr(vr, name) for name in vr.__all__] + [
    getattr(vr.asymptotic, name) for name in vr.asymptotic.__all__
]
MODELS = [each for each in FUNCTIONS if inspect.isfunction(each) and "crystal" in inspect.signature(each).parameters]


@pytest.mark.parametrize("function", [*MODELS, vr.PhaseGrid.covering, vr.OrbitGrid.covering])
def test_every_model_function_names_a_wrong_crystal_or_beam(function):
    rest = [0.5 for each in list(inspect.signature(function).parameters.values())[2:] if each.default is each.empty]
    for first, second, name in [
        (PROTONS, CRYSTAL, "crystal"),
        (PARABOLA, PROTONS, "crystal"),
        (CRYSTAL, 400e9, "beam"),
    ]:
        with pytest.raises(vr.InputError, match=f"^{name} must be"):
            function(first, second, *rest)


def map_cost(**options):
    return vr.MapCost(MAP, **{"radius": 13.33, "length": 2e-3, "beam": PROTONS} | options)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: vr.design(PARABOLA, 400e9, beyond=5e-6), "beam"),
        (lambda: vr.design(PARABOLA, PROTONS, beyond=5e-6, bounds={"length": 1e-3}), "bounds on length"),
        (lambda: vr.design(PARABOLA, PROTONS, between=1e-4), "between"),
        (lambda: vr.design(PARABOLA, PROTONS, beyond=5e-6, curvature_shape="free"), "curvature_shape"),
        (lambda: vr.read_histogram(EVENTS, window=30e-6), "window"),
        (lambda: vr.read_histogram(EVENTS, window=("30urad", "130urad")), "window"),
        (lambda: vr.read_histogram(EVENTS, unit=1e-6), "unit"),
        (lambda: vr.measure_peak(MAP.projected(), 1e-5), "search"),
        (lambda: MAP.merged(0, 2), "rows"),
        (lambda: MAP.projected(1e-5), "window"),
        (lambda: vr.fit(constraints={"depth": 20.0}), "constraints"),
        (lambda: vr.fit(bounds={"depth": 20.0}), "bounds"),
        (lambda: vr.fit(start=[20.0, 6e11]), "start"),
        (lambda: vr.fit(free=3), "free"),
        (lambda: vr.fit(radius_error="5%"), "radius_error"),
        (lambda: vr.fit("ua9-si110", vr.Cost(), model="parabolic"), "__call__"),
        (lambda: vr.scan(CRYSTAL, PROTONS, [1.0, 2.0]), "axes"),
        (lambda: map_cost(beam=400e9), "beam"),
        (lambda: map_cost(bins=3e-6), "bins"),
        (lambda: map_cost(curvature_shape="free"), "curvature_shape"),
    ],
)
def test_a_slip_is_named(call, name):
    with pytest.raises(vr.InputError, match=name):
        call()
