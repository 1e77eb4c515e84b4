"""Newton's method for sums of smoothed maxima of Hermitian forms.

The unknowns are a plan's modes and a few real levels. The mean of the k highest of some values s, for one, is the
least over a level t of t + sum(max(s - t, 0)) / k. A constraint r <= 0 is a steep multiple of max(r, 0). Each
max(r, 0) is smoothed to w log(1 + exp(r / w)), and the caller narrows the width w in steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from hpcplan.planning.problem import Complex, Real

_MAX_STEPS = 60


@dataclass(frozen=True)
class Hinges:
    """Rows r = sum over parts and modes of `weights` |`factors` mode|^2, plus `slopes` . levels.

    Each costs `steepness` max(r, 0).
    """

    factors: Complex
    """(row, part, channel)."""
    weights: Real
    """(row, part, mode), where any may have length 1."""
    slopes: tuple[float, ...] = ()
    """Of the first levels."""
    steepness: float = 1.0

    def fields(self, modes: Complex) -> Complex:
        rows, parts, channels = self.factors.shape
        return (self.factors.reshape(-1, channels) @ modes.T).reshape(rows, parts, len(modes))

    def product(self, left: Complex, right: Complex) -> Real:
        """The forms between two sets of `fields`."""
        return np.einsum("rpm,rpm->r", (self.weights * left).view(np.float64), right.view(np.float64))

    def shift(self, levels: Real) -> float:
        return sum(slope * level for slope, level in zip(self.slopes, levels, strict=False))

    def cost(self, rows: Real, width: float) -> float:
        near = rows[rows > -30 * width]
        return self.steepness * (np.maximum(near, 0) + width * np.log1p(np.exp(-np.abs(near) / width))).sum()

    def derivatives(self, rows: Real, width: float) -> tuple[Real, Real]:
        on = expit(rows / width) * (rows > -30 * width)
        return self.steepness * on, self.steepness / width * on * (1 - on)


class Gain(Hinges):
    """Rows that cost -log(r). Against costs that grow like the power, this maximizes the ratio and makes them 1."""

    def cost(self, rows: Real, width: float) -> float:
        return -np.log(rows).sum() if rows.min() > 0 else np.inf

    def derivatives(self, rows: Real, width: float) -> tuple[Real, Real]:
        return -1 / rows, 1 / rows**2


@dataclass(frozen=True)
class Objective:
    terms: Sequence[Hinges]
    levels: Real
    """Where the levels start."""
    level_costs: Real
    """What a unit of each level costs."""


def minimize(objective: Objective, modes: Complex, basis: Complex, width: float) -> tuple[Complex, list[Real]]:
    """A local minimum, and there the derivative of the cost by each row of each term.

    `modes` move by real multiples of `basis`, (mode, channel, direction), whose directions should matter alike.
    """
    terms, levels = objective.terms, objective.levels
    count = basis.shape[2]
    for _ in range(_MAX_STEPS):
        fields = [term.fields(modes) for term in terms]
        rows = [term.product(field, field) + term.shift(levels) for term, field in zip(terms, fields, strict=True)]
        gradient = np.concatenate([np.zeros(count), objective.level_costs])
        hessian = np.zeros((len(gradient), len(gradient)))
        pulls = [_add(*each, basis, width, gradient, hessian) for each in zip(terms, fields, rows, strict=True)]
        # Curvatures count by their size, so saddles repel. The damping bounds the step, and fades at the minimum.
        curvatures, axes = np.linalg.eigh(hessian)
        step = -axes @ (gradient @ axes / (np.abs(curvatures) + min(np.linalg.norm(gradient), 1.0) + 1e-9))
        slope = gradient @ step
        if -slope < 1e-6 * width:
            break
        move, level_move = basis @ step[:count], step[count:]
        length = _step_length(objective, fields, rows, move, level_move, slope, width)
        if length == 0:
            break
        modes, levels = modes + length * move, levels + length * level_move
    return modes, pulls


def _add(
    term: Hinges, fields: Complex, rows: Real, basis: Complex, width: float, gradient: Real, hessian: Real
) -> Real:
    """Add a term's derivatives to `gradient` and `hessian`, and return that of its cost by its rows."""
    modes, channels, count = basis.shape
    first, second = term.derivatives(rows, width)
    on = np.flatnonzero(first)
    factors, weights = term.factors[on], term.weights[on] if len(term.weights) == len(rows) else term.weights
    by_drive = (2 * weights * fields[on].conj()).mT @ factors
    jacobian = np.zeros((len(on), len(gradient)))
    jacobian[:, :count] = (by_drive.reshape(len(on), modes * channels) @ basis.reshape(-1, count)).real
    jacobian[:, count : count + len(term.slopes)] = term.slopes
    gradient += first[on] @ jacobian
    hessian += jacobian.T * second[on] @ jacobian
    pulled = first[on, None, None] * weights
    forms = np.array(
        [
            (factors.conj() * pulled[:, :, mode, None]).reshape(-1, channels).T @ factors.reshape(-1, channels)
            for mode in range(pulled.shape[2])
        ]
    )
    hessian[:count, :count] += 2 * (basis.reshape(-1, count).conj().T @ (forms @ basis).reshape(-1, count)).real
    return first


def _step_length(
    objective: Objective,
    fields: list[Complex],
    rows: list[Real],
    move: Complex,
    level_move: Real,
    slope: float,
    width: float,
) -> float:
    """Backtrack to a sufficient decrease. Along a line every row is a parabola, so trials are cheap."""
    parabolas = []
    for term, field, row in zip(objective.terms, fields, rows, strict=True):
        change = term.fields(move)
        parabolas.append(
            (term, row, 2 * term.product(field, change) + term.shift(level_move), term.product(change, change))
        )

    def cost(length: float) -> float:
        of_rows = sum(term.cost(a + length * (b + length * c), width) for term, a, b, c in parabolas)
        return of_rows + length * float(objective.level_costs @ level_move)

    start, length = cost(0), 1.0
    while cost(length) > start + 0.2 * length * slope:
        length *= 0.4
        if length < 1e-10:
            return 0
    return length
