"""PETSc's flexible GMRES on operators that are Python functions, with the true residual checked."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcplan.errors import CaseError
from hpcplan.solvers.mpi import PETSc

type LinearMap = Callable[[NDArray[np.complex128], NDArray[np.complex128]], None]
"""Reads its first argument and fills its second: this rank's parts of two vectors."""

RESTART = 30
"""Iterations between restarts. Each keeps two vectors."""


class Solution(NamedTuple):
    x: NDArray[np.complex128]
    iterations: int
    residual: float


class _Shell:
    """The context of a shell matrix or preconditioner."""

    def __init__(self, function: LinearMap, shape: tuple[int, ...]) -> None:
        self._function, self._shape = function, shape

    def mult(self, _owner: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._function(x.array_r.reshape(self._shape), y.array.reshape(self._shape))

    apply = mult


class Krylov:
    """One set-up for all right-hand sides. The flexible variant allows a preconditioner in single precision."""

    def __init__(
        self,
        shape: tuple[int, ...],
        operator: LinearMap,
        preconditioner: LinearMap,
        tolerance: float,
        max_iterations: int,
    ) -> None:
        self._shape, self._tolerance = shape, tolerance
        size = (int(np.prod(shape)), PETSc.DETERMINE)
        self._matrix = PETSc.Mat().createPython((size, size), _Shell(operator, shape))
        self._matrix.setUp()
        self._x, self._b = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create()
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("fgmres")
        self._ksp.setGMRESRestart(RESTART)
        # A little beyond the tolerance, as the recurrence's residual drifts from the true one.
        self._ksp.setTolerances(rtol=0.98 * tolerance, atol=0, max_it=max_iterations)
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(_Shell(preconditioner, shape))

    def solve(self, b: NDArray[np.complex128], name: str) -> Solution:
        """The solution's array is valid until the next solve. `name` is for the error if it does not converge."""
        x = self.approximate(b)
        iterations = self._ksp.getIterationNumber()
        product = self._b.duplicate()
        self._matrix.mult(self._x, product)
        product.axpy(-1, self._b)
        residual = product.norm() / (self._b.norm() or 1)
        product.destroy()
        require_converged(name, iterations, residual, self._tolerance)
        return Solution(x, iterations, residual)

    def approximate(self, b: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """Whatever the iterations reach, unchecked: for use inside a preconditioner."""
        self._b.array.reshape(self._shape)[:] = b
        self._ksp.solve(self._b, self._x)
        return self._x.array_r.reshape(self._shape)

    def destroy(self) -> None:
        for petsc_object in (self._ksp, self._matrix, self._x, self._b):
            petsc_object.destroy()


def require_converged(name: str, iterations: int, residual: float, tolerance: float) -> None:
    if not residual <= tolerance:
        raise CaseError(
            f"{name} did not converge: its residual is {residual:.1e} after {iterations} iterations, and "
            f"solver.tolerance is {tolerance:.0e}; raise solver.max_iterations or use a finer grid"
        )
