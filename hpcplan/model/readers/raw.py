"""Bare voxels, laid out as the study says."""

import numpy as np

from hpcplan.model.readers.contents import Contents, ImageSettings, check_size, read_rest, unpack


def read(settings: ImageSettings) -> Contents:
    assert settings.shape
    dtype = np.dtype(settings.dtype).newbyteorder(settings.byte_order)
    check_size(settings.shape, dtype.itemsize)
    with settings.file.open("rb") as file:
        file.seek(settings.header_bytes)
        return Contents(unpack(read_rest(file), settings.shape, dtype))
