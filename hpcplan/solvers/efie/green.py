"""The background's Green's functions on the lattice of edges. Lengths are in units of the spacing.

A current J radiates the field t * J + grad div (g * J) / k^2. In a continuum t and g are the same function.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.fft import dstn, idstn
from scipy.special import hankel2

_NEAR = 24
"""Beyond this many cells, the lattice's static Green's function equals its asymptotic series."""
_LEAST_PHASE = 1e-3
"""Below this k, rounding would spoil t, and g serves as well."""


class Green(NamedTuple):
    """At the offsets 0, 1, 2... along each axis."""

    of_charges: NDArray[np.complex128]
    """g, with (laplacian + k^2) g = -delta. Its waves are the continuum's, and its static part is the lattice's."""
    of_currents: NDArray[np.complex128]
    """t = -(laplacian g + delta) / k^2, by the lattice's differences.

    The field is then (curl curl (g * J) - J) / k^2, which obeys Gauss's law exactly. With g in the place of t, the
    background's permittivity would be off by k^2 / 16, which in a bath of water is much of fat's.
    """


def green_functions(k: complex, shape: Sequence[int]) -> Green:
    """A third axis of 1 means 2D."""
    sizes = shape[:2] if shape[2] == 1 else shape
    green, static = _green_and_static_part(k, [size + 1 for size in sizes])
    inside = tuple(map(slice, sizes))
    if abs(k) < _LEAST_PHASE:
        return Green(np.atleast_3d(green[inside]), np.atleast_3d(green[inside]))
    # The static part's laplacian is -delta, but only to within an error that 1 / k^2 would magnify.
    laplacian = ndimage.laplace(green - static, mode="mirror")
    return Green(np.atleast_3d(green[inside]), np.atleast_3d(laplacian[inside] / -(k**2)))


def _green_and_static_part(k: complex, sizes: Sequence[int]) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
    dimensions = len(sizes)
    r, continuous, excess = _static([np.arange(size) for size in sizes])
    near = tuple(slice(min(size, _NEAR)) for size in r.shape)
    excess[near] += _near_remainder(dimensions)[near]
    # The excess fades with the wave, but only from the second order in k r on.
    fading = np.exp(-1j * k * r) * (1 + 1j * k * r)
    if dimensions == 2:
        green = -0.25j * hankel2(0, k * r) + excess * fading
        green[0, 0] = excess[0, 0] - 0.25j - (np.log(k / 2) + np.euler_gamma) / (2 * np.pi)
    else:
        green = np.exp(-1j * k * r) / (4 * np.pi * r) + excess * fading
        green[0, 0, 0] = excess[0, 0, 0] - 1j * k / (4 * np.pi)
    return green, continuous + excess


def _static(offsets: list[NDArray[np.int64]]) -> tuple[NDArray[np.float64], ...]:
    """The distance, the continuous static Green's function, and the lattice's leading excess. 1, 0, 0 at the origin."""
    along = np.ix_(*(values.astype(np.float64) for values in offsets))
    squares = np.asarray(sum(values**2 for values in along))
    r = np.sqrt(np.maximum(squares, 1))
    fourth_powers = sum(values**4 for values in along) / r**4
    if len(offsets) == 2:
        continuous, excess = -np.log(r) / (2 * np.pi), (4 * fourth_powers - 3) / (24 * np.pi * r**2)
    else:
        continuous, excess = 1 / (4 * np.pi * r), (5 * fourth_powers - 3) / (32 * np.pi * r**3)
    return r, continuous * (squares > 0), excess * (squares > 0)


def _near_remainder(dimensions: int) -> NDArray[np.float64]:
    """The rest of the excess: it solves the lattice's Poisson equation for what the series misses."""
    _, continuous, excess = _static([np.arange(-_NEAR, _NEAR + 1)] * dimensions)
    series = continuous + excess
    missed = np.sum([np.roll(series, step, axis) - series for axis in range(dimensions) for step in (-1, 1)], axis=0)
    missed[(_NEAR,) * dimensions] += 1
    along = 2 - 2 * np.cos(np.pi * np.arange(1, 2 * _NEAR) / (2 * _NEAR))
    inner = dstn(missed[(slice(1, -1),) * dimensions], type=1) / sum(np.ix_(*[along] * dimensions))
    return idstn(inner, type=1)[(slice(_NEAR - 1, None),) * dimensions]
