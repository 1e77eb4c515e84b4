"""The highest THQ among the drives that cover enough of the target."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from hpcplan.errors import CaseError
from hpcplan.planning.case import Case
from hpcplan.planning.forms import eigenmodes
from hpcplan.planning.goals import Point, ThqGoal, highest
from hpcplan.planning.metrics import coverage
from hpcplan.planning.optimizers.interface import Drives, SparingOptimizer
from hpcplan.planning.optimizers.thq import Thq, other_methods, random_mixes
from hpcplan.planning.problem import Complex, Indices, Mask, Real
from hpcplan.planning.search import maximize
from hpcplan.planning.smooth import Hinges, Objective

Percent = Annotated[float, Field(gt=0, le=100)]


class ThqCoverage(SparingOptimizer):
    """With no least coverage given, TC25 is to be at least 75 %."""

    name: Literal["thq-coverage"] = "thq-coverage"
    min_tc25: Percent | None = None
    min_tc50: Percent | None = None

    def optimize(self, case: Case) -> Drives:
        wanted = {level: least for level, least in ((25, self.min_tc25), (50, self.min_tc50)) if least} or {25: 75.0}
        goal = _CoverageGoal(case, self.spare, wanted)
        unconstrained = Thq(**self.shared_options).optimize(case)
        if goal.assess(unconstrained.modes).value > 0:
            return unconstrained
        # Coverage has many local optima. Starts are drawn from the drives that favour the target.
        values, drives = eigenmodes(case.target_power, case.sar.power, self.basis(case.sar.power))
        mixes = self.nearest(random_mixes(np.sqrt(values)[:, None] * drives, 400))
        leading = highest(np.array([goal.assess(mix[None]).value for mix in mixes]), 12)
        found = maximize(goal, [unconstrained.modes, *other_methods(case, self), *mixes[leading, None]], self)
        if found.value <= 0:
            missed = ", ".join(
                f"TC{level} {coverage(case, found.cells, level):.1f} % for the {least:g} % asked"
                for level, least in wanted.items()
            )
            raise CaseError(f"no drive was found with enough coverage; the closest has {missed}; ask for less")
        return Drives.from_modes(found.modes)


class _CoverageGoal(ThqGoal):
    """THQ where the coverage is met. Elsewhere the value is negative, by how far the deciding cell's SAR falls short.

    A second level stands for the reference maximum. No reference cell may pass it, and the target's warmest cells, as
    many as must be covered, have to stay above their percentage of it.
    """

    def __init__(self, case: Case, spare: dict[str, float], wanted: dict[int, float]) -> None:
        super().__init__(case, spare)
        self._reference = np.flatnonzero(case.reference)
        self._needs = [
            (level / 100, np.ceil(least / 100 * len(self._target) - 1e-9)) for level, least in wanted.items()
        ]

    def _covered(self, sar: Real, count: float) -> Indices:
        return self._target[highest(sar[self._target], max(count, 1))]

    def assess(self, modes: Complex) -> Point:
        point = super().assess(modes)
        if point.value == 0:
            return point
        sar = point.cells
        hottest = self._reference[highest(sar[self._reference], self._margin)]
        point.near[hottest] = point.critical[hottest[sar[hottest].argmax()]] = True
        shortfall = -np.inf
        for level, count in self._needs:
            covered = self._covered(sar, count)
            coldest = covered[highest(-sar[covered], self._margin)]
            point.near[coldest] = point.critical[coldest[sar[coldest].argmin()]] = True
            shortfall = max(shortfall, 1 + 1e-9 - sar[coldest].min() / (level * sar[hottest].max()))
        return point if shortfall < 0 else replace(point, value=-shortfall)

    def objective(self, point: Point, watched: Mask) -> Objective:
        thq, factors = super().objective(point, watched), self.case.sar.factors
        peak = point.cells[self._reference].max()
        # These rows are ten times as large as those of THQ, so that smoothing keeps them close to their limits.
        scale = np.full((1, 1, 1), 10 / peak)
        limits = [Hinges(factors(np.flatnonzero(watched & self.case.reference)), scale, (0, -10))]
        for level, count in self._needs:
            covered = self._covered(point.cells, count)
            limits.append(Hinges(factors(covered[watched[covered]]), -scale / level, (0, 10)))
        return Objective([*thq.terms, *limits], np.append(thq.levels, 1), np.append(thq.level_costs, 0))
