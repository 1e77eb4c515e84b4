"""The interface term T^T diag(F - H) T of `averaging`, stepped explicitly.

Each row is a capacitor F - H on the voltage T E. Put directly across the edges, it would need a linear solve in every
step. So it is charged through an inductor, the smallest that keeps the step stable: the pair resonates near the
lattice's cut-off, far above any frequency of interest. The circuit is passive and reciprocal.
"""

from typing import Any

import numpy as np
from scipy import sparse

from hpcplan.solvers.fdtd import kernels
from hpcplan.solvers.fdtd.debye import Capacitors
from hpcplan.solvers.fdtd.filling import Filling
from hpcplan.solvers.fdtd.lattice import Lattice

_STABILITY = 0.9
_NEARBY = 512


class Interfaces:
    """Rows that meet the edges of two ranks are stepped by both."""

    def __init__(self, filling: Filling, lattice: Lattice) -> None:
        self._e, self._capacitors = lattice.e, Capacitors(filling.excess, lattice.dt)
        # The step is stable if sum of g (T E - v)^2 / 4 over the rows stays within the energy that the curl leaves
        # over. Each edge's room is shared among the rows that read it, and Cauchy's inequality then gives g.
        sizes, places = abs(filling.tangential), filling.places
        room = filling.media.instant - lattice.layout.dimensions * lattice.courant**2
        demand = np.zeros(len(lattice.e))
        demand[places] = sizes.sum(axis=0)[places] / room
        lattice.layout.exchange(demand)
        self._g = (4 * _STABILITY / (sizes @ demand + 1 / filling.excess.instant)).astype(np.float32)
        self._gather = _in_fours(filling.tangential * self._g[:, None])
        self._scatter = _in_fours(filling.tangential.T * -lattice.gain[:, None])

    def reset(self) -> None:
        self._capacitors.reset()

    def read(self) -> None:
        """Before the sweep: advance the currents, and with them the capacitors."""
        capacitors = self._capacitors
        capacitors.supply -= self._g * capacitors.e
        kernels.add_product(*self._gather, self._e, capacitors.supply)
        capacitors.advance()

    def draw(self) -> None:
        """After the sweep: take the same charge from the edges."""
        kernels.add_product(*self._scatter, self._capacitors.supply, self._e)


def _in_fours(matrix: Any) -> tuple[Any, Any, Any, Any]:
    """For `add_product`. Nearby rows are sorted by length, so that few zeros make the rows of a four equally long."""
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    lengths = np.diff(matrix.indptr)
    rows = np.flatnonzero(lengths)
    rows = rows[np.lexsort((lengths[rows], np.arange(len(rows)) // _NEARBY))]
    used, spare = matrix[rows], (0, -len(rows) % 4)
    starts = np.append(0, np.cumsum(np.pad(lengths[rows], spare).reshape(-1, 4).max(axis=1)))
    row = np.repeat(np.arange(len(rows)), lengths[rows])
    places = starts[row // 4] + np.arange(used.nnz) - used.indptr[row], row % 4
    columns, weights = np.zeros((starts[-1], 4), np.uint32), np.zeros((starts[-1], 4), np.float32)
    columns[places], weights[places] = used.indices, used.data
    return starts.astype(np.uint64), columns, weights, np.pad(rows, spare).astype(np.uint32).reshape(-1, 4)
