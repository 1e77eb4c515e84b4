from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from hpcplan.errors import CaseError, InputError
from hpcplan.solvers.efie.green import green_functions
from hpcplan.solvers.efie.settings import EfieSettings
from hpcplan.solvers.exact.cases import breast_cylinder, sphere
from tests.solvers.support import difference, model_of, solve, solve_on_ranks

BATH = {"bath": {"permittivity": 20, "conductivity_s_m": 0, "density_kg_m3": 1000}}
RING = {"preset": "ring", "count": 32, "diameter_mm": 140}


def test_the_static_green_function_is_the_cubic_lattice_s():
    green = green_functions(1e-9, (30, 30, 30)).of_charges.real
    assert green[0, 0, 0] == pytest.approx(0.2527310098, abs=1e-7)  # Watson's integral over 6
    assert green[0, 0, 0] - green[1, 0, 0] == pytest.approx(1 / 6)


def test_the_static_green_function_is_the_square_lattice_s():
    green = green_functions(1e-9, (30, 30, 1)).of_charges.real[..., 0]
    assert green[0, 0] - green[[1, 1], [0, 1]] == pytest.approx([1 / 4, 1 / np.pi], abs=1e-7)


@pytest.mark.parametrize("polarization", ["ez", "hz"])
@pytest.mark.parametrize("frequency", [1e9, 4e9, 1e10])
def test_few_products_at_any_frequency(polarization, frequency):
    plane = {"spacing_mm": 0.77, "slice_z_mm": 25, "polarization": polarization}
    model = model_of({"phantom": "breast"}, RING | {"bolus": {"material": "bath"}}, BATH, **plane)
    (field,) = solve(model, frequency, "efie", channels=[5])
    assert field.iterations + 1 <= 25
    assert field.residual <= 1e-5


def test_plain_conjugate_gradients_reach_the_same_field_slowly():
    case = breast_cylinder(1)
    (fast,), (slow,) = (solve(case.model, 2e9, "efie", scheme=scheme) for scheme in ("gmres", "conjugate-gradient"))
    assert difference(slow.e, fast.e) < 1e-3
    assert slow.iterations > 10 * fast.iterations
    with pytest.raises(CaseError, match="did not converge"):
        solve(case.model, 2e9, "efie", scheme="conjugate-gradient", max_iterations=5)


def test_three_ranks_give_the_same_field(tmp_path):
    case = sphere(10, "air")
    arguments = (case.model, case.frequency, "efie", [0])
    assert difference(solve_on_ranks(3, tmp_path, *arguments)[0].e, solve(*arguments)[0].e) < 1e-5


@pytest.mark.parametrize("method", ["efie", "fem"])
def test_a_large_slice_is_split_into_slabs(method, tmp_path):
    case = breast_cylinder(1)
    arguments = (case.model, case.frequency, method, [0])
    assert difference(solve_on_ranks(2, tmp_path, *arguments, in_slabs=True)[0].e, solve(*arguments)[0].e) < 1e-5


def test_it_agrees_with_the_fem_when_the_source_is_in_a_finite_bolus():
    body = {"shape": "sphere", "centre_mm": (5, 0, 0), "radius_mm": 40, "material": "muscle"}
    bolus = {"material": "water", "shape": "cylinder", "centre_mm": (0, 0, 0), "radius_mm": 90, "length_mm": 110}
    applicator = {"sources": [{"position_mm": (75, 10, 0), "length_mm": 70}], "bolus": bolus}
    model = model_of({"shapes": [body]}, applicator, spacing_mm=5)
    (efie,), (fem,) = (solve(model, 1e8, method) for method in ("efie", "fem"))
    assert difference(efie.e[:, model.body], fem.e[:, model.body]) < 0.01


@pytest.mark.parametrize("polarization", ["ez", "hz"])
def test_it_agrees_with_the_fem_on_a_real_breast_slice(shared_data, polarization):
    file = shared_data / "calgary_breast_2d" / "input_forwardModel.mat"
    patient = {"permittivity_map": {"file": file, "voxel_mm": 0.5, "axes": "PLS", "frequency_mhz": 1000}}
    model = model_of(patient, RING, spacing_mm=0.5, slice_z_mm=0, polarization=polarization)
    for efie, fem in zip(*(solve(model, 1e9, method, channels=[0, 13]) for method in ("efie", "fem")), strict=True):
        assert difference(efie.e[:, model.body], fem.e[:, model.body]) < 0.03


@pytest.mark.parametrize("shape", [(30, 30, 1), (30, 30, 30)])
@pytest.mark.parametrize("k", [2e-3, 0.5, 0.3 - 0.2j])
def test_the_radiated_field_obeys_gauss_s_law(shape, k):
    """div (k^2 E + J) = 0 for E = t * J + grad div (g * J) / k^2."""
    g, t = (np.squeeze(each) for each in green_functions(k, shape))
    left = k**2 * t + ndimage.laplace(g, mode="mirror")
    left.flat[0] += 1
    assert abs(left[(slice(-1),) * g.ndim]).max() < 1e-6


@pytest.mark.parametrize("polarization", ["ez", "hz"])
def test_a_bath_of_water_does_not_drown_fat(polarization):
    case = replace(breast_cylinder(0.5, "water"), frequency=5e9, polarization=polarization)
    efie, fem = (case.error(solve(case.model, case.frequency, method)[0].e, 0) for method in ("efie", "fem"))
    assert efie < 0.05 < fem  # The FEM's waves lag on their way through the bath.


def test_an_endless_body_is_refused():
    model = model_of({"phantom": "pelvis"}, {"preset": "ring-4"}, spacing_mm=20)
    with pytest.raises(InputError, match=r"solver.method: .*continued = \[\]"):
        EfieSettings().check(model, 1e8)
