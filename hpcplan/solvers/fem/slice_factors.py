"""The factors L D L^T of a slice's operator, whole on one rank.

Triangular solves are most of the cost of a slice with many channels. These read L alone, in single precision where that
is enough, and take under half the time of PETSc's or MUMPS's, whose gains lie in larger fronts than a slice has.
"""

from typing import Any

import numpy as np
from numba import uint64
from numpy.typing import DTypeLike
from scipy.sparse.linalg import splu

from hpcplan.solvers.compiled import indirect_kernel
from hpcplan.solvers.fem.mesh import Mesh
from hpcplan.solvers.fem.operator import Edges

_LEAF = 2
"""Half cells across a block that is not cut again."""


class SliceFactors:
    def __init__(self, mesh: Mesh, k_squared: Edges, real: DTypeLike) -> None:
        mass, dtype = mesh.mass(k_squared), np.result_type(real, 1j)
        unknowns = _dissected(np.flatnonzero(mass), mass.shape)
        matrix = mesh.assembled(mass)[unknowns][:, unknowns].tocsc()
        # Without pivoting, U is D L^T. SuperLU still reorders within its elimination tree.
        factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        self._unknowns = unknowns[np.argsort(factors.perm_c)] - mass[0].size
        lower = factors.L.astype(dtype)
        lower.sort_indices()
        self._factors = lower.indptr, lower.indices, lower.data, (1 / factors.U.diagonal()).astype(dtype)
        self._work = np.empty(len(unknowns), dtype)

    def solve(self, b: Edges, e: Edges) -> None:
        e.fill(0)
        _substitute(*self._factors, self._unknowns, b.ravel(), self._work, e.ravel())

    def destroy(self) -> None:
        """It holds nothing of PETSc's."""


def _dissected(places: Any, shape: tuple[int, ...]) -> Any:
    """In the order of nested dissection: each half of a block, and then the edges on the line between them."""
    i, component, j, _ = np.unravel_index(places, shape)
    centres = np.array([2 * i + (component == 0), 2 * j + (component == 1)])  # in half cells
    low, high = np.zeros_like(centres), np.broadcast_to([[2 * shape[0]], [2 * shape[2]]], centres.shape).copy()
    ranks, is_open = np.zeros(len(places), np.int64), np.ones(len(places), bool)
    axis = 0
    while (high - low)[:, is_open].max(initial=0) > _LEAF:
        line = (low[axis] + high[axis]) // 4 * 2
        is_above, is_on = centres[axis] > line, centres[axis] == line
        ranks = 3 * ranks + is_open * (is_above + 2 * is_on)
        is_open &= ~is_on
        low[axis], high[axis] = np.where(is_above, line, low[axis]), np.where(is_above, high[axis], line)
        axis = 1 - axis
    return places[np.argsort(ranks, kind="stable")]


@indirect_kernel
def _substitute(starts: Any, rows: Any, lower: Any, inverse: Any, unknowns: Any, b: Any, x: Any, e: Any) -> None:
    """Each column of L begins with its unit diagonal."""
    for column in range(len(x)):
        x[column] = b[unknowns[column]]
    for column in range(len(x)):
        value = x[column]
        for entry in range(uint64(starts[column] + 1), uint64(starts[column + 1])):
            x[uint64(rows[entry])] -= lower[entry] * value
    for column in range(len(x) - 1, -1, -1):
        value = x[column] * inverse[column]
        for entry in range(uint64(starts[column] + 1), uint64(starts[column + 1])):
            value -= lower[entry] * x[uint64(rows[entry])]
        x[column] = e[unknowns[column]] = value
