"""MATLAB files, of version 5 and of the HDF5-based version 7.3. Indices keep MATLAB's order."""

from hpcplan.errors import InputError
from hpcplan.model.names import listing, suggest
from hpcplan.model.readers.arrays import array_shapes, read_array
from hpcplan.model.readers.contents import Contents, ImageSettings


def read(settings: ImageSettings) -> Contents:
    return Contents(read_array(settings.file, _choose(array_shapes(settings.file), settings.variable)))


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
