"""A field that is linear in space, which interpolation must give back exactly, saved as other programs would."""

import itertools

import h5py
import numpy as np
import pytest
import scipy.io

from hpcplan.errors import InputError
from hpcplan.solvers.imported.settings import ImportedSettings
from hpcplan.solvers.imported.solver import channel_fields
from tests.model.helpers import build, sphere

ORDER = ["channel", "component", "x", "y", "z"]
TWO = {"sources": [{"position_mm": [x, -70, 0], "length_mm": 10} for x in (0, 20)]}
BALL = {"shapes": [sphere(25, centre=(10, -5, 20))]}
SLOPES = np.random.default_rng(0).normal(size=(2, 3, 4, 2)) @ [1, 1j]
POINTS = {"x": np.linspace(-70, 70, 9), "y": np.array([-70.0, -31, -2, 5, 40, 70]), "z": np.linspace(70, -70, 7)}


def field(points):
    """(channel, component, ...) at points (3, ...) in mm of LPS."""
    return np.tensordot(SLOPES, [*points, np.full_like(points[0], 30)], 1)


def mesh(axes):
    return np.array(np.meshgrid(*axes, indexing="ij"))


E = field(mesh(POINTS.values()))


@pytest.fixture(scope="module")
def model():
    return build(BALL, applicator=TWO)


def settings(file, entry=None, **keys):
    usual = {"amplitude": "peak", "time_factor": "exp(+jwt)", "dimensions": ORDER}
    fields = [{"patient": "p", "frequency_mhz": 100, "file": file, **(entry or {})}]
    return ImportedSettings(**usual | keys, fields=fields)


def assert_exact(chosen, model, components=slice(None)):
    exact = field(1e3 * mesh(map(model.region_grid.centres, range(3))))[:, components]
    np.testing.assert_allclose(list(channel_fields(chosen, model)), exact, atol=1e-4)


def npz(folder, name="f.npz", **arrays):
    np.savez(folder / name, **{"E": E, **POINTS} | arrays)
    return folder / name


def test_rms_phasors_of_the_other_time_convention_in_metres(tmp_path, model):
    file = npz(tmp_path, E=E.conj() / np.sqrt(2), **{name: along / 1e3 for name, along in POINTS.items()})
    assert_exact(settings(file, amplitude="rms", time_factor="exp(-iwt)", coordinate_unit="m"), model)


def test_all_48_frames_turn_positions_and_vectors(tmp_path, model):
    for order, signs in itertools.product(itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)):
        towards = np.eye(3)[list(order)] * np.array(signs)[:, None]
        axes = "".join(("LPS" if sign > 0 else "RAI")[axis] for axis, sign in zip(order, signs, strict=True))
        points = np.tensordot(towards.T, mesh(POINTS.values()), 1) + np.reshape([3, -4, 5], (3, 1, 1, 1))
        file = npz(tmp_path, E=np.einsum("ij,cj...->ci...", towards, field(points)))
        assert_exact(settings(file, {"origin_mm": (3, -4, 5)}, axes=axes), model)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_matlab_with_a_file_a_channel_and_a_variable_a_component(tmp_path, model, version):
    names, files = ["Ex", "Ey", "Ez"], [tmp_path / f"{channel}.mat" for channel in range(2)]
    for file, channel in zip(files, E, strict=True):
        if version == "5":
            scipy.io.savemat(file, dict(zip(names, channel, strict=True)) | POINTS)
            continue
        with h5py.File(file, "w", userblock_size=512) as saved:
            saved.update({name: along[:, None] for name, along in POINTS.items()})
            for name, part in zip(names, channel, strict=True):
                saved[name] = np.rec.fromarrays([part.real.T, part.imag.T], names="real,imag")
    assert_exact(settings(files, variable=names, dimensions=["x", "y", "z"]), model)


def test_hdf5_in_another_order_with_even_steps(tmp_path, model):
    with h5py.File(tmp_path / "f.h5", "w") as saved:
        saved["results/E"] = field(mesh([np.arange(-50, 70, step) for step in (5, 8, 10)])).T
    keys = {"variable": "/results/E", "dimensions": ORDER[::-1], "voxel_mm": (5, 8, 10)}
    assert_exact(settings(tmp_path / "f.h5", {"origin_mm": (-50, -50, -50)}, **keys), model)


def test_a_slice_needs_only_its_own_components(tmp_path):
    plane = field(mesh([POINTS["x"], POINTS["y"], [20.0]]))[..., 0]
    ez, hz = (build(BALL, applicator=TWO, slice_z_mm=20, polarization=name) for name in ("ez", "hz"))
    assert_exact(settings(npz(tmp_path, E=plane[:, 2]), dimensions=["channel", "x", "y"]), ez, slice(2, 3))
    assert_exact(settings(npz(tmp_path, E=plane[:, :2]), dimensions=ORDER[:4]), hz, slice(2))
    with pytest.raises(InputError, match="components that ez lacks"):
        settings(npz(tmp_path)).check(ez, 1e8)


@pytest.mark.parametrize(
    ("arrays", "keys", "message"),
    [
        ({"E": abs(E)}, {}, "not complex"),
        ({"E": E[:1]}, {}, "1 channels and the applicator has 2"),
        ({"E": E[:, :2]}, {}, "2 components, not 3"),
        ({"E": E * np.nan}, {}, "not finite round"),
        ({"x": POINTS["x"] / 1e3}, {}, "spans x = .*coordinate_unit"),
        ({"z": np.arange(8)}, {}, "8 positions, but the field has 7"),
        ({"y": np.zeros(6)}, {}, "neither rise nor fall"),
        ({}, {"variable": "e"}, "did you mean 'E'"),
        ({}, {"dimensions": ORDER[1:]}, "name each of its indices"),
    ],
)
def test_a_field_that_does_not_fit_is_refused(tmp_path, model, arrays, keys, message):
    with pytest.raises(InputError, match=rf"solver\.fields: f\.npz: .*{message}"):
        settings(npz(tmp_path, **arrays), **keys).check(model, 1e8)


def test_a_file_that_is_cut_short_is_refused(tmp_path, model):
    file = npz(tmp_path)
    file.write_bytes(file.read_bytes()[:5000])
    with pytest.raises(InputError, match="cut short"):
        settings(file).check(model, 1e8)


def test_fields_are_keyed_by_their_own_file_alone(tmp_path):
    one = settings(npz(tmp_path))
    other = settings(npz(tmp_path, "g.npz", E=2 * E), {"frequency_mhz": 80})
    both, before = one.model_copy(update={"fields": other.fields + one.fields}), one.fingerprint()
    assert both.narrowed("p", 100).fingerprint() == before
    npz(tmp_path, E=3 * E[:, :, 1:])
    assert both.narrowed("p", 100).fingerprint() != before
    with pytest.raises(InputError, match="0 entries are for patient q at 100 MHz"):
        both.narrowed("q", 100)
