"""An approximate inverse of the integral operator: L^-1 = A^-1 A_b.

A is the FEM operator, and A_b that of the empty background. Written as 1 + A^-1 X, the contrast would multiply the
error of a multigrid cycle.
"""

import numpy as np

from hpcplan.solvers.efie.equation import Equation
from hpcplan.solvers.fem.multigrid import preconditioner
from hpcplan.solvers.fem.operator import Edges, LumpedOperator


class DifferentialInverse:
    def __init__(self, equation: Equation) -> None:
        self._equation, system = equation, equation.system
        mesh = system.mesh
        # The Green's function has no dispersion. Averaged over directions, the lattice raises k^2 by this factor.
        excess = 1 + equation.k_squared / (16 if mesh.is_2d else 20)
        k_squared = system.k_squared(system.medium.lumped)
        self._inverse = preconditioner(mesh, k_squared / excess, system.wavenumbers)
        self._background = LumpedOperator(mesh, (k_squared != 0) * (equation.k_squared / excess))
        self._residual = np.zeros(mesh.shape, np.complex128)
        self._source, self._field = np.zeros((2, *system.vector_shape), np.complex128)

    def solve(self, residual: Edges, e: Edges) -> None:
        block = self._equation.block
        self._residual[1:-1][block] = residual
        self._equation.system.mesh.slabs.exchange(self._residual)
        self._background.apply(self._residual, self._source)
        self._inverse.solve(self._source, self._field)
        e[:] = self._field[block]

    def destroy(self) -> None:
        self._inverse.destroy()
