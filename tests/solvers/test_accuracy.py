"""The frequency-domain solvers against exact fields, in absolute value and phase."""

from dataclasses import replace

import numpy as np
import pytest

from hpcplan.solvers.exact.cases import breast_cylinder, pelvis_cylinder, sphere
from tests.solvers.support import solve

pytestmark = pytest.mark.parametrize("method", ["fem", "efie"])


def errors(case, method, clearance_mm=None):
    fields = solve(case.model, case.frequency, method)
    return np.array([case.error(field.e, field.channel, clearance_mm) for field in fields])


@pytest.mark.parametrize("background", ["water", "air"])
def test_dipole_beside_a_layered_sphere(method, background):
    assert errors(sphere(5, background), method).max() < 0.05


def test_the_error_in_a_sphere_falls_with_the_spacing(method):
    coarse, fine = (errors(sphere(spacing), method, clearance_mm=10) for spacing in (10, 5))
    assert np.all(fine < coarse / 2)


@pytest.mark.parametrize("background", ["water", "air"])
def test_layered_cylinder_in_ez(method, background):
    assert errors(pelvis_cylinder(5, background), method).max() < 0.01


def test_ez_converges_at_second_order(method):
    (coarse,), (fine,) = (errors(pelvis_cylinder(spacing), method, clearance_mm=10) for spacing in (10, 5))
    assert 1.7 < np.log2(coarse / fine) < 2.5


@pytest.mark.parametrize("background", ["breast-fat", "air", "muscle"])
def test_layered_cylinder_in_hz(method, background):
    assert errors(breast_cylinder(0.5, background), method).max() < 0.03


def test_a_source_between_nodes_is_as_accurate_as_one_on_a_node(method):
    for position in ((200, 40, 0), (202.5, 42.5, 0)):
        assert errors(replace(pelvis_cylinder(), sources=[{"position_mm": position}]), method).max() < 0.01
