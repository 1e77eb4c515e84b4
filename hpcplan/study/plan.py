"""Plans on one set of fields, as a Dask worker makes them."""

import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby

from hpcplan.cluster.costs import Meter
from hpcplan.cluster.faults import Fault
from hpcplan.cluster.launcher import Launcher
from hpcplan.model.solids import vector
from hpcplan.planning import Plan, Planner, PlanProblem
from hpcplan.results.groups import Variable, digest, read_array, read_attributes
from hpcplan.results.masks import read_mask
from hpcplan.results.models import read_model
from hpcplan.results.plans import Draft, Record
from hpcplan.results.store import Store
from hpcplan.study.cases import Case, Goal


@dataclass(frozen=True)
class Plans:
    store: Store
    cases: tuple[Case, ...]
    """All on the same fields and model, and with those of one goal together."""

    @property
    def draft(self) -> Draft:
        return Draft(self.store, digest([case.plan for case in self.cases]))

    @property
    def log(self) -> str:
        return str((self.store.logs / f"plans-{self.cases[0].fields.key}.log").relative_to(self.store.path))

    def saved(self) -> int:
        return len(self.draft.keys())

    def __call__(self, launcher: Launcher, is_cancelled: Callable[[], bool]) -> dict[str, Fault] | Fault:
        """Returns the plans that failed by themselves, by key."""
        meter, draft, failed = Meter(), self.draft, {}
        saved, problem_of = draft.keys(), self._load()
        # Each plan gets a copy of the solve's figures, so that they outlast the pruning of its fields.
        solve = read_attributes(self.store.fields / self.cases[0].fields.key)["solve"]
        for goal, cases in groupby((case for case in self.cases if case.plan not in saved), lambda case: case.goal):
            problem, planner = problem_of(goal), None
            for case in cases:
                if is_cancelled():
                    return Fault("it was cancelled", "passing")
                meter.lap()
                try:
                    planner = planner or Planner(problem, goal.metrics)
                    plan = planner.plan(case.optimizer, goal.power_w)
                except Exception as error:
                    if (fault := Fault.of(error)).kind != "own":
                        raise
                    failed[case.plan] = fault
                    with suppress(OSError), (self.store.path / self.log).open("a") as log:
                        log.write(f"{case.labels}\n{traceback.format_exc()}\n")
                else:
                    cost = {f"plan_{name}": value for name, value in meter.lap()._asdict().items()}
                    draft.add(Record(case.plan, plan.metrics | solve | cost, _arrays(plan)))
        return failed

    def _load(self) -> Callable[[Goal], PlanProblem]:
        first = self.cases[0]
        fields_group, model_group = self.store.fields / first.fields.key, self.store.models / first.goal.model
        e, conductivity = read_array(fields_group / "E"), read_array(fields_group / "conductivity")
        density, body = read_array(model_group / "density"), read_array(model_group / "body")
        model = read_model(model_group)

        def problem_of(goal: Goal) -> PlanProblem:
            target = read_mask(self.store, goal.target.place)
            healthy = body & ~target
            if goal.excluded:
                healthy &= ~read_mask(self.store, goal.excluded.place)
            return PlanProblem(
                fields=e,
                conductivity=conductivity,
                density=density,
                body=body,
                target=target,
                healthy=healthy,
                grid=model.region_grid,
                frequency=first.fields.frequency,
                centre=vector(list(goal.target.centre)),
                channels=model.channels,
                polarization=model.polarization,
                regions={name: read_mask(self.store, mask.place) for name, mask in goal.regions.items()},
            )

        return problem_of


def _arrays(plan: Plan) -> dict[str, Variable]:
    return {
        "drive": Variable(("mode", "channel"), plan.drive.astype(complex), "1"),
        "share": Variable(("mode",), plan.share, "1"),
    } | {name: Variable(*series) for name, series in plan.arrays.items()}
