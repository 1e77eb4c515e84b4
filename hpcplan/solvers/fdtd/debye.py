"""Media as the time step needs them: eps_inf + sigma / (j w eps0) + sum of delta / (1 + j w tau).

All media of a run share their relaxation times. Weights are never negative, so no medium can feed the field.
"""

from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from hpcplan.solvers.fdtd import kernels
from hpcplan.solvers.fdtd.lanes import LANES

type Real = NDArray[np.floating]
type Spectra = NDArray[np.complexfloating]
"""Relative permittivities, (medium, frequency)."""

_MOST_POLES = 5
_TRIAL_MATERIALS = 8
_INSTANT_SHARE = 0.1
"""At least this much of eps' responds at once, which leaves room for a long time step."""


@dataclass(frozen=True)
class Debye:
    times: Real
    weights: Real
    """(medium, 2 + pole): eps_inf, sigma / eps0, and each pole's delta."""

    @classmethod
    def fit(cls, values: Spectra, frequencies: Real, times: Real, least: float = 1) -> "Debye":
        """The passive media with eps_inf >= `least` that are nearest to `values`. One frequency needs no poles."""
        omega = 2 * np.pi * frequencies
        if len(omega) == 1 and not len(times):
            parts = np.maximum(values.real, least), np.maximum(-values.imag, 0) * omega[0]
            return cls(times, np.hstack(parts, dtype=np.float32))
        (distinct, repeat), basis = distinct_rows(values), _basis(omega, times)
        floor = np.maximum(least, _INSTANT_SHARE * distinct.real.min(axis=1))
        norms = np.linalg.norm(basis, axis=0)
        matrix = np.vstack([basis.real, basis.imag]) / norms
        relative = np.tile(1 / np.maximum(np.abs(distinct), least), 2)
        targets = relative * np.hstack([distinct.real - floor[:, None], distinct.imag])
        weights = np.empty((len(distinct), len(norms)))
        for medium, target in enumerate(targets):
            weights[medium] = nnls(matrix * relative[medium, :, None], target, maxiter=200)[0]
        weights /= norms
        weights[:, 0] += floor
        return cls(times, weights.astype(np.float32)[repeat])

    @property
    def instant(self) -> Real:
        return self.weights[:, 0]

    def at(self, frequencies: Real) -> Spectra:
        return np.matmul(self.weights, _basis(2 * np.pi * frequencies, self.times).T, dtype=np.complex64)

    def errors(self, values: Spectra, frequencies: Real) -> Real:
        return np.abs(self.at(frequencies) - values) / np.abs(values)

    def rates(self, dt: float) -> NDArray[np.float32]:
        """The share of each pole's polarisation that relaxes in a step."""
        return (2 * dt / (2 * self.times + dt)).astype(np.float32)

    def terms(self, dt: float) -> NDArray[np.float32]:
        """(medium, term) of the trapezoidal rule, for a step in which D / eps0 grows by `supply`:

        change = feed E - rate Q;  Q += change;  E += gain (supply - loss E - sum of changes).

        Q is a pole's polarisation less the part that follows E within the step.
        """
        rates = self.rates(dt)
        loss, prompt = self.weights[:, 1] * dt, self.weights[:, 2:] * rates / 2
        gain = 1 / (self.instant + loss / 2 + prompt.sum(axis=1))
        return np.column_stack([gain, loss, (2 - rates) * prompt]).astype(np.float32)


class Capacitors:
    """Small capacitors filled with such media, for what is finer than the lattice."""

    def __init__(self, media: Debye, dt: float) -> None:
        count, terms = len(media.weights), media.terms(dt)
        self.gain = terms[:, kernels.GAIN]
        blocks = np.pad(terms, ((0, -count % LANES), (0, 0))).reshape(-1, LANES, terms.shape[1])
        self._terms, self._rates = blocks.swapaxes(1, 2).flatten(), media.rates(dt)
        self._state = np.zeros((2 + len(media.times), len(blocks) * LANES), np.float32)
        self._polarisation = self._state[2:].ravel()
        self.e, self.supply = self._state[:2, :count]

    def reset(self) -> None:
        self._state.fill(0)

    def advance(self) -> None:
        kernels.charge(self._state[0], self._state[1], self._terms, self._rates, self._polarisation)


def choose_times(materials: Spectra, frequencies: Real, tolerance: float) -> Real:
    """The fewest relaxation times, evenly spaced in their logarithm, that fit the materials and layers of them."""
    by_size = materials[np.argsort(np.abs(materials[:, 0]))]
    few = by_size[np.unique(np.linspace(0, len(by_size) - 1, _TRIAL_MATERIALS).round().astype(int))]
    trials = np.array([*few, *(2 / (1 / a + 1 / b) for a, b in combinations(few, 2))])
    middle, width = 1 / (2 * np.pi * np.sqrt(frequencies.min() * frequencies.max())), np.ptp(np.log(frequencies))

    def error(times: Real) -> float:
        return float(Debye.fit(trials, frequencies, times).errors(trials, frequencies).max())

    best = np.empty(0)
    for poles in range(1, _MOST_POLES + 1):
        if len(frequencies) == 1 or error(best) <= tolerance:
            break
        places = np.arange(poles) / max(poles - 1, 1) - 0.5 * (poles > 1)
        spreads = width + np.arange(4 if poles > 1 else 1)
        choices = (middle * np.exp(shift + spread * places) for shift, spread in product(np.arange(-4, 4) / 2, spreads))
        best = min(best, *choices, key=error)
    return best


def distinct_rows(rows: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.int32]]:
    """In the order of their first use, and for each row which of them it is."""
    keys = np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    used, ranks = np.unique(first, return_inverse=True)
    return rows[used], ranks[which].astype(np.int32)


def _basis(omega: Real, times: Real) -> NDArray[np.complex128]:
    return np.column_stack([np.ones(len(omega)), 1 / (1j * omega), 1 / (1 + 1j * np.outer(omega, times))])
