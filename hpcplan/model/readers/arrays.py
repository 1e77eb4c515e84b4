"""Files of named arrays: MATLAB 5 and 7.3, HDF5 and `.npz`. Indices keep the order of the program that wrote them."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from hpcplan.errors import InputError
from hpcplan.model.names import suggest
from hpcplan.model.readers.contents import check_size

type Shape = tuple[int, ...]

_NOT_NUMBERS = ("cell", "struct", "char", "sparse", "object")
_COMPLEX_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))


def array_shapes(path: Path) -> dict[str, Shape]:
    """Of all the arrays in a file, from their headers."""
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            order = -1 if _is_matlab(path) else 1
            return {name: array.shape[::order] for name, array in _own_arrays(file).items()}
    if _is_matlab(path):
        return {name: shape for name, shape, kind in scipy.io.whosmat(path) if kind not in _NOT_NUMBERS}
    with zipfile.ZipFile(path) as archive:
        return {name.removesuffix(".npy"): _npy_shape(archive, name) for name in archive.namelist()}


def read_array(path: Path, name: str) -> NDArray[Any]:
    import h5py

    shapes, name = array_shapes(path), name.removeprefix("/")
    if name not in shapes:
        raise InputError(f"it holds no array called '{name}'; {suggest(name, shapes)}")
    check_size(shapes[name] or (1,), 8)
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            check_size(shapes[name] or (1,), file[name].dtype.itemsize)
            values = _joined(np.asarray(file[name][()]))
        return values.T if _is_matlab(path) else values
    if _is_matlab(path):
        return np.asarray(scipy.io.loadmat(path, variable_names=[name])[name])
    with np.load(path, allow_pickle=False) as arrays:
        return np.asarray(arrays[name])


def _is_matlab(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


def _own_arrays(file: Any) -> dict[str, Any]:
    """A file's hash must cover its numbers, so those that it takes from other files are left out."""
    found = {}

    def note(name: str, node: Any) -> None:
        # MATLAB keeps the contents of cells under "#refs#".
        if getattr(node, "shape", None) is not None and not (node.external or node.is_virtual or name[0] == "#"):
            found[name] = node

    file.visititems(note)
    return found


def _npy_shape(archive: zipfile.ZipFile, name: str) -> Shape:
    npy = np.lib.format
    with archive.open(name) as member:
        read_header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
        return read_header(member)[0]


def _joined(values: NDArray[Any]) -> NDArray[Any]:
    """HDF5 has complex numbers as records of two parts, which each program names in its own way."""
    parts = {name.lower(): values[name] for name in values.dtype.names or ()}
    for real, imaginary in _COMPLEX_PARTS:
        if set(parts) == {real, imaginary}:
            return np.asarray(parts[real] + 1j * parts[imaginary])
    return values
