"""MATLAB files, of version 5 and of the HDF5-based version 7.3. Indices keep MATLAB's order."""

from typing import Any

import h5py
import numpy as np
import scipy.io
from numpy.typing import NDArray

from hpcplan.errors import InputError
from hpcplan.model.names import listing, suggest
from hpcplan.model.readers.contents import Contents, ImageSettings, check_size

_NOT_NUMBERS = ("cell", "struct", "char", "sparse", "object")


def read(settings: ImageSettings) -> Contents:
    return Contents(_read_hdf5(settings) if h5py.is_hdf5(settings.file) else _read_version_5(settings))


def _read_version_5(settings: ImageSettings) -> NDArray[Any]:
    shapes = {name: shape for name, shape, kind in scipy.io.whosmat(settings.file) if kind not in _NOT_NUMBERS}
    name = _choose(shapes, settings.variable)
    check_size(shapes[name], 8)
    return np.asarray(scipy.io.loadmat(settings.file, variable_names=[name])[name])


def _read_hdf5(settings: ImageSettings) -> NDArray[Any]:
    with h5py.File(settings.file) as file:
        # A file's hash must cover its voxels, so links to other files are not followed.
        own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        arrays = {name: file[name] for name in own if isinstance(file[name], h5py.Dataset)}
        shapes = {name: array.shape for name, array in arrays.items() if not (array.external or array.is_virtual)}
        array = arrays[_choose(shapes, settings.variable)]
        check_size(array.shape, array.dtype.itemsize)
        values = array[()].T
    return np.asarray(values["real"] + 1j * values["imag"] if values.dtype.names else values)


def _choose(shapes: dict[str, tuple[int, ...]], wanted: str | None) -> str:
    images = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) >= 2]
    if wanted is not None and wanted not in images:
        raise InputError(f"it holds no image called '{wanted}'; {suggest(wanted, images)}")
    if wanted is None and len(images) != 1:
        raise InputError(
            f"it holds the images {listing(images)}; choose one with `variable`"
            if images
            else "it holds no 2D or 3D array outside of structs and cells; save the image as a variable of its own"
        )
    return wanted or images[0]
