"""Orders of convergence, multigrid and adaptivity."""

import numpy as np
import pytest

from hpcplan.errors import CaseError
from hpcplan.solvers.quasistatic import system
from hpcplan.solvers.quasistatic.location import Locator
from hpcplan.solvers.quasistatic.mesh import FACES, neighbours, volumes
from hpcplan.solvers.quasistatic.refinement import refine_uniformly, refine_where_largest
from hpcplan.solvers.quasistatic.settings import QuasistaticSettings
from hpcplan.solvers.quasistatic.solution import Solution
from hpcplan.solvers.quasistatic.space import Space
from tests.solvers.quasistatic import cases
from tests.solvers.quasistatic.cases import cylinder, model_of, rod


@pytest.fixture(scope="module")
def coaxial():
    return cases.mesh_and_medium(model_of([cylinder(30, 10)], [rod(radius=8)], spacing=5), scale=2)


@pytest.mark.parametrize(("order", "refinements"), [(1, 3), (2, 2)])
def test_orders_are_those_of_the_elements_and_iterations_stay_flat(coaxial, order, refinements):
    sequence = list(cases.uniform_sequence(*coaxial, order, refinements))
    errors = np.array([cases.coaxial_errors(solution, 0.008, 0.03) for solution in sequence[-2:]])
    assert np.log2(errors[0] / errors[1]) == pytest.approx([order + 1, order], abs=0.25)
    iterations = [solution.potentials.iterations[0] for solution in sequence[1:]]
    assert max(iterations) <= min(iterations) + 3
    assert sequence[-1].errors[0] == pytest.approx(errors[1, 1], rel=0.3)


def test_adaptive_refinement_needs_fewer_unknowns_and_no_more_iterations_at_the_edge_of_insulation():
    """With electrodes at fixed potentials, a conductance is too high by the square of the energy error."""
    model = model_of([cylinder(30, 20)], [rod(reach=10, radius=8, insulated_mm=[[0, 10]])], spacing=5)
    start = cases.mesh_and_medium(model, scale=2)
    *_, uniform = cases.uniform_sequence(*start, 2, 2)
    sequence = list(cases.adaptive_sequence(*start, 2, 3))
    adaptive = next(each for each in sequence if each.potentials.admittance.real < uniform.potentials.admittance.real)
    assert adaptive.unknowns < uniform.unknowns
    assert np.ptp([each.potentials.iterations[0] for each in sequence[1:]]) <= 1


def test_any_marking_leaves_a_conforming_mesh_of_the_true_volume(coaxial):
    mesh, random = coaxial[0], np.random.default_rng(1)
    for _ in range(3):
        mesh = refine_where_largest(Space(mesh, 2), random.random(len(mesh.tetrahedra)) ** 200)
        open_faces = mesh.tetrahedra[:, FACES][neighbours(mesh.tetrahedra) < 0]
        assert set(map(frozenset, open_faces)) == set(map(frozenset, mesh.triangles))
        assert len(set(np.sign(volumes(mesh.points[mesh.tetrahedra])))) == 1
    assert cases.meshed_volume(mesh) == pytest.approx(np.pi * (0.03**2 - 0.008**2) * 0.01, rel=1e-3)


def test_points_are_found_in_curved_elements(coaxial):
    space, random = Space(coaxial[0], 2), np.random.default_rng(2)
    radii, angles, heights = random.uniform((0.008, 0, -0.005), (0.03, 7, 0.005), (2000, 3)).T
    points = np.c_[radii * np.cos(angles), radii * np.sin(angles), heights]
    elements, places = Locator(space).locate(points)
    found = (space.shapes(places)[:, None] @ space.points[space.nodes[elements]])[:, 0]
    assert abs(found - points).max() < 1e-4


@pytest.mark.parametrize("order", [1, 2], ids=["one level", "multigrid"])
def test_petsc_needs_no_mumps(coaxial, monkeypatch, order):
    usual = Solution(*coaxial, QuasistaticSettings(order=order)).potentials
    monkeypatch.setattr(system, "has_mumps", lambda: False)
    without = Solution(*coaxial, QuasistaticSettings(order=order)).potentials
    assert without.iterations == usual.iterations
    assert without.values == pytest.approx(usual.values, abs=1e-9)


def test_a_solve_that_does_not_converge_fails(coaxial):
    with pytest.raises(CaseError, match="channel 0 did not converge"):
        Solution(refine_uniformly(coaxial[0]), coaxial[1], QuasistaticSettings(max_iterations=1))
