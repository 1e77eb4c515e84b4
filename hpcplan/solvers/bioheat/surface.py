"""Where heat crosses the body's surface: the faces of its staircase, and the true surface behind them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from hpcplan.model.model import Model
from hpcplan.model.patient import Face
from hpcplan.model.shares import Shares, merge_octants
from hpcplan.solvers.bioheat.settings import ThermalSettings

type Real = NDArray[np.float64]

_FACES: tuple[tuple[Face, Face], ...] = (("right", "left"), ("anterior", "posterior"), ("inferior", "superior"))
_BLUR = 0.55
"""In cells: just wide enough to hide the octants."""
_LEAST_DEPTH = 0.01


class Exchange(NamedTuple):
    """Each entry takes conductance (T - temperature) watts per volume out of one of the body's cells."""

    cells: NDArray[np.intp]
    conductance: Real
    temperature: Real
    volume: Real
    """The tissue between the cell's face and the true surface, in cells. It is negative where the face sticks out."""


def exchanges(model: Model, shares: Shares, resistivity: Real, settings: ThermalSettings) -> Exchange:
    """`shares` are those of the region, and `resistivity` is 1 / k in the body's cells."""
    return Exchange(*map(np.concatenate, zip(*_by_side(model, shares, resistivity, settings), strict=True)))


def _by_side(model: Model, shares: Shares, resistivity: Real, settings: ThermalSettings) -> Iterator[Exchange]:
    """A face across axis a stands for |n_a| of its own area of the true surface, whose normal is n.

    Its flux passes the tissue between the cell's centre and that surface, and then the film 1 / h. This is exact for
    a plane at any angle to the grid. Gas in the body, and the cuts through tissue at the region's edge, take no heat.
    """
    body, spacing = model.body, model.grid.spacing
    tissue = shares.octant_mean(np.array(model.is_tissue, dtype=np.float32))
    depths, slopes = _depths_and_slopes(tissue)
    rest, numbers = 1 - merge_octants(tissue), np.arange(len(model.materials))
    media = [
        (shares.cell_mean(np.array(numbers == number, dtype=np.float32)), transfer, temperature)
        for number, transfer, temperature in (
            (0, settings.air_heat_transfer_w_m2_k, settings.air_temperature_c),
            (model.bolus, settings.heat_transfer_w_m2_k, settings.bolus_temperature_c),
        )
    ]
    places = np.array(body.nonzero())
    for axis in range(2 if model.grid.is_2d else 3):
        for step, face in zip((-1, 1), _FACES[axis], strict=True):
            beside = places.copy()
            beside[axis] = np.clip(places[axis] + step, 0, body.shape[axis] - 1)
            is_cut = beside[axis] == places[axis]
            cells = np.flatnonzero(is_cut | ~body[*beside])
            inner, outer, is_cut = places[:, cells], beside[:, cells], is_cut[cells]
            slope = slopes[:, *inner] + slopes[:, *outer]
            area = np.where(is_cut, 1, np.abs(slope[axis]) / (np.linalg.norm(slope, axis=0) + 1e-12))
            depth = np.where(is_cut, 0.5, np.maximum(np.minimum(depths[*inner], area), _LEAST_DEPTH))
            resistance = depth * spacing * resistivity[cells]
            volume = area * (depth - area / 2)

            condition = settings.faces.get(face)
            is_end = (condition is not None) & (step * inner[axis] == (step * places[axis]).max())
            if isinstance(condition, float):
                held = (area / (resistance * spacing))[is_end]
                yield Exchange(cells[is_end], held, np.full(len(held), condition), volume[is_end])
            for share, transfer, temperature in media:
                part = share[*outer] / np.maximum(rest[*outer], 0.5)
                conductance = part * area * transfer / (1 + transfer * resistance) / spacing
                on = np.flatnonzero(~is_end & ~is_cut & (conductance > 0))
                yield Exchange(cells[on], conductance[on], np.full(len(on), temperature), (part * volume)[on])


def _depths_and_slopes(tissue: NDArray[np.float32]) -> tuple[Real, Real]:
    """How many cells each centre lies under the surface, and a vector along the surface's normal there.

    Under a Gaussian blur, the tissue's share near a plane is the normal distribution function of the depth.
    """
    offsets = (np.arange(10) - 4.5) / 2
    bell = np.exp(-((offsets / _BLUR) ** 2) / 2)
    bell /= bell.sum()

    def blurred(octants: NDArray[np.float32], axis: int, weights: Real) -> NDArray[np.float32]:
        at_corners = scipy.ndimage.correlate1d(octants, weights, axis, mode="nearest")
        return at_corners.take(np.arange(1, octants.shape[axis], 2), axis)

    share, slopes = tissue, list[NDArray[np.float32]]()
    for axis in range(3):
        slopes = [*(blurred(slope, axis, bell) for slope in slopes), blurred(share, axis, bell * offsets)]
        share = blurred(share, axis, bell)
    width = np.sqrt(_BLUR**2 + 0.5**2 / 12)  # An octant's own width adds to the blur.
    return width * scipy.special.ndtri(np.clip(share, 0.5, 0.9999), dtype=np.float64), np.array(slopes, np.float64)
