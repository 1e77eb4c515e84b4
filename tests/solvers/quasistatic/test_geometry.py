"""The first mesh fills the body that was asked for."""

from dataclasses import replace

import numpy as np
import pytest

from hpcplan.errors import CaseError
from hpcplan.solvers.quasistatic.mesh import SIDE
from hpcplan.solvers.quasistatic.solver import shared_mesh
from tests.solvers.quasistatic.cases import cylinder, meshed_volume, model_of, rod

CAPSULE_ML = 1e-3 * np.pi * (6**2 * 8 + 4 / 3 * 6**3)


def test_an_ellipsoid_has_its_three_radii():
    egg = {"shape": "ellipsoid", "centre_mm": [0, 0, 0], "radii_mm": [20, 35, 28], "material": "gel"}
    mesh = shared_mesh(model_of([egg], [rod(reach=4, radius=6)], spacing=5), scale=2)
    on_side = mesh.points[mesh.triangles[mesh.surface == SIDE]]
    assert np.linalg.norm(on_side / [0.02, 0.035, 0.028], axis=2) == pytest.approx(1, abs=1e-4)
    assert 1e6 * meshed_volume(mesh) == pytest.approx(4e-3 / 3 * np.pi * 20 * 35 * 28 - CAPSULE_ML, rel=5e-3)


def test_a_wrap_stays_close_to_a_body_with_an_arm_in_its_top_sections():
    arm = cylinder(8, 4) | {"centre_mm": [50, 0, 28]}
    model = model_of([cylinder(30, 60), arm], [rod(reach=4, radius=6)], 5, belt={"height_mm": 24})
    mesh = shared_mesh(model, scale=2)
    assert mesh.points[:, 0].max() < 0.06
    belt = mesh.nodes[mesh.with_middles(mesh.triangles[mesh.is_contact & (mesh.surface == SIDE)])].reshape(-1, 3)
    assert np.hypot(*belt.T[:2]) == pytest.approx(0.03, abs=1e-3)
    assert (belt[:, 2].min(), belt[:, 2].max()) == pytest.approx((-0.012, 0.012))


def test_bare_metal_that_meets_the_ground_in_the_mesh_fails():
    model = model_of([cylinder(20, 8)], [rod(radius=6, name="rod")], spacing=5)
    grazing = replace(model.electrodes[0], path=((0.016, 0.003, -0.1), (0.016, 0.003, 0.1)))
    with pytest.raises(CaseError, match="'rod' is so near the skin"):
        shared_mesh(replace(model, channels=((grazing,),)), scale=2)
