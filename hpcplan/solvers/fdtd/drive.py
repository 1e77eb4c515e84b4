"""The current that drives a run, and the run's clock."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import erf

from hpcplan.model.constants import c

type Real = NDArray[np.floating]

_SAMPLES_A_PERIOD = 4
"""Of the highest frequency. The drive holds nothing that could alias into the band at this rate."""
_PERIODS_A_ROUND = 2
_DELAY = 3.5
"""Of the envelope's middle, in its widths: it starts from 5e-6."""
_STABILITY = 0.95
"""The share of the stability limit, in dt^2, that the lattice takes. The rest is for `interfaces`."""


def longest_step(spacing: float, dimensions: int, least_permittivity: float) -> float:
    return float(spacing / c * np.sqrt(_STABILITY * least_permittivity / dimensions))


@dataclass(frozen=True)
class Drive:
    """A Gaussian pulse that spans the frequencies, or a sine that swells smoothly at the only one."""

    frequencies: Real
    is_pulse: bool
    longest_step: float

    @cached_property
    def interval(self) -> float:
        """Between the samples of the Fourier transforms."""
        return float(1 / (_SAMPLES_A_PERIOD * self.frequencies.max()))

    @cached_property
    def steps_a_sample(self) -> int:
        return int(np.ceil(self.interval / self.longest_step))

    @cached_property
    def dt(self) -> float:
        return self.interval / self.steps_a_sample

    @property
    def samples_a_round(self) -> int:
        return round(_PERIODS_A_ROUND / self.frequencies.min() / self.interval)

    @property
    def onset(self) -> float:
        """When the pulse is over, or the sine at full height."""
        return 2 * _DELAY * self._width

    @property
    def _centre(self) -> float:
        return float(self.frequencies.min() + self.frequencies.max()) / 2

    @property
    def _width(self) -> float:
        """A pulse's spectrum falls to 1 / e at the ends of the band."""
        return 1 / max(self._centre, np.pi / 2 * float(np.ptp(self.frequencies)))

    def current(self, times: Real) -> Real:
        """About 1 at its peak. It is the difference of a charge, so that none is left behind to spoil the precision."""
        omega = 2 * np.pi * self._centre
        t = np.add.outer([-self.dt / 2, self.dt / 2], times) - _DELAY * self._width
        envelope = np.exp(-((t / self._width) ** 2)) if self.is_pulse else (1 + erf(t / self._width)) / 2
        before, after = envelope * np.sin(omega * t)
        return np.asarray((after - before) / (omega * self.dt))

    def currents(self, first: int, steps: int) -> list[float]:
        """In the middles of these steps."""
        return list(self.current(self.dt * (first + np.arange(steps) + 0.5)).tolist())
