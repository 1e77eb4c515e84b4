"""PETSc's flexible GMRES on operators that are Python functions, with the true residual checked."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcplan.errors import CaseError
from hpcplan.solvers.mpi import WORLD, PETSc

type LinearMap = Callable[[NDArray[np.complex128], NDArray[np.complex128]], None]
"""Reads its first argument and fills its second: this rank's parts of two vectors."""

_LONG_RESTART = 30
"""Iterations between restarts. Each keeps two vectors."""
_SHORT_RESTART = 7
_SHORT_CYCLES = 4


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
        comm: Any = WORLD,
        is_steady: bool = False,
    ) -> None:
        """`is_steady` says that the residual is likely to fall at an even rate, so that restarts lose nothing.

        Short restarts are then tried first, as they save memory and its traffic.
        """
        self._shape, self._tolerance, self._max_iterations = shape, tolerance, max_iterations
        self._short_iterations = min(_SHORT_CYCLES * _SHORT_RESTART, max_iterations) * is_steady
        size = (int(np.prod(shape)), PETSc.DETERMINE)
        self._matrix = PETSc.Mat().createPython((size, size), _Shell(operator, shape), comm)
        self._matrix.setUp()
        self._x, self._b = self._matrix.createVecs()
        self._product = self._b.duplicate()
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("fgmres")
        # A little beyond the tolerance, as the recurrence's residual drifts from the true one.
        self._ksp.setTolerances(rtol=0.98 * tolerance, atol=0)
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(_Shell(preconditioner, shape))

    def solve(self, b: NDArray[np.complex128], name: str) -> Solution:
        """The solution's array is valid until the next solve. `name` is for the error if it does not converge."""
        x, iterations = self.approximate(b)
        size = self._b.norm() or 1
        self._matrix.mult(self._x, self._product)
        self._product.axpy(-1, self._b)
        residual = self._product.norm() / size
        require_converged(name, iterations, residual, self._tolerance)
        return Solution(x, iterations, residual)

    def approximate(self, b: NDArray[np.complex128]) -> tuple[NDArray[np.complex128], int]:
        """Whatever the iterations reach, unchecked, and their count."""
        self._b.array.reshape(self._shape)[:] = b
        iterations = 0
        for restart, most in ((_SHORT_RESTART, self._short_iterations), (_LONG_RESTART, self._max_iterations)):
            if most > iterations:
                self._ksp.setGMRESRestart(restart)
                self._ksp.setTolerances(max_it=most - iterations)
                self._ksp.setInitialGuessNonzero(iterations > 0)
                self._ksp.solve(self._b, self._x)
                iterations += self._ksp.getIterationNumber()
                if self._ksp.is_converged:
                    break
        return self._x.array_r.reshape(self._shape), iterations

    def destroy(self) -> None:
        for petsc_object in (self._ksp, self._matrix, self._x, self._b, self._product):
            petsc_object.destroy()


def require_converged(name: str, iterations: int, residual: float, tolerance: float) -> None:
    if not residual <= tolerance:
        raise CaseError(
            f"{name} did not converge: its residual is {residual:.1e} after {iterations} iterations, and "
            f"solver.tolerance is {tolerance:.0e}; raise solver.max_iterations or use a finer grid"
        )
