"""NumPy arrays. Pickled objects are never loaded."""

import numpy as np

from hpcplan.model.readers.contents import Contents, ImageSettings, check_size


def read(settings: ImageSettings) -> Contents:
    mapped = np.lib.format.open_memmap(settings.file, mode="r")
    check_size(mapped.shape, mapped.dtype.itemsize)
    return Contents(np.array(mapped))
