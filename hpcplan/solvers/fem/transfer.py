"""Moving edge arrays between a mesh and the next coarser one."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hpcplan.solvers.fem import kernels
from hpcplan.solvers.fem.axis import Axis
from hpcplan.solvers.fem.mesh import Mesh, joined, split

type Factor = tuple[NDArray[np.uint32], NDArray[np.floating]]


class Transfer:
    """Prolongation evaluates the coarse edge functions: constant along an edge, linear across. Restriction is its
    transpose. Both map gradients to gradients, as the smoother needs."""

    def __init__(self, fine: Mesh, width: float, real: DTypeLike) -> None:
        kept = [axis.nodes_kept(width) for axis in fine.axes]
        x, y, z = (axis.coarsened(nodes) for axis, nodes in zip(fine.axes, kept, strict=True))
        self.fine, self.coarse = fine, Mesh((x, y, z), fine.slabs.at(np.searchsorted(kept[0], fine.slabs.bounds)))
        self._real = real
        planes, _, rows, _ = self.coarse.shape
        self._halfway = np.zeros((planes, 3, 2, rows, fine.shape[3]), real)
        """Coarse in x and y, and fine in z. The step along z, which does not vectorise, so has the fewest rows."""

        on_nodes, on_edges = zip(*map(_interpolations, fine.axes, kept), strict=True)
        self._up = self._factors(on_nodes, on_edges, self.coarse, fine)
        self._down = self._factors([m.T for m in on_nodes], [m.T for m in on_edges], fine, self.coarse)
        node_means = [_mean(m.T * np.abs(axis.dual_widths)) for m, axis in zip(on_nodes, fine.axes, strict=True)]
        self._mean = self._factors(node_means, [m.T for m in on_edges], fine, self.coarse)

    def _factors(self, on_nodes: Any, on_edges: Any, source: Mesh, target: Mesh) -> list[list[Factor]]:
        """For each component and axis, the one-dimensional matrix as at most three entries a row."""

        def compress(axis: int, matrix: NDArray[np.float64]) -> Factor:
            local = target.ghosted(axis, source.ghosted(axis, matrix.T).T)
            local = np.pad(local, ((0, 0), (0, 1)))
            columns = np.argsort(local == 0, axis=1, kind="stable")[:, :3]
            weights = np.take_along_axis(local, columns, axis=1)
            return np.where(weights == 0, 0, columns).astype(np.uint32), weights.astype(self._real)

        return [
            [compress(axis, (on_edges if axis == component else on_nodes)[axis]) for axis in range(3)]
            for component in range(3)
        ]

    def add_prolonged(self, coarse: NDArray[Any], fine: NDArray[Any]) -> None:
        for component, (x, y, z) in enumerate(self._up):
            kernels.transfer_along_rows(coarse, component, z, self._halfway)
            kernels.transfer_rows(self._halfway, component, x, y, fine, True)
        self.fine.slabs.exchange(fine)

    def restrict(self, fine: NDArray[Any], coarse: NDArray[Any]) -> None:
        self.fine.slabs.exchange(fine)
        self._descend(self._down, fine, coarse)

    def average(self, fine: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """A material property on the coarse edges, weighted as in the Galerkin product P^T M P."""
        coarse = split(np.zeros(self.coarse.shape, np.complex64), self._real)
        self._descend(self._mean, split(fine, self._real), coarse)
        return joined(coarse)

    def _descend(self, factors: list[list[Factor]], fine: NDArray[Any], coarse: NDArray[Any]) -> None:
        self._halfway[[0, -1]] = 0
        for component, (x, y, z) in enumerate(factors):
            kernels.transfer_rows(fine, component, x, y, self._halfway, False)
            kernels.transfer_along_rows(self._halfway, component, z, coarse)
        self.coarse.slabs.exchange(coarse)


def _mean(weights: NDArray[np.float64]) -> NDArray[np.float64]:
    return weights / weights.sum(axis=1, keepdims=True)


def _interpolations(axis: Axis, kept: NDArray[np.int64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """(fine, coarse) matrices: for values at nodes, and for integrals over cells."""
    positions = np.append(0, np.cumsum(np.abs(axis.widths)))
    on_nodes = np.stack([np.interp(positions, positions[kept], unit) for unit in np.eye(len(kept))], axis=1)
    on_edges = np.zeros_like(on_nodes)
    cells = np.arange(len(axis.widths))
    parents = np.searchsorted(kept, cells, side="right") - 1
    on_edges[cells, parents] = np.diff(positions) / np.diff(positions[kept])[parents]
    return on_nodes, on_edges
