"""A material's dielectric and thermal properties, in SI units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.constants import epsilon_0


class Pole(NamedTuple):
    """A Cole-Cole relaxation, delta / (1 + (j w tau)^(1 - alpha)). With alpha = 0 it is a Debye pole."""

    delta: float
    tau: float
    alpha: float = 0.0


@dataclass(frozen=True)
class Material:
    name: str
    permittivity_infinite: float
    static_conductivity: float
    density: float
    poles: tuple[Pole, ...] = ()

    def permittivity(self, frequency: float) -> complex:
        """Relative permittivity eps' - j sigma / (w eps0), for the time factor exp(+j w t)."""
        omega = 2 * np.pi * frequency
        relaxations = sum(delta / (1 + (1j * omega * tau) ** (1 - alpha)) for delta, tau, alpha in self.poles)
        return complex(self.permittivity_infinite + relaxations + self.static_conductivity / (1j * omega * epsilon_0))

    def conductivity(self, frequency: float) -> float:
        """Effective conductivity: conduction and dielectric loss together."""
        return -2 * np.pi * frequency * epsilon_0 * self.permittivity(frequency).imag
