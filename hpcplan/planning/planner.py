"""From fields and a target to scored plans."""

import numpy as np

from hpcplan.planning.bound import relax
from hpcplan.planning.case import Case
from hpcplan.planning.metrics import absorbed_power, score
from hpcplan.planning.optimizers.interface import Optimizer
from hpcplan.planning.problem import MetricSettings, Plan, PlanProblem

VERSION = 3
"""Part of the key of stored plans: raise it with any change to the numbers."""


class Planner:
    """Plans for one target. What its optimizers share is computed once, and no plan depends on those made before it.

    Making one, and each plan, may raise `CaseError`.
    """

    def __init__(self, problem: PlanProblem, settings: MetricSettings | None = None) -> None:
        self._case = Case(problem, settings or MetricSettings())

    def plan(self, optimizer: Optimizer, power_w: float | None = None) -> Plan:
        """`power_w` scales the drive to that power absorbed in the body's cells, per metre in 2D."""
        case = self._case
        optimizer.check(case.channel_count)
        drives = optimizer.optimize(case)
        power = absorbed_power(case, drives.modes)
        gain = 1.0 if power_w is None else np.sqrt(power_w / power)
        metrics, arrays = score(case, gain * drives.modes, relax(case).bound, optimizer.regions)
        return Plan(gain * drives.drive, drives.share, metrics, arrays | drives.arrays)
