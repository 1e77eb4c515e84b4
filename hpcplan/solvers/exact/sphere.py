"""A point dipole in a uniform medium, and beside a layered sphere at the origin. Time factor exp(+j w t).

The series is the dyadic Green's function in spherical vector waves M and N, written for a dipole on the z axis.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.constants import c, mu_0
from scipy.special import hankel2, jv

type Complex = NDArray[np.complex128]


def dipole_field(
    points: NDArray[np.float64], position: ArrayLike, moment: ArrayLike, permittivity: complex, frequency: float
) -> Complex:
    """E, (n, 3), of a current moment in A m."""
    omega = 2 * np.pi * frequency
    k = omega / c * np.sqrt(complex(permittivity))
    offset = points - np.asarray(position)
    r = np.linalg.norm(offset, axis=1, keepdims=True)
    radial = offset * (offset @ np.asarray(moment))[:, None] / r**2
    near = 1 / (1j * k * r) - 1 / (k * r) ** 2
    green = np.exp(-1j * k * r) / (4 * np.pi * r)
    return -1j * omega * mu_0 * green * ((1 + near) * np.asarray(moment) - (1 + 3 * near) * radial)


def layered_sphere_field(
    points: NDArray[np.float64],
    radii: Sequence[float],
    permittivities: Sequence[complex],
    position: ArrayLike,
    moment: ArrayLike,
    frequency: float,
    orders: int = 40,
) -> Complex:
    """E, (n, 3), at points within the sphere. `radii` rise; `permittivities` ends with that of the space outside."""
    omega = 2 * np.pi * frequency
    k = omega / c * np.sqrt(np.array(permittivities, complex))
    distance = np.linalg.norm(position)
    frame = _frame(np.asarray(position) / distance, np.asarray(moment))
    moment_x, _, moment_z = frame @ np.asarray(moment)
    x, y, z = frame @ points.T
    r = np.maximum(np.sqrt(x**2 + y**2 + z**2), 1e-9)
    cos, sin, phi = z / r, np.hypot(x, y) / r, np.arctan2(y, x)
    layer = np.searchsorted(radii, r)
    unique_r, first, repeat = np.unique(r.round(12), return_index=True, return_inverse=True)
    rho = k[layer[first]] * unique_r

    e_r, e_theta, e_phi = np.zeros((3, len(r)), complex)
    pi_before, pi = np.zeros_like(r), np.ones_like(r)  # P_n^1 / sin
    legendre_before, legendre = np.ones_like(r), cos
    for n in range(1, orders + 1):
        tau = n * cos * pi - (n + 1) * pi_before
        waves = _waves(n, rho)
        te, _ = np.einsum("pw,vwp->vp", _amplitudes(n, k, radii, False)[layer[first]], waves)[:, repeat]
        tm, tm_slope = np.einsum("pw,vwp->vp", _amplitudes(n, k, radii, True)[layer[first]], waves)[:, repeat]
        outgoing, outgoing_slope = _waves(n, k[-1] * distance)[:, 1]
        m_1 = moment_x * (2 * n + 1) / (n * (n + 1)) * outgoing
        n_1 = moment_x * (2 * n + 1) / (n * (n + 1)) * outgoing_slope
        n_0 = moment_z * (2 * n + 1) * outgoing / (k[-1] * distance)
        e_r += n * (n + 1) * tm / rho[repeat] * (n_0 * legendre + n_1 * np.cos(phi) * sin * pi)
        e_theta += np.cos(phi) * (m_1 * pi * te + n_1 * tau * tm_slope) - n_0 * sin * pi * tm_slope
        e_phi -= np.sin(phi) * (m_1 * tau * te + n_1 * pi * tm_slope)
        pi_before, pi = pi, ((2 * n + 1) * cos * pi - (n + 1) * pi_before) / n
        legendre_before, legendre = legendre, ((2 * n + 1) * cos * legendre - n * legendre_before) / (n + 1)

    e_rho = e_r * sin + e_theta * cos
    local = [
        e_rho * np.cos(phi) - e_phi * np.sin(phi),
        e_rho * np.sin(phi) + e_phi * np.cos(phi),
        e_r * cos - e_theta * sin,
    ]
    return -omega * mu_0 * k[-1] / (4 * np.pi) * np.transpose(local) @ frame


def _frame(z: NDArray[np.float64], moment: NDArray[np.float64]) -> NDArray[np.float64]:
    """Rows x, y and z of a frame in whose x-z plane the moment lies."""
    x = moment - z * (moment @ z)
    if np.linalg.norm(x) < 1e-9 * np.linalg.norm(moment):
        x = np.cross(z, np.eye(3)[np.argmin(np.abs(z))])
    x = x / np.linalg.norm(x)
    return np.array([x, np.cross(z, x), z])


def _waves(n: int, rho: Complex) -> Complex:
    """z_n(rho) and (rho z_n)' / rho, each for the regular wave j_n and the outgoing wave h_n."""
    before, value = (np.sqrt(np.pi / (2 * rho)) * np.array([jv(v, rho), hankel2(v, rho)]) for v in (n - 0.5, n + 0.5))
    return np.array([value, before - n * value / rho])


def _amplitudes(n: int, k: Complex, radii: Sequence[float], is_tm: bool) -> Complex:
    """(layer, regular or outgoing), for a regular wave of amplitude 1 outside. Tangential E and H are continuous."""
    amplitudes = [np.array([1, 0], complex)]
    for inner, outer, radius in zip(k[:-1], k[1:], radii, strict=True):
        value, slope = _waves(n, inner * radius) @ amplitudes[-1]
        value, slope = (value * inner / outer, slope) if is_tm else (value, slope * inner / outer)
        (j, h), (j_slope, h_slope) = _waves(n, outer * radius)
        amplitudes.append(
            np.array([value * h_slope - slope * h, slope * j - value * j_slope]) / (j * h_slope - h * j_slope)
        )
    return np.array(amplitudes) / amplitudes[-1][0]
