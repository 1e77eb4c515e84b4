"""The study file's top level. Each table's keys are defined by the layer that reads them."""

from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any, Self, Union

from pydantic import BeforeValidator, Field, PositiveFloat, field_validator, model_validator

from hpcplan.errors import InputError
from hpcplan.model.applicator import ApplicatorSettings
from hpcplan.model.grid import GridSettings
from hpcplan.model.patient import PatientSettings
from hpcplan.model.tissues import MaterialSettings
from hpcplan.planning import AnyOptimizer, MetricSettings
from hpcplan.settings import Settings
from hpcplan.solvers.bioheat.settings import ThermalSettings
from hpcplan.solvers.interface import SolverSettings
from hpcplan.solvers.methods import METHODS

if TYPE_CHECKING:
    AnySolver = SolverSettings
else:
    AnySolver = Annotated[
        Union[*(method.settings for method in METHODS.values())],
        Field(discriminator="method"),
        BeforeValidator(lambda table: {"method": "fem"} | table if isinstance(table, dict) else table),
    ]


class Study(Settings):
    """A study at one point of its sweep."""

    name: str = Field(min_length=1)
    """By default that of the file."""
    frequencies_mhz: tuple[PositiveFloat, ...] = Field(min_length=1)
    optimizers: tuple[AnyOptimizer, ...] = Field(min_length=1)
    power_w: PositiveFloat | None = None
    """Scales every plan to this power absorbed in the body; per metre in 2D."""
    grid: GridSettings
    solver: AnySolver = METHODS["fem"].settings(method="fem")
    applicator: ApplicatorSettings
    patients: dict[str, PatientSettings] = Field(min_length=1)
    materials: dict[str, MaterialSettings] = Field(default_factory=dict)
    metrics: MetricSettings = MetricSettings()
    thermal: ThermalSettings | None = None

    @field_validator("frequencies_mhz", "optimizers", mode="before")
    @classmethod
    def _one_needs_no_brackets(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value]

    @field_validator("frequencies_mhz")
    @classmethod
    def _frequencies_differ(cls, frequencies: tuple[float, ...]) -> tuple[float, ...]:
        if twice := repeated(frequencies):
            raise ValueError(f"{twice[0]:g} is listed twice; remove one")
        return frequencies

    @field_validator("optimizers")
    @classmethod
    def _titles_differ(cls, optimizers: tuple[AnyOptimizer, ...]) -> tuple[AnyOptimizer, ...]:
        if twice := repeated([optimizer.title for optimizer in optimizers]):
            raise ValueError(f'{twice[0]} is listed twice; remove one, or give each its own label = "..."')
        return optimizers

    @model_validator(mode="after")
    def _temperature_has_a_limit(self) -> Self:
        for optimizer in self.optimizers:
            if optimizer.needs_temperature_limit and (self.thermal is None or self.thermal.max_healthy_c is None):
                problem = f"the optimizer {optimizer.name} needs this limit; add max_healthy_c = 44 under [thermal]"
                raise InputError(problem, "thermal.max_healthy_c")
        return self

    def check_applicator(self) -> None:
        """Raise `InputError` unless the solver and the optimizers suit its kind."""
        if self.applicator.has_electrodes != (self.solver.method == "quasistatic"):
            problem = (
                f'{self.solver.method} solves the waves of antennas; for electrodes set method = "quasistatic"'
                if self.applicator.has_electrodes
                else 'quasistatic drives only electrodes; for antennas set method = "fem"'
            )
            raise InputError(problem, "solver.method")
        for index, optimizer in enumerate(self.optimizers):
            if optimizer.name == "target-centre" and self.applicator.has_electrodes:
                problem = "target-centre makes up for the delays of waves, and electrodes send none; use thq"
                raise InputError(problem, f"optimizers.{index}")

    @property
    def case_count(self) -> int:
        targets = sum(len(patient.targets) for patient in self.patients.values())
        return targets * len(self.frequencies_mhz) * len(self.optimizers)


def repeated[T](items: Iterable[T]) -> list[T]:
    return [item for item, count in Counter(items).items() if count > 1]
