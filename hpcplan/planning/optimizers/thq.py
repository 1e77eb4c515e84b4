"""The single drive with the highest THQ."""

from contextlib import suppress
from typing import Literal

import numpy as np

from hpcplan.errors import CaseError
from hpcplan.planning.bound import relax
from hpcplan.planning.case import Case
from hpcplan.planning.goals import ThqGoal, highest
from hpcplan.planning.optimizers.conjugate_gradient import ConjugateGradient
from hpcplan.planning.optimizers.eigenvalue import Eigenvalue, TargetPower
from hpcplan.planning.optimizers.interface import Drives, SparingOptimizer
from hpcplan.planning.optimizers.target_centre import TargetCentre
from hpcplan.planning.optimizers.time_reversal import TimeReversal
from hpcplan.planning.problem import Complex
from hpcplan.planning.search import best, maximize


def random_mixes(modes: Complex, count: int) -> Complex:
    """Single drives whose SAR is on average that of the switched `modes`. They are the same on every call."""
    return np.random.default_rng(0).normal(size=(count, 2 * len(modes))).view(np.complex128) @ modes


def other_methods(case: Case, like: SparingOptimizer) -> list[Complex]:
    """The drives of the methods that do not search, under the same limits."""
    limits, options = like.amplifiers.model_dump(), like.shared_options
    methods = [TargetPower(**limits), TimeReversal(**limits), TargetCentre(**limits)]
    drives = []
    for method in (Eigenvalue(**options), ConjugateGradient(**options), *methods):
        with suppress(CaseError):
            drives.append(method.optimize(case).modes)
    return drives


class Thq(SparingOptimizer):
    """If the best switched plan has one mode, that is the answer. Else the search starts from mixes of its modes."""

    name: Literal["thq"] = "thq"

    def optimize(self, case: Case) -> Drives:
        return case.once(("thq", repr(self.shared_options)), lambda: Drives.from_modes(self._search(case)))

    def _search(self, case: Case) -> Complex:
        goal = ThqGoal(case, self.spare)
        switched = relax(case, self.spare, self.dead_channels).modes
        others = other_methods(case, self)
        if len(switched) == 1 and self.is_linear:
            return best(map(goal.assess, [switched, *others])).modes
        mixes = self.nearest(random_mixes(switched, 48 if len(switched) > 1 else 1))
        return maximize(goal, [*mixes[highest(goal.values(mixes), 3 * len(switched)), None], *others], self).modes
