"""Linear and quadratic Lagrange elements. Quadratic ones are curved to the boundary.

A place in an element is given by its barycentric coordinates for corners 1 to 3.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcplan.model.electrode import Points
from hpcplan.solvers.quasistatic.mesh import Indices, Mesh, corner_pairs, volumes

type Complex = NDArray[np.complex128]

GAUSS = (np.full((4, 4), (5 - 5**0.5) / 20) + np.eye(4) / 5**0.5)[:, 1:]
"""Four places of equal weight, exact to degree 2."""
_FIRST, _SECOND = corner_pairs(4).T
_SLOPES = np.vstack([-np.ones(3), np.eye(3)])
_LEAST_JACOBIAN = 0.1
"""Of a curved element at its corners, relative to the straight one."""


def barycentric(places: Points) -> Points:
    return np.concatenate([1 - places.sum(axis=-1, keepdims=True), places], axis=-1)


def invert(matrices: Points) -> tuple[Points, Points]:
    """The inverses and determinants of 3 x 3 matrices, several times faster than LAPACK's."""
    a, b, c = np.moveaxis(matrices, -2, 0)
    adjugate = np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)], axis=-1)
    determinant = np.einsum("...a,...a->...", a, adjugate[..., 0])
    return adjugate / determinant[..., None, None], determinant


class Space:
    def __init__(self, mesh: Mesh, order: int) -> None:
        self.mesh, self.order = mesh, order
        self.points, self.nodes, self.ancestry = mesh.points, mesh.tetrahedra, mesh.ancestry
        self.is_curved = np.zeros(len(self.nodes), dtype=bool)
        contacts = mesh.triangles[mesh.is_contact]
        if order == 2:
            self.nodes, contacts = mesh.with_middles(mesh.tetrahedra), mesh.with_middles(contacts)
            self.ancestry = (*mesh.ancestry, mesh.edges)
            self._curve()
        self.is_fixed = np.zeros(len(self.points), dtype=bool)
        self.is_fixed[contacts] = True
        self.drives = np.zeros((len(self.points), len(mesh.electrodes)))
        """(node, channel): 1 V on the channel's own electrode."""
        for channel in range(len(mesh.electrodes)):
            self.drives[contacts[mesh.surface[mesh.is_contact] == channel], channel] = 1

    def _curve(self) -> None:
        """As far as turns no element inside out."""
        mesh = self.mesh
        straight = np.vstack([mesh.points, mesh.points[mesh.edges].mean(axis=1)])
        self.points = np.vstack([mesh.points, mesh.middles])
        self.is_curved = (abs(self.points - straight) > 1e-12).any(axis=1)[self.nodes].any(axis=1)
        nodes, slopes = self.nodes[self.is_curved], self.slopes(np.eye(4)[:, 1:])
        flat = 6 * volumes(straight[nodes])[:, None]
        while (
            is_crushed := (np.linalg.det(slopes @ self.points[nodes][:, None]) / flat).min(1) < _LEAST_JACOBIAN
        ).any():
            crushed = nodes[is_crushed]
            self.points[crushed] += 0.3 * (straight[crushed] - self.points[crushed])

    def shapes(self, places: Points) -> Points:
        """The basis functions, (..., node)."""
        weights = barycentric(places)
        if self.order == 1:
            return weights
        return np.concatenate([weights * (2 * weights - 1), 4 * weights[..., _FIRST] * weights[..., _SECOND]], axis=-1)

    def slopes(self, places: Points) -> Points:
        """Their derivatives by the place, (..., 3, node)."""
        weights, slopes = barycentric(places)[..., None, :], _SLOPES.T
        if self.order == 1:
            return slopes + 0 * weights
        middles = weights[..., _FIRST] * slopes[:, _SECOND] + weights[..., _SECOND] * slopes[:, _FIRST]
        return np.concatenate([(4 * weights - 1) * slopes, 4 * middles], axis=-1)

    def gradients(self, elements: Indices, places: Points) -> tuple[Points, Points]:
        """Of the basis functions, (..., axis, node), and the element's volume by its Jacobian there."""
        slopes = self.slopes(places)
        inverse, determinant = invert(slopes @ self.points[self.nodes[elements]])
        return inverse @ slopes, abs(determinant) / 6

    def at_gauss(self, elements: Indices) -> tuple[Points, Points]:
        """`gradients` as (element, place, axis, node), and the weights of integration."""
        gradients, volume = self.gradients(elements[:, None], GAUSS)
        return gradients, volume / len(GAUSS)


def times(real: Points, values: NDArray[Any]) -> Complex:
    """real @ values, without turning the first into complex numbers."""
    return (real @ np.ascontiguousarray(values, dtype=np.complex128).view(np.float64)).view(np.complex128)
