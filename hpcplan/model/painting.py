"""Layers of images and solids, painted into octants by their volume shares."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hpcplan.model.grid import Edges
from hpcplan.model.image import Image
from hpcplan.model.mixture import OUTSIDE, Mixture
from hpcplan.model.solids import Solid


class Filled(NamedTuple):
    solid: Solid
    material: int


type Layer = Filled | Image
"""An image here is aligned with the axes, and holds materials."""

_SAMPLES = 120
_LATTICE = ((np.outer((1, 23, 43), np.arange(_SAMPLES)) % _SAMPLES + 0.5) / _SAMPLES - 0.5).astype(np.float32)
"""Points in the unit cube, (axis, point). Along each axis they are evenly spaced and all differ, so that a flat layer
is resolved to 1/120 of an octant. The multipliers are those that measure oblique cuts best."""
_BATCH = 1024
"""Octants sampled at once, few enough to stay in the cache."""


def paint(layers: Sequence[Layer], edges: Edges, materials: int) -> Mixture:
    """Later layers cover earlier ones."""

    def mixtures() -> Iterator[Mixture]:
        for is_image, run in groupby(layers, lambda layer: isinstance(layer, Image)):
            group = list(run)
            yield from (_paint_image(layer, edges, materials) for layer in group if isinstance(layer, Image))
            if not is_image:
                yield _paint_solids([layer for layer in group if isinstance(layer, Filled)], edges, materials)

    return reduce(lambda below, above: above.over(below), mixtures())


def _paint_image(image: Image, edges: Edges, materials: int) -> Mixture:
    mixture = Mixture.pure(np.pad(image.voxels, 1, constant_values=OUTSIDE), materials)
    for axis in np.argsort([len(new) / len(old) for old, new in zip(image.edges, edges, strict=True)], kind="stable"):
        mixture = mixture.rebinned(int(axis), np.r_[-np.inf, image.edges[axis], np.inf], edges[axis])
    return mixture


def _paint_solids(layers: Sequence[Filled], edges: Edges, materials: int) -> Mixture:
    """Solids are sampled together, so that a shell between two of them has its true volume however thin it is."""
    centres = [((along[:-1] + along[1:]) / 2).astype(np.float32) for along in edges]
    widths = np.array([along[1] - along[0] for along in edges], dtype=np.float32)
    reach = np.linalg.norm(widths) / 2
    index = np.full([len(along) for along in centres], OUTSIDE, dtype=np.int32)
    is_cut = np.zeros(index.shape, dtype=bool)
    for solid, material in layers:
        low, high = solid.bounds()
        box = tuple(slice(*np.searchsorted(centres[a], (low[a] - reach, high[a] + reach))) for a in range(3))
        distance = solid.distance(*np.ix_(*(along[cells] for along, cells in zip(centres, box, strict=True))))
        np.copyto(index[box], material, where=distance <= -reach)
        np.copyto(is_cut[box], distance > -reach, where=distance < reach)
    where = np.nonzero(is_cut)
    points = np.stack([along[cells] for along, cells in zip(centres, where, strict=True)])
    # Neighbours mirror the lattice, so a symmetric body stays symmetric and the lattice's errors cancel in a cell.
    steps = (widths[:, None] * (np.stack(where) % 2 * 2 - 1)).astype(np.float32)
    recipes = [
        _sample(layers, points[:, start : start + _BATCH], steps[:, start : start + _BATCH], reach, materials)
        for start in range(0, points.shape[1], _BATCH)
    ]
    mixture = Mixture.pure(index, materials)
    return mixture.mixed_at(where, sparse.vstack(recipes, format="csr")) if recipes else mixture


def _sample(
    layers: Sequence[Filled],
    centres: NDArray[np.float32],
    steps: NDArray[np.float32],
    reach: np.floating,
    materials: int,
) -> sparse.csr_array:
    points = centres[:, :, None] + steps[:, :, None] * _LATTICE[:, None, :]
    found = np.full(points.shape[1:], OUTSIDE, dtype=np.uint16)
    met = {OUTSIDE}
    for solid, material in layers:
        distance = solid.distance(*centres)
        if distance.min() < reach:
            met.add(material)
            found[distance <= -reach] = material
            near = np.flatnonzero(abs(distance) < reach)
            found[near] = np.where(solid.distance(*points[:, near]) < 0, material, found[near])
    columns = np.array(sorted(met))
    counts = np.stack([np.count_nonzero(found == int(material), axis=1) for material in columns], axis=1)
    rows, used = np.nonzero(counts)
    shares = (counts[rows, used] / _SAMPLES).astype(np.float32)
    return sparse.csr_array((shares, (rows, columns[used])), shape=(len(found), materials))
