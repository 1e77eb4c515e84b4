"""The convolutional perfectly matched layer: derivatives across it are divided by s = kappa + sigma / (alpha + j w).

It stretches space and leaves the medium alone, so it ends lossy and dispersive tissue as it ends air. A bolus in air
is far smaller than the wavelength, and what meets the layer is mostly near field, which only kappa can take. No fixed
grading suits both that and waves, so each run fits its own to the layer's exact discrete reflection.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

type Real = NDArray[np.floating]
type Complex = NDArray[np.complex128]

_THICKNESSES = (8, 10, 12, 14, 16, 20, 24)
_ENOUGH_DB = -63
_ANGLES = np.radians([0, 30, 50, 65, 75, 82])
_DECAYS = 14
_SLOWEST_DECAY = 0.15
"""Of near fields, in units of the wavenumber."""
_CLEARANCE = 2
"""Cells between the layer and the nearest source."""
_SHIFT = 0.2
"""alpha over the lowest w. Without it, static fields would grow in the layer."""


@dataclass(frozen=True)
class Absorber:
    kappa: Real
    """At depths of a half, one, one and a half cells and so on. A conducting wall comes half a cell after the last."""
    sigma: Real
    """1/s, as is alpha."""
    alpha: float

    @classmethod
    def design(cls, frequencies: Real, wavenumbers: Complex, cells: int | None = None) -> "Absorber":
        """For k h, (medium, frequency), of what reaches the layer. By default it is as thin as will do."""
        for thickness in [cells] if cells else _THICKNESSES:
            absorber = cls._fitted(frequencies, wavenumbers, thickness)
            if absorber.decibels(frequencies, wavenumbers).max() < _ENOUGH_DB:
                break
        return absorber

    @classmethod
    def _fitted(cls, frequencies: Real, wavenumbers: Complex, cells: int) -> "Absorber":
        omega = 2 * np.pi * np.asarray(frequencies)
        k = wavenumbers[..., None]
        decays = np.geomspace(_SLOWEST_DECAY * np.abs(wavenumbers), 2, _DECAYS, axis=-1)
        normal = np.concatenate([k * np.cos(_ANGLES), -1j * decays], axis=-1, dtype=np.complex128)
        weights = np.concatenate([np.ones(k.shape) * np.cos(_ANGLES), 0.3 * np.exp(-2 * _CLEARANCE * decays)], axis=-1)
        depth = np.arange(1, 2 * cells) / (2 * cells)
        shapes = np.array([np.ones_like(depth), depth - 1, np.log(depth), (depth - 1) ** 2])

        def graded(parameters: Real) -> Absorber:
            stretch, loss = np.exp(np.clip(parameters.reshape(2, -1) @ shapes, -30, 16))
            return cls(1 + stretch, loss * np.sqrt(omega.min() * omega.max()), _SHIFT * omega.min())

        def misfit(parameters: Real) -> Real:
            reflected = (weights * graded(parameters).reflection(omega[:, None], normal)).ravel()
            return np.concatenate([reflected.real, reflected.imag, 1e-5 * (parameters - start)])

        last = np.log(4 / np.exp(np.log(np.abs(wavenumbers)).mean()))
        start = np.array([last - 1, max(last - 1, 0), 2, 0, last, max(last - 1, 0), 2, 0])
        return graded(least_squares(misfit, start, max_nfev=60, ftol=1e-3, gtol=None).x)

    @property
    def cells(self) -> int:
        return (len(self.kappa) + 1) // 2

    def reaching(self, depth: float) -> "Absorber":
        """With the last cell drawn out, if the wall would be less than `depth` spacings away."""
        kappa = self.kappa.copy()
        kappa[-1] += max(0, depth - kappa[::2].sum())
        return replace(self, kappa=kappa)

    def reflection(self, omega: Real, normal: Complex) -> Complex:
        """Of fields that vary as exp(-j k x) across the layer, with 2 sin(k h / 2) = `normal`."""
        # The lattice is a ladder of impedances and admittances, which the wall shorts.
        ratio = np.zeros_like(normal)
        for kappa, sigma in zip(self.kappa[::-1], self.sigma[::-1], strict=True):
            ratio = 1 / (ratio + 1j * normal * (kappa + sigma / (self.alpha + 1j * omega)))
        admittance, matched = ratio + 0.5j * normal, np.sqrt(1 - normal**2 / 4)
        return (matched - admittance) / (matched + admittance)

    def decibels(self, frequencies: Real, wavenumbers: Complex) -> Real:
        """For each frequency, the worst reflection of a wave within 50 degrees of the normal."""
        reflected = self.reflection(2 * np.pi * frequencies[:, None], wavenumbers[..., None] * np.cos(_ANGLES[:3]))
        return np.asarray(20 * np.log10(np.abs(reflected).max(axis=(0, 2))))

    def filters(self, depths: NDArray[np.integer], dt: float) -> Real:
        """1 / s by the trapezoidal rule, at depths in half cells: out = direct in + Q, then Q = keep Q + feed in."""
        index = np.clip(depths, 0, len(self.kappa))
        kappa, sigma = np.append(1, self.kappa)[index], np.append(0, self.sigma)[index]
        rate = dt * (self.alpha + sigma / kappa)
        keep, prompt = (2 - rate) / (2 + rate), -dt * sigma / kappa**2 / (2 + rate)
        return np.array([1 / kappa + prompt, keep, (1 + keep) * prompt])
