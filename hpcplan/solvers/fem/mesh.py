"""A tensor-product mesh split over ranks, and the layout of arrays on its edges."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hpcplan.solvers.fem import kernels
from hpcplan.solvers.fem.axis import Axis
from hpcplan.solvers.slabs import Slabs

_VECTOR_LANES = 8


@dataclass(frozen=True)
class Mesh:
    axes: tuple[Axis, Axis, Axis]
    slabs: Slabs

    @property
    def unknowns(self) -> int:
        return 3 * self.axes[0].nodes * self.axes[1].nodes * self.axes[2].nodes

    @cached_property
    def shape(self) -> tuple[int, int, int, int]:
        """Of this rank's complex arrays over edges, with ghosts. Rows along z fill whole vector registers."""
        _, y, z = self.axes
        row = 1 if z.is_invariant else -(-z.nodes // _VECTOR_LANES) * _VECTOR_LANES
        return len(self.slabs.owned) + 2, 3, y.nodes + 2, row + 2

    @property
    def interior(self) -> tuple[slice, slice, slice, slice]:
        """The part of such an array that belongs to this rank's nodes."""
        return slice(1, -1), slice(None), slice(1, -1), slice(1, self.axes[2].nodes + 1)

    def ghosted(self, axis: int, values: NDArray[Any]) -> NDArray[Any]:
        """Values at all the nodes of an axis, cut and padded with zeros to match this rank's arrays."""
        start, size = ((self.slabs.start, self.shape[0]), (0, self.shape[2]), (0, self.shape[3]))[axis]
        padding = [(1, _VECTOR_LANES + 1)] + [(0, 0)] * (values.ndim - 1)
        return np.pad(values, padding)[start : start + size]

    def mass(self, k_squared: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """k^2 (dual area) / length, less j k (dual width) / length on the absorbing boundary.

        It is zero exactly where there is no unknown.
        """

        def along(axis: int, values: NDArray[np.complex128]) -> NDArray[np.complex128]:
            return self.ghosted(axis, values).reshape(np.roll((-1, 1, 1), axis))

        mass = k_squared.copy()
        for component, edges in enumerate(mass.swapaxes(0, 1)):
            faces = [along(index, axis.boundary_ratios) for index, axis in enumerate(self.axes) if index != component]
            absorbing = np.broadcast_to(faces[0] + faces[1], edges.shape)
            on_boundary = np.nonzero(absorbing)
            edges[on_boundary] -= 1j * np.sqrt(edges[on_boundary]) * absorbing[on_boundary]
            for index, axis in enumerate(self.axes):
                edges *= along(index, axis.inverse_widths if index == component else axis.dual_widths)
        return mass

    def metric(self) -> NDArray[np.complex128]:
        metric = np.zeros((1, 2, 3, max(self.shape)), np.complex128)
        for index, axis in enumerate(self.axes):
            for kind, widths in ((kernels.INVERSE, axis.inverse_widths), (kernels.DUAL, axis.dual_widths)):
                local = self.ghosted(index, widths)
                metric[0, kind, index, : len(local)] = 1 if axis.is_invariant else local
        return metric


def split(edges: NDArray[np.complexfloating], real: DTypeLike) -> NDArray[np.floating]:
    """The layout with real and imaginary parts apart."""
    return np.stack([edges.real, edges.imag], axis=2, dtype=real)


def joined(parts: NDArray[np.floating]) -> NDArray[np.complex128]:
    return parts[:, :, 0] + np.complex128(1j) * parts[:, :, 1]
