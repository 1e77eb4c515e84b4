"""The exact series, against closed forms."""

import numpy as np
import pytest
from scipy.constants import c, mu_0
from scipy.special import hankel2

from hpcplan.solvers.exact.cylinder import layered_cylinder_field
from hpcplan.solvers.exact.sphere import dipole_field, layered_sphere_field

POINTS = np.random.default_rng(0).uniform(-0.03, 0.03, (20, 3))


def test_a_sphere_of_the_background_leaves_the_dipole_field():
    dipole = {"position": (0.05, 0.06, 0.09), "moment": (1.0, 2.0, 3.0), "frequency": 2e8}
    series = layered_sphere_field(POINTS, [0.03, 0.06], [40 - 9j] * 3, **dipole)
    np.testing.assert_allclose(series, dipole_field(POINTS, permittivity=40 - 9j, **dipole), rtol=1e-8)


def test_a_small_sphere_weakens_a_uniform_field_as_in_electrostatics():
    dipole = {"position": (0, 0, 1.0), "moment": (1.0, 0.0, 0.0), "frequency": 1e6}
    centre = np.array([[1e-5, 0, 0]])
    inside = layered_sphere_field(centre, [0.002], [60 - 30j, 2], **dipole, orders=3)
    assert inside[0, 0] == pytest.approx(dipole_field(centre, permittivity=2, **dipole)[0, 0] * 6 / (64 - 30j), 1e-3)


def test_a_cylinder_of_the_background_leaves_the_line_source_field():
    omega, source = 2 * np.pi * 3e8, np.array([0.1, 0.04, 0])
    k = omega / c * np.sqrt(20 - 5j)
    dx, dy, _ = (POINTS - source).T
    r = np.hypot(dx, dy)
    ez, hz = (layered_cylinder_field(POINTS, [0.02, 0.05], [20 - 5j] * 3, source, kind, 3e8) for kind in ("ez", "hz"))
    np.testing.assert_allclose(ez[:, 0], -omega * mu_0 / 4 * hankel2(0, k * r), rtol=1e-8)
    # E = -curl F with F = z H0(k r) / 4j.
    np.testing.assert_allclose(hz, (k * hankel2(1, k * r) / 4j / r)[:, None] * np.transpose([dy, -dx]), rtol=1e-8)
