"""Finer meshes. New points are middles of old edges, which gives multigrid its interpolation."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hpcplan.model.electrode import Points
from hpcplan.solvers.quasistatic.mesh import Indices, Mesh, corner_pairs, edge_keys, volumes
from hpcplan.solvers.quasistatic.space import Space

# In terms of `Mesh.with_middles`.
_QUARTERS = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]])
_DIAGONALS = np.array([[4, 9], [5, 8], [6, 7]])
_EIGHTHS = np.array(
    [
        [[0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3], *([*axis, ring[i - 1], ring[i]] for i in range(4))]
        for axis, ring in zip(_DIAGONALS, ([5, 6, 8, 7], [4, 6, 9, 7], [4, 5, 9, 8]), strict=True)
    ]
)
"""For each diagonal of the inner octahedron."""
_MARKED_SHARE = 0.7
_LEAST_VOLUME = 0.2
"""An element must keep this share of its volume when its corners move onto the surface."""


def refine_uniformly(mesh: Mesh) -> Mesh:
    """Cuts each inner octahedron along its shortest diagonal, which keeps the elements' shapes from decaying."""
    nodes = mesh.with_middles(mesh.tetrahedra)
    ends = mesh.nodes[nodes[:, _DIAGONALS]]
    shortest = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2).argmin(axis=1)
    tetrahedra = np.take_along_axis(nodes, _EIGHTHS[shortest].reshape(len(nodes), -1), axis=1).reshape(-1, 4)
    triangles = mesh.with_middles(mesh.triangles)[:, _QUARTERS].reshape(-1, 3)
    return _finer(mesh, np.arange(len(mesh.edges)), tetrahedra, triangles, np.arange(len(triangles)) // 4)


def refine_where_largest(mesh: Mesh, errors: Points) -> Mesh:
    """Halves the edges of the elements that hold most of the sum of `errors` (Doerfler's marking).

    An element with any edge to split has its longest split too, and first, which keeps its children well shaped.
    """
    falling = np.sort(errors)[::-1]
    # With some slack, so that equal elements go together whatever the rounding.
    is_marked = errors >= 0.999 * falling[np.searchsorted(falling.cumsum(), _MARKED_SHARE * falling.sum())]
    lengths = np.linalg.norm(np.subtract(*mesh.points[mesh.edges.T]), axis=1)
    rank = lengths.argsort(kind="stable").argsort()
    edges = mesh.edges_of(mesh.tetrahedra)
    longest = edges[np.arange(len(edges)), rank[edges].argmax(axis=1)]
    is_split = np.zeros(len(lengths), dtype=bool)
    is_split[edges[is_marked]] = True
    while len(lacking := longest[is_split[edges].any(axis=1) & ~is_split[longest]]):
        is_split[lacking] = True
    split = np.flatnonzero(is_split)
    tetrahedra, _ = _bisect(mesh.tetrahedra, mesh.keys[split], rank[split], len(mesh.points))
    return _finer(mesh, split, tetrahedra, *_bisect(mesh.triangles, mesh.keys[split], rank[split], len(mesh.points)))


def _bisect(simplices: Indices, keys: Indices, rank: Indices, first_point: int) -> tuple[Indices, Indices]:
    """The children, and the parent of each. All split their edges in the order of `rank`, so their faces agree."""
    done, parents = [], np.arange(len(simplices))
    while len(simplices):
        own = edge_keys(simplices)
        found = np.searchsorted(keys, own).clip(max=len(keys) - 1)
        ranks = np.where(keys[found] == own, rank[found], -1)
        is_whole: NDArray[np.bool_] = ranks.max(axis=1) < 0
        done.append((simplices[is_whole], parents[is_whole]))
        edge = ranks[~is_whole].argmax(axis=1)
        halves, rows = np.stack(2 * [simplices[~is_whole]]), np.arange(len(edge))
        for half, corner in zip(halves, corner_pairs(simplices.shape[1])[edge].T, strict=True):
            half[rows, corner] = first_point + found[~is_whole][rows, edge]
        simplices, parents = np.concatenate(halves), np.tile(parents[~is_whole], 2)
    children, parents = map(np.concatenate, zip(*done, strict=True))
    return children, parents


def _finer(mesh: Mesh, split: Indices, tetrahedra: Indices, triangles: Indices, parents: Indices) -> Mesh:
    straight = np.vstack([mesh.points, mesh.points[mesh.edges[split]].mean(axis=1)])
    points = Space(mesh, 2).points[np.r_[: len(mesh.points), len(mesh.points) + split]]
    moved = tetrahedra[(points != straight).any(axis=1)[tetrahedra].any(axis=1)]
    while len(crushed := moved[volumes(points[moved]) / volumes(straight[moved]) < _LEAST_VOLUME]):
        points[crushed] = (points[crushed] + straight[crushed]) / 2
    return replace(
        mesh,
        points=points,
        tetrahedra=tetrahedra,
        triangles=triangles,
        surface=mesh.surface[parents],
        is_contact=mesh.is_contact[parents],
        ancestry=(*mesh.ancestry, mesh.edges[split]),
    )
