"""The admittivity y = sigma + j w eps of each element.

The mesh does not follow the tissues. An element that holds several counts as a stack of layers: along them their
admittivities add, and across them their inverses.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.constants import epsilon_0
from scipy.stats import qmc

from hpcplan.model.conductor import Wrap
from hpcplan.model.electrode import Points
from hpcplan.model.mixture import OUTSIDE
from hpcplan.model.model import Model
from hpcplan.model.shares import Shares
from hpcplan.solvers.quasistatic.mesh import Indices
from hpcplan.solvers.quasistatic.sharing import in_batches
from hpcplan.solvers.quasistatic.space import Complex, Space

SAME = 1e-4
"""Admittivities that differ by less than this share are those of one tissue."""


def admittivities(model: Model, frequency: float) -> Complex:
    return 2j * np.pi * frequency * epsilon_0 * model.permittivities(frequency)


@dataclass(frozen=True)
class Layers:
    """Of each element."""

    along: Complex
    across: Complex
    normal: Points
    """Zero in an element of one tissue."""

    @property
    def is_mixed(self) -> NDArray[np.bool_]:
        return self.normal.any(axis=1)

    def tensors(self, elements: Indices) -> Complex:
        along, across, normal = (
            self.along[elements, None, None],
            self.across[elements, None, None],
            self.normal[elements],
        )
        return along * np.eye(3) + (across - along) * normal[:, :, None] * normal[:, None, :]


class Medium:
    def __init__(self, model: Model, frequency: float) -> None:
        assert model.conductor
        self._conductor = conductor = model.conductor
        values = admittivities(model, frequency)[: len(conductor.volumes)]
        is_inside = np.arange(len(values)) != OUTSIDE
        self._mean = np.average(values, weights=conductor.volumes * is_inside)
        is_wrapped = isinstance(conductor.outline, Wrap)
        present = values[is_inside & (conductor.volumes > 0)]
        self._is_uniform = np.allclose(present, self._mean, SAME, 0) and not (
            is_wrapped and conductor.belt != conductor.ends
        )
        if self._is_uniform:
            return

        shares = Shares(np.asarray(conductor.shares.material[:]), np.asarray(conductor.shares.share[:]))
        inside = shares.octant_mean(is_inside.astype(np.float32))
        along, inverse = (shares.octant_mean((y * is_inside).astype(np.complex64)) for y in (values, 1 / values))
        if is_wrapped:
            # Between the skin and the wrap is a gel like the mean tissue under the belt, and air elsewhere.
            z = conductor.grid.octant_edges()[2][1:] - conductor.grid.spacing / 4
            gap = np.where((z > conductor.belt[0]) & (z < conductor.belt[1]), self._mean, values[OUTSIDE])
            outside = np.where(inside > 1 - SAME, 0, 1 - inside)
            along, inverse, inside = along + outside * gap, inverse + outside / gap, inside + outside
        self._counts = (inside > 0).ravel()
        inside[inside == 0] = 1
        self._along, self._inverse = (along / inside).ravel(), (inverse / inside).ravel()
        level = np.log(abs(self._along) + 1e-2 * abs(self._mean), dtype=np.float32)
        level[~self._counts] = np.nan
        self._slope = np.nan_to_num(np.stack(np.gradient(level.reshape(inside.shape)), axis=-1)).reshape(-1, 3)

    def layers(self, space: Space) -> Layers:
        count = len(space.nodes)
        if self._is_uniform:
            return Layers(np.full(count, self._mean), np.full(count, self._mean), np.zeros((count, 3)))
        # The gaps between sorted points of the cube fill a tetrahedron evenly; turning them treats its corners alike.
        gaps = np.diff(np.sort(qmc.Sobol(3, scramble=False).random_base2(5) + 1 / 64), prepend=0, append=1)
        shapes = space.shapes(np.vstack([np.roll(gaps, turn, axis=1)[:, 1:] for turn in range(4)]))

        def average(elements: Indices) -> Complex:
            octants = self._conductor.octants(shapes @ space.points[space.nodes[elements]])
            samples = self._counts[octants].sum(axis=1)
            along, inverse = (
                np.where(samples, y[octants].sum(axis=1, dtype=complex) / np.maximum(samples, 1), default)
                for y, default in ((self._along, self._mean), (self._inverse, 1 / self._mean))
            )
            is_mixed = abs(along * inverse - 1) > SAME
            slopes, normal = self._slope[octants[is_mixed]], np.zeros((len(elements), 3))
            normal[is_mixed] = np.linalg.eigh(slopes.swapaxes(1, 2) @ slopes)[1][:, :, -1]
            return np.c_[along, 1 / inverse, normal]

        table = in_batches(average, np.arange(count), 2000)
        return Layers(table[:, 0], table[:, 1], table[:, 2:].real)
