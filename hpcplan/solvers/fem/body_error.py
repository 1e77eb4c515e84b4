"""How far the field in the body is from converged.

A residual is measured against the source. Where little of a source's field reaches the body, as from a short dipole far
away in air, a small residual can still outweigh that field. It acts as a false current, so this compares the residual
in and round the body with the currents k^2 e that really flow in it.
"""

import numpy as np

from hpcplan.model.model import Model
from hpcplan.solvers.fem.operator import Edges
from hpcplan.solvers.fem.system import System


class BodyError:
    def __init__(self, model: Model, system: System) -> None:
        self._comm, (self._region, planes) = system.mesh.slabs.comm, system.block(model.region)
        k_squared = system.k_squared(system.medium.lumped)[1:-1][self._region]
        self._weights = np.abs(k_squared).astype(np.float32) * model.body[planes, None]

    def __call__(self, e: Edges, residual: Edges) -> float:
        parts = residual[self._region], self._weights * e[self._region]
        false, real = self._comm.allreduce(np.array([np.linalg.norm(part) for part in parts]) ** 2)
        return float(np.sqrt(false / real)) if real else 0.0
