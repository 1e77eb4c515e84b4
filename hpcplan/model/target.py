"""Targets and tissues as cells of a model's region."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcplan.model.model import Model
from hpcplan.model.patient import PatientSettings
from hpcplan.settings import Vector


class Target(NamedTuple):
    mask: NDArray[np.bool_]
    centre: Vector
    warnings: list[str]


def build_target(patient: PatientSettings, target: str, model: Model, name: str = "patient") -> Target:
    raise NotImplementedError


def tissue_mask(model: Model, names: Iterable[str]) -> NDArray[np.bool_]:
    raise NotImplementedError
