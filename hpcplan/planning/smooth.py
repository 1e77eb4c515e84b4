"""Newton's method for sums of smoothed maxima of Hermitian forms.

The unknowns are a plan's modes and a few real levels. The mean of the k highest of some values s, for one, is the
least over a level t of t + sum(max(s - t, 0)) / k. A constraint r <= 0 is a steep multiple of max(r, 0). Each
max(r, 0) is smoothed to w log(1 + exp(r / w)), and the width w is narrowed in steps.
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

    def derivatives(self, rows: Real, width: float, next_width: float) -> tuple[Real, Real]:
        """The first and second of the cost. The first is carried on linearly to `next_width`, so that the step
        after a narrowing follows the path of the minima."""
        on = expit(rows / width) * (rows > -30 * width)
        second = self.steepness / width * on * (1 - on)
        return self.steepness * on + (1 - next_width / width) * second * rows, second


class Gain(Hinges):
    """Rows that cost -log(r). Against costs that grow like the power, this maximizes the ratio and makes them 1."""

    def cost(self, rows: Real, width: float) -> float:
        return -np.log(rows).sum() if rows.min() > 0 else np.inf

    def derivatives(self, rows: Real, width: float, next_width: float) -> tuple[Real, Real]:
        return -1 / rows, 1 / rows**2


@dataclass(frozen=True)
class Objective:
    terms: Sequence[Hinges]
    levels: Real
    """Where the levels start."""
    level_costs: Real
    """What a unit of each level costs."""


def minimize(
    objective: Objective, modes: Complex, basis: Complex, widths: Sequence[float]
) -> tuple[Complex, list[Real]]:
    """A local minimum at the last of `widths`, and there the derivative of the cost by each row of each term.

    `modes` move by real multiples of `basis`, (mode, channel, direction), whose directions should matter alike.
    """
    terms, levels, count = objective.terms, objective.levels, basis.shape[2]

    def evaluate() -> tuple[list[Complex], list[Real]]:
        fields = [term.fields(modes) for term in terms]
        return fields, [term.product(u, u) + term.shift(levels) for term, u in zip(terms, fields, strict=True)]

    fields, rows = evaluate()
    last_width = widths[0]
    for width in widths:
        # Convergence is quadratic, so a whole step that gains less than this leaves about the square of it.
        enough = width * (min(0.03, 10 * width) if width == widths[-1] else 0.03)
        for _ in range(_MAX_STEPS):
            gradient = np.concatenate([np.zeros(count), objective.level_costs])
            hessian = np.zeros((len(gradient), len(gradient)))
            for term, field, row in zip(terms, fields, rows, strict=True):
                first, second = term.derivatives(row, last_width, width)
                _add_derivatives(term, field, first, second, basis, gradient, hessian)
            # Curvatures count by their size, so saddles repel. The damping bounds the step, and fades at the minimum.
            curvatures, axes = np.linalg.eigh(hessian)
            along = gradient @ axes
            damping = np.sqrt(along @ (along / (1 + np.abs(curvatures)))) + 1e-9
            step = -axes @ (along / (np.abs(curvatures) + damping))
            is_newton, last_width = last_width == width, width
            slope = gradient @ step if is_newton else 0.0
            move, level_move = basis @ step[:count], step[count:]
            length = _step_length(objective, fields, rows, move, level_move, slope, width)
            modes, levels = modes + length * move, levels + length * level_move
            fields, rows = evaluate()
            if is_newton and (length == 0 or -slope < (enough if length == 1 else enough**2 / width)):
                break
    return modes, [term.derivatives(row, width, width)[0] for term, row in zip(terms, rows, strict=True)]


def _add_derivatives(
    term: Hinges, fields: Complex, first: Real, second: Real, basis: Complex, gradient: Real, hessian: Real
) -> None:
    """Add a term's part to `gradient` and `hessian`, given the derivatives of its cost by its rows."""
    modes, channels, count = basis.shape
    factors, weights, directions = term.factors, term.weights, basis.reshape(-1, count)
    if not first.all():
        on = np.flatnonzero(first)
        weights = weights[on] if len(weights) == len(first) else weights
        factors, fields, first, second = factors[on], fields[on], first[on], second[on]
    by_drive = ((2 * weights * fields.conj()).mT @ factors).reshape(len(first), modes * channels)
    jacobian = np.zeros((len(first), len(gradient)))
    jacobian[:, :count] = by_drive.view(np.float64) @ directions.T.conj().copy().view(np.float64).T
    jacobian[:, count : count + len(term.slopes)] = term.slopes
    gradient += first @ jacobian
    hessian += jacobian.T * second @ jacobian
    pulled = np.moveaxis(first[:, None, None] * weights, 2, 0)[..., None] * factors.conj()
    forms = pulled.reshape(len(pulled), -1, channels).mT @ factors.reshape(-1, channels)
    hessian[:count, :count] += 2 * (directions.conj().T @ (forms @ basis).reshape(-1, count)).real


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
