"""A line source beside a layered cylinder on the z axis. Time factor exp(+j w t).

The field along the axis, u = Ez or Hz, is a series of cylindrical waves. It is continuous, and so is its radial
derivative, which for Hz is first divided by the permittivity.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c, epsilon_0, mu_0
from scipy.special import hankel2, jv

type Complex = NDArray[np.complex128]


def layered_cylinder_field(
    points: NDArray[np.float64],
    radii: Sequence[float],
    permittivities: Sequence[complex],
    position: Sequence[float],
    polarization: Literal["ez", "hz"],
    frequency: float,
    orders: int = 50,
) -> Complex:
    """Ez, (n, 1), for 1 A, or Ex and Ey, (n, 2), for a magnetic current of 1 V, at points within the cylinder.

    `radii` rise, and `permittivities` ends with that of the space outside.
    """
    omega = 2 * np.pi * frequency
    eps = np.array(permittivities, complex)
    k = omega / c * np.sqrt(eps)
    slope_factor = k if polarization == "ez" else k / eps
    r, phi = np.maximum(np.hypot(points[:, 0], points[:, 1]), 1e-9), np.arctan2(points[:, 1], points[:, 0])
    angle = phi - np.arctan2(position[1], position[0])
    layer = np.searchsorted(radii, r)
    unique_r, first, repeat = np.unique(r.round(12), return_index=True, return_inverse=True)
    layer_of_unique = layer[first]

    u, along_r, along_phi = np.zeros((3, len(r)), complex)
    for n in range(orders + 1):
        amplitudes = [np.array([1, 0], complex)]
        for inner, radius in enumerate(radii):
            value, slope = _waves(n, k[inner] * radius) @ amplitudes[-1]
            slope *= slope_factor[inner] / slope_factor[inner + 1]
            (j, h), (j_slope, h_slope) = _waves(n, k[inner + 1] * radius)
            wronskian = j * h_slope - h * j_slope
            amplitudes.append(np.array([value * h_slope - slope * h, slope * j - value * j_slope]) / wronskian)
        incident = (2 if n else 1) * hankel2(n, k[-1] * np.hypot(position[0], position[1]))
        scaled = np.array(amplitudes) / amplitudes[-1][0] * incident
        value, slope = np.einsum("pw,vwp->vp", scaled[layer_of_unique], _waves(n, k[layer_of_unique] * unique_r))
        u += value[repeat] * np.cos(n * angle)
        along_r += k[layer] * slope[repeat] * np.cos(n * angle)
        along_phi -= n * value[repeat] * np.sin(n * angle) / r

    if polarization == "ez":
        return -omega * mu_0 / 4 * u[:, None]
    # Hz = -(w eps / 4) u, and E = curl H / (j w eps).
    scale = -omega * epsilon_0 * eps[-1] / 4 / (1j * omega * epsilon_0 * eps[layer])
    e_r, e_phi = scale * along_phi, -scale * along_r
    return np.stack([e_r * np.cos(phi) - e_phi * np.sin(phi), e_r * np.sin(phi) + e_phi * np.cos(phi)], axis=1)


def _waves(n: int, rho: Complex) -> Complex:
    """Values and derivatives, each of the regular wave J_n and the outgoing wave H_n."""
    before, value = (np.array([jv(order, rho), hankel2(order, rho)]) for order in (n - 1, n))
    return np.array([value, before - n * value / rho])
