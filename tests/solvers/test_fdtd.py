"""The time-domain solver against exact fields and against `fem`."""

import numpy as np
import pytest

from hpcplan.errors import CaseError
from hpcplan.solvers.exact.cases import breast_cylinder, pelvis_cylinder
from hpcplan.solvers.fdtd import drive, solver
from hpcplan.solvers.fdtd.band import Band, split_into_bands
from hpcplan.solvers.fdtd.debye import Debye
from hpcplan.solvers.fdtd.recording import record
from hpcplan.solvers.fdtd.settings import FdtdSettings
from hpcplan.solvers.fdtd.transform import Transform, settle
from hpcplan.solvers.interface import FieldProblem
from tests.solvers.fdtd_models import ball, lumpy, make_model
from tests.solvers.support import difference, solve


def test_fem_gives_the_same_field_and_reactions():
    model = lumpy()
    (ours,), (theirs,) = (solve(model, 3e8, method, channels=[1]) for method in ("fdtd", "fem"))
    assert difference(ours.e[:, model.body], theirs.e[:, model.body]) < 0.02
    assert ours.extras["reaction"][0] == pytest.approx(theirs.extras["reaction"][0], rel=0.02)


def test_one_pulse_gives_what_fem_gives_at_each_frequency():
    shapes = [ball("fat", 60, shape="cylinder"), ball("muscle", 45, shape="cylinder")]
    model = make_model(shapes, 4, "hz", sources=[{"position_mm": (81, 7, 0)}], bolus={"material": "water"})
    wanted = [(frequency, 0) for frequency in (1e8, 2e8, 4e8)]
    fields = list(solver.solve(FieldProblem(model, wanted), FdtdSettings()))
    assert len({field.iterations for field in fields}) == 1
    for field, (frequency, _) in zip(fields, wanted, strict=True):
        assert 0 < field.extras["fit_error"][0] < 5e-3
        assert difference(field.e[:, model.body], solve(model, frequency)[0].e[:, model.body]) < 0.02


def test_pulse_and_sine_agree_within_the_tolerance():
    model = pelvis_cylinder(10).model
    sine, pulse = (solve(model, 1e8, "fdtd", waveform=waveform)[0] for waveform in ("sine", "pulse"))
    assert difference(pulse.e, sine.e) < 1e-3


@pytest.mark.parametrize(("medium", "polarization"), [("air", "hz"), ("muscle", "ez")])
def test_the_absorbing_layer_reflects_under_minus_60_db(medium, polarization):
    def probed(reach_mm):
        """A second, idle source moves the layer away."""
        idle = [{"position_mm": (sign * reach_mm, sign * reach_mm, 0), "channel": "idle"} for sign in (-1, 1)]
        shapes = [ball("vacuum" if medium == "air" else medium, 10, shape="cylinder")]
        sources = [{"position_mm": (0, 0, 0)}, *idle]
        model = make_model(shapes, 4, polarization, sources=sources, bolus={"material": medium})
        probes = {"side": np.array([0.04, 0, 0]), "corner": np.array([0.04, 0.04, 0])}
        return record(model, 0, (4e8, 8e8), probes, [], FdtdSettings(absorbing_cells=None if reach_mm < 50 else 20)).E

    near, far = probed(40), probed(160)
    echo = abs(near - far).max(["time_ns", "component"]) / abs(far).max(["time_ns", "component"])
    assert min(len(near), len(far)) == len(near - far)
    assert 20 * np.log10(echo.max()) < -60


def test_the_margin_does_not_change_the_field():
    model = pelvis_cylinder(10, "air").model
    near, far = (solve(model, 1e8, "fdtd", margin=margin)[0].e for margin in (None, 30.0))
    assert difference(near, far) < 2e-3


def test_a_run_that_does_not_settle_fails():
    with pytest.raises(CaseError, match=r"did not settle in 4 periods.*solver\.max_periods"):
        solve(pelvis_cylinder(10).model, 1e8, "fdtd", max_periods=4)


def test_a_run_that_diverges_fails(monkeypatch):
    monkeypatch.setattr(drive, "_STABILITY", 1.5)
    with pytest.raises(CaseError, match="diverged"):
        solve(pelvis_cylinder(10, "air").model, 1e8, "fdtd")


def test_fits_are_passive_and_recover_debye_media():
    random, frequencies, times = np.random.default_rng(0), np.geomspace(1e8, 8e8, 6), np.array([3e-10, 1.5e-9])
    media = Debye(times, (1 + random.random((50, 4))) * [20, 1e10, 10, 10])
    assert Debye.fit(media.at(frequencies), frequencies, times).weights == pytest.approx(media.weights, rel=1e-3)
    active = Debye.fit(media.at(frequencies).conj() - 30, frequencies, times)
    assert active.weights.min() >= 0
    assert active.instant.min() >= 1


def test_tissues_are_fitted_over_a_band_and_too_wide_a_band_is_split():
    materials = breast_cylinder(2).model.materials
    assert Band(materials, np.geomspace(3e9, 9e9, 9), 5e-3).errors.max() < 5e-3
    bands = split_into_bands(materials, np.array([1e7, 2e7, 2e9, 3e9]), FdtdSettings())
    assert [list(band.frequencies) for band in bands] == [[1e7, 2e7], [2e9, 3e9]]


@pytest.mark.parametrize("is_pulse", [False, True])
def test_a_sharp_resonance_is_extrapolated_to_its_settled_value(is_pulse):
    """It lies 1 % from the drive and has a Q of 300, so by itself it would take 700 periods to settle."""
    clock = drive.Drive(np.array([1.0]), is_pulse, 0.02)
    pole, state = np.exp(2 * np.pi * (1.01j - 1 / 600) * clock.dt), np.zeros(1, complex)

    def advance(current):
        state[:] = pole * state + current

    response = Transform(lambda: state.real, clock, judged=np.s_[:,])
    settle(advance, clock, [response], 1e-3, max_periods=40)
    z = np.exp(2j * np.pi * clock.dt)
    exact = (1 / (1 - pole / z) + 1 / (1 - pole.conjugate() / z)) / (2 * np.sqrt(z))
    assert response.phasors.item() == pytest.approx(exact, rel=2e-3)
