"""`[solver]` for `method = "fem"`."""

from typing import Literal

from pydantic import Field

from hpcplan.model.grid import Grid
from hpcplan.model.model import Model
from hpcplan.solvers.interface import SolverSettings


class FemSettings(SolverSettings):
    method: Literal["fem"] = "fem"
    tolerance: float = Field(1e-6, gt=0, le=1e-2)
    """The true residual that every channel must reach, relative to its source."""
    max_iterations: int = Field(500, ge=1)

    def memory(self, grid: Grid, frequency: float) -> float:
        nx, ny, nz = grid.shape
        return 2500.0 * (nx + 20) * (ny + 20) * (nz + 20) + 4e8 * self.ranks

    def check(self, model: Model, frequency: float) -> list[str]:
        return []
