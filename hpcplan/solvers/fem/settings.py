"""`[solver]` for `method = "fem"`."""

import math
from typing import Literal

from pydantic import Field

from hpcplan.model.grid import Grid
from hpcplan.model.model import Model
from hpcplan.solvers.interface import SolverSettings
from hpcplan.solvers.resolution import check_resolution


class FemSettings(SolverSettings):
    method: Literal["fem"] = "fem"
    tolerance: float = Field(1e-6, gt=0, le=1e-2)
    """The true residual that every channel must reach, relative to its source."""
    max_iterations: int = Field(300, ge=1)

    def memory(self, grid: Grid, frequency: float) -> float:
        nodes = math.prod(cells + 18 for cells in grid.shape if cells > 1)
        return (4000 if grid.is_2d else 3000) * nodes + 4e8 * (self.ranks + 1)

    def check(self, model: Model, frequency: float) -> list[str]:
        return check_resolution(model, frequency)
