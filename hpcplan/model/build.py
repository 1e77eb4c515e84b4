"""From a study's tables to the model that is solved."""

from collections.abc import Mapping

from hpcplan.model.applicator import ApplicatorSettings
from hpcplan.model.grid import Grid, GridSettings
from hpcplan.model.model import Model
from hpcplan.model.patient import PatientSettings
from hpcplan.model.tissues import MaterialSettings

type Materials = Mapping[str, MaterialSettings]


def model_grid(
    patient: PatientSettings,
    grid: GridSettings,
    applicator: ApplicatorSettings,
    materials: Materials,
    name: str = "patient",
) -> Grid:
    raise NotImplementedError


def build_model(
    patient: PatientSettings,
    grid: GridSettings,
    applicator: ApplicatorSettings,
    materials: Materials,
    name: str = "patient",
) -> tuple[Model, list[str]]:
    raise NotImplementedError
