"""The uniform grid of cubic cells, in the patient's LPS frame and in metres."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

type Box = tuple[slice, slice, slice]
"""A block of a grid's cells, with explicit starts and stops."""


@dataclass(frozen=True)
class Grid:
    origin: tuple[float, float, float]
    """The lowest corner of the first cell."""
    spacing: float
    shape: tuple[int, int, int]
    """Cells along x, y and z. A 2D study has one cell along z, centred on its slice."""

    @property
    def is_2d(self) -> bool:
        return self.shape[2] == 1

    def nodes(self, axis: int) -> NDArray[np.float64]:
        return self.origin[axis] + self.spacing * np.arange(self.shape[axis] + 1, dtype=np.float64)

    def centres(self, axis: int) -> NDArray[np.float64]:
        return self.nodes(axis)[:-1] + self.spacing / 2

    def crop(self, box: Box) -> "Grid":
        x, y, z = (corner + self.spacing * cells.start for corner, cells in zip(self.origin, box, strict=True))
        nx, ny, nz = (cells.stop - cells.start for cells in box)
        return Grid((x, y, z), self.spacing, (nx, ny, nz))
