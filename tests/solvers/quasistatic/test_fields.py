"""The stored fields against exact solutions."""

import numpy as np
import pytest

from tests.model.helpers import sphere
from tests.solvers.quasistatic import cases
from tests.solvers.quasistatic.cases import FREQUENCY, SIGMA, Y, cylinder, model_of, rod
from tests.solvers.support import difference, solve, solve_on_ranks

QUICK = {"method": "quasistatic", "adaptive_refinements": 0}
CORNERS = 0.02 * np.exp(2j * np.pi * np.arange(3) / 3 + 0.3j)


def test_a_rod_that_ends_on_the_cut_ends_gives_the_coaxial_field():
    model = model_of([cylinder(40, 12)], [rod(reach=6)])
    (field,) = solve(model, FREQUENCY, "quasistatic")
    errors = cases.cell_errors(field.e, cases.coaxial_field(cases.centres(model), 0.003, 0.04))
    assert np.percentile(errors[cases.clear_cells(model)], 99) < 0.01
    admittance = field.extras["conductance"][0] + 1j * field.extras["susceptance"][0]
    assert admittance == pytest.approx(2 * np.pi * Y["gel"] * 0.012 / np.log(40 / 3), rel=1e-3)
    assert not field.e[:, ~model.body].any()


@pytest.fixture(scope="module")
def tank():
    model = model_of([cylinder(48, 8)], [rod(1e3 * at.real, 1e3 * at.imag) for at in CORNERS], spacing=4)
    return model, solve(model, FREQUENCY, **QUICK)


def test_three_rods_in_a_tank_match_line_charges(tank):
    model, fields = tank
    clear = cases.clear_cells(model)
    exact, per_metre = cases.rods_in_tank(CORNERS, 0.003, 0.048, cases.centres(model)[:, clear])
    assert max(difference(field.e[:, clear], own) for field, own in zip(fields, exact, strict=True)) < 0.02
    assert cases.conductance(fields) == pytest.approx(per_metre * 0.008 * SIGMA["gel"], rel=5e-3)


def test_the_grid_keeps_the_power_of_every_drive_though_a_cell_is_wider_than_a_radius(tank):
    ratios = np.linalg.eigvals(np.linalg.solve(cases.conductance(tank[1]), cases.grid_power_form(*tank)))
    assert ratios == pytest.approx(1, abs=0.03)


def test_neither_the_ranks_nor_the_wanted_channels_change_a_field(tank, tmp_path):
    (field,) = solve_on_ranks(2, tmp_path, tank[0], FREQUENCY, channels=[1], **QUICK)
    assert difference(field.e, tank[1][1].e) < 1e-4


def test_a_needle_far_thinner_than_a_cell_keeps_its_power():
    model = model_of([cylinder(40, 10)], [rod(2, 3, radius=1)], spacing=5)
    fields = solve(model, FREQUENCY, **QUICK)
    assert cases.grid_power_form(model, fields) == pytest.approx(cases.conductance(fields), rel=0.03)


def test_round_tips_in_a_sphere_match_point_charges():
    model = model_of([sphere(30, "gel")], [rod(reach=5, radius=8)], spacing=4)
    (field,) = solve(model, FREQUENCY, "quasistatic", adaptive_refinements=2)
    assert field.extras["conductance"][0] == pytest.approx(
        SIGMA["gel"] * cases.capsule_in_sphere(5e-3, 8e-3, 0.03), 5e-3
    )


def _two_layers(model):
    """The exact field and admittance for gel out to 20 mm and lard out to 40 mm, and the cells off their surface."""
    points = cases.centres(model)
    radii, resistance = np.hypot(*points[:2]), np.log(20 / 3) / Y["gel"] + np.log(2) / Y["lard"]
    exact = cases.coaxial_field(points, 1, np.e) / resistance / np.where(radii < 0.02, Y["gel"], Y["lard"])
    return exact, 2 * np.pi * 0.008 / resistance, cases.clear_cells(model) & (abs(radii - 0.02) > 0.002)


def test_the_mesh_follows_shapes():
    model = model_of([cylinder(40, 8, "lard"), cylinder(20, 8)], [rod()])
    fields = solve(model, FREQUENCY, **QUICK)
    exact, admittance, cells = _two_layers(model)
    assert difference(fields[0].e[:, cells], exact[:, cells]) < 0.01
    assert cases.conductance(fields) == pytest.approx(admittance.real, rel=3e-3)
    assert cases.grid_power_form(model, fields) == pytest.approx(admittance.real, rel=0.03)


def test_the_same_layers_in_an_image(tmp_path):
    radii = np.hypot(*np.meshgrid(*2 * [np.arange(-42, 42, 0.5) + 0.25]))
    np.save(
        tmp_path / "labels.npy", np.repeat((radii < 40).astype(np.uint8)[..., None] + (radii < 20)[..., None], 4, 2)
    )
    labels = {"file": tmp_path / "labels.npy", "voxel_mm": [0.5, 0.5, 2], "origin_mm": [-41.75, -41.75, -3]}
    model = model_of({"labels": labels, "tissues": {1: "lard", 2: "gel"}}, [rod()])
    fields = solve(model, FREQUENCY, "quasistatic", adaptive_refinements=2)
    exact, admittance, cells = _two_layers(model)
    cells &= abs(cases.centres(model)[2]) < 0.004
    assert np.median(cases.cell_errors(fields[0].e, exact)[cells]) < 0.02
    assert cases.conductance(fields) == pytest.approx(admittance.real, rel=0.02)
    assert cases.grid_power_form(model, fields) == pytest.approx(admittance.real, rel=0.03)


def test_insulation_and_a_belt_carry_no_current_where_they_should_not():
    """By symmetry, a rod that is bare in its lower half under a belt over the upper half is the same upside down."""
    found = []
    for insulated, belt in (([20, 40], 10), ([0, 20], -10)):
        electrodes = [rod(reach=20, radius=5, insulated_mm=[insulated])]
        model = model_of([cylinder(20, 40)], electrodes, 4, belt={"height_mm": 20, "centre_z_mm": belt})
        found += solve(model, FREQUENCY, **QUICK)
    assert found[0].extras["conductance"][0] == pytest.approx(found[1].extras["conductance"][0], rel=0.02)
    assert found[0].extras["conductance"][0] < 0.5 * 2 * np.pi * SIGMA["gel"] * 0.04 / np.log(4)
    x, y, z = cases.centres(model)
    beside_insulation = found[1].e[:, model.body & (np.hypot(x, y) < 0.007) & (z < -0.002) & (z > -0.01)]
    assert abs(beside_insulation[2]).mean() > np.linalg.norm(beside_insulation[:2], axis=0).mean()
