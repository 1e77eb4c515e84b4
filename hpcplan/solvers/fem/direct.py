"""The operator as an assembled PETSc matrix, and its factorisation: for 2D, and for the coarsest grid in 3D."""

from functools import reduce
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hpcplan.solvers.fem.mesh import Mesh
from hpcplan.solvers.mpi import WORLD, PETSc

_SMALL_SLICE = 200_000
"""Up to so many unknowns in 2D, PETSc's own factors, whole on each rank, solve faster than MUMPS's small fronts."""


def stiffness(mesh: Mesh) -> sparse.csr_array:
    """K = C^T (dual length / area) C on this rank's edges, ghosts included, in the order (component, x, y, z)."""
    inverse = [mesh.ghosted(index, axis.inverse_widths) for index, axis in enumerate(mesh.axes)]
    dual = [mesh.ghosted(index, axis.dual_widths) for index, axis in enumerate(mesh.axes)]

    def difference(along: int) -> sparse.csr_array:
        factors = [sparse.eye_array(len(widths)) for widths in dual]
        factors[along] = sparse.eye_array(len(dual[along]), k=1) - factors[along]
        return reduce(sparse.kron, factors).tocsr() * (not mesh.axes[along].is_invariant)

    differences = [difference(axis) for axis in range(3)]
    curls, weights = [], []
    for a, b in combinations(range(3), 2):
        curls.append([{a: -differences[b], b: differences[a]}.get(axis) for axis in range(3)])
        weights.append(reduce(np.kron, [inverse[axis] if axis in (a, b) else dual[axis] for axis in range(3)]))
    curl = sparse.block_array(curls, format="csr")
    return (curl.T @ (sparse.diags_array(np.concatenate(weights)) @ curl)).tocsr()


class DirectSolver:
    """Solves (K - M) e = b by a sparse factorisation, spread over the ranks by MUMPS, or else whole on each."""

    def __init__(self, mesh: Mesh, mass: NDArray[np.complex128]) -> None:
        self._is_unknown = mass != 0
        self._is_unknown[[0, -1]] = False
        count = int(self._is_unknown.sum())
        numbers = np.full(mass.shape, -1, PETSc.IntType)
        numbers[self._is_unknown] = (WORLD.exscan(count) or 0) + np.arange(count)
        mesh.slabs.exchange(numbers)

        order = np.arange(mass.size).reshape(mass.swapaxes(0, 1).shape).swapaxes(0, 1)
        operator = stiffness(mesh) - sparse.diags_array(mass.swapaxes(0, 1).ravel())
        rows = operator.tocsr()[order[self._is_unknown]][:, order[numbers >= 0]]
        rows.sort_indices()
        self._matrix = PETSc.Mat().createAIJ(
            ((count, None), (count, None)),
            csr=(rows.indptr.astype(PETSc.IntType), numbers[numbers >= 0][rows.indices], rows.data),
        )
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)

        self._factors = PETSc.PC().create()
        self._factors.setOperators(self._matrix)
        is_small_slice = mesh.axes[2].is_invariant and self._matrix.getSize()[0] <= _SMALL_SLICE
        if PETSc.Sys.hasExternalPackage("mumps") and not is_small_slice:
            self._factors.setType("cholesky")
            self._factors.setFactorSolverType("mumps")
            self._factors.setFactorSetUpSolverType()
            self._factors.getFactorMatrix().setMumpsIcntl(7, 5)  # order with METIS, if it is there
        else:
            self._factors.setType("redundant")
        self._factors.setUp()
        self._b, self._e = self._matrix.createVecs()

    def solve(self, b: NDArray[np.complex128], e: NDArray[np.complex128]) -> None:
        """On vectors, which have no halos."""
        self._b.array[:] = b[self._is_unknown[1:-1]]
        self._factors.apply(self._b, self._e)
        e.fill(0)
        e[self._is_unknown[1:-1]] = self._e.array_r

    def destroy(self) -> None:
        for petsc_object in (self._factors, self._matrix, self._b, self._e):
            petsc_object.destroy()
