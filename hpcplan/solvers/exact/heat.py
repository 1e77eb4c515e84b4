"""The Pennes equation in a uniform, evenly heated cylinder or sphere that is cooled by convection."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy
from numpy.typing import NDArray

type Real = NDArray[np.float64]


@dataclass(frozen=True)
class CooledBody:
    """SI units and degrees Celsius. `dimensions` is 2 for an endless cylinder and 3 for a sphere."""

    dimensions: Literal[2, 3]
    radius: float
    conductivity: float
    heat_capacity: float
    """Per volume."""
    perfusion: float
    source: float
    transfer: float
    ambient: float
    blood: float = 37.0

    def steady(self, r: Real) -> Real:
        k, h, a = self.conductivity, self.transfer, self.radius
        if self.perfusion == 0:
            return self.ambient + self.source / self.dimensions * (a / h + (a**2 - r**2) / (2 * k))
        decay, deep = np.sqrt(self.perfusion / k), self.blood + self.source / self.perfusion
        bessel = scipy.special.iv if self.dimensions == 2 else scipy.special.spherical_in
        at_surface = h * bessel(0, decay * a) + k * decay * bessel(1, decay * a)
        return deep + (self.ambient - deep) * h * bessel(0, decay * r) / at_surface

    def transient(self, r: Real, time: float, initial: float, terms: int = 60) -> Real:
        """From a uniform temperature: the steady state plus decaying modes J0(x r / a), where x J1(x) = Bi J0(x)."""
        bessel = scipy.special.jv if self.dimensions == 2 else scipy.special.spherical_jn
        biot = self.transfer * self.radius / self.conductivity

        def mismatch(x: Real) -> Real:
            return x * bessel(1, x) - biot * bessel(0, x)

        trials = np.linspace(0, terms * np.pi, 8 * terms)
        crossings = np.flatnonzero(np.diff(np.sign(mismatch(trials))))
        roots = np.array([scipy.optimize.brentq(mismatch, *trials[n : n + 2]) for n in crossings])
        nodes, weights = scipy.special.roots_sh_legendre(6 * terms)
        modes, weights = bessel(0, np.outer(roots, nodes)), weights * nodes ** (self.dimensions - 1)
        amplitudes = modes @ (weights * (initial - self.steady(self.radius * nodes))) / (modes**2 @ weights)
        rates = (self.conductivity * (roots / self.radius) ** 2 + self.perfusion) / self.heat_capacity
        radii, index = np.unique(r, return_inverse=True)
        decaying = bessel(0, np.outer(radii / self.radius, roots)) @ (amplitudes * np.exp(-rates * time))
        return self.steady(r) + decaying[index]
