"""Layered spheres and cylinders as models, and how far a solver's field in them is from the exact one."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from hpcplan.model.model import Model
from hpcplan.model.plain import model_of
from hpcplan.model.sources import Dipole
from hpcplan.solvers.exact.cylinder import layered_cylinder_field
from hpcplan.solvers.exact.sphere import layered_sphere_field


@dataclass(frozen=True)
class LayeredCase:
    """Concentric layers at the origin, with sources beside them: a cylinder if there is a polarization."""

    frequency: float
    spacing_mm: float
    layers: Sequence[tuple[str, float]]
    """Material and outer radius in mm, from the inside."""
    background: str
    sources: Sequence[dict[str, Any]] = field(repr=False)
    """As in a study file. A dipole counts as a point."""
    polarization: Literal["ez", "hz"] | None = None

    @cached_property
    def model(self) -> Model:
        shape = "cylinder" if self.polarization else "sphere"
        shapes = [
            {"shape": shape, "centre_mm": (0, 0, 0), "radius_mm": radius, "material": material}
            for material, radius in reversed(self.layers)
        ]
        plane = {"slice_z_mm": 0, "polarization": self.polarization} if self.polarization else {}
        bolus = {} if self.background == "air" else {"bolus": {"material": self.background}}
        return model_of({"shapes": shapes}, {"sources": self.sources} | bolus, {}, spacing_mm=self.spacing_mm, **plane)

    def error(self, e: NDArray[np.complexfloating], channel: int, clearance_mm: float | None = None) -> float:
        """Relative L2 error of the complex field within the body, a cell or `clearance_mm` away from interfaces."""
        grid = self.model.region_grid
        points = np.stack(np.meshgrid(*map(grid.centres, range(3)), indexing="ij"), axis=-1)
        r = np.linalg.norm(points, axis=-1)
        radii = [1e-3 * radius for _, radius in self.layers]
        clearance = 1e-3 * (clearance_mm or self.spacing_mm)
        counted = (r < radii[-1]) & (np.abs(r[..., None] - radii).min(axis=-1) >= clearance)

        by_name = {material.name: material.permittivity(self.frequency) for material in self.model.materials}
        eps = [by_name[name] for name in (*(name for name, _ in self.layers), self.background)]
        (source,) = self.model.channels[channel]
        if isinstance(source, Dipole):
            moment = np.multiply(source.direction, source.length)
            exact = layered_sphere_field(points[counted], radii, eps, source.position, moment, self.frequency)
        else:
            assert self.polarization
            exact = layered_cylinder_field(
                points[counted], radii, eps, source.position, self.polarization, self.frequency
            )
        return float(np.linalg.norm(e[:, counted].T - exact) / np.linalg.norm(exact))


def sphere(spacing_mm: float = 5, background: str = "water") -> LayeredCase:
    """Muscle in fat at 100 MHz, with a tangential and a radial dipole 40 mm away."""
    dipoles = [{"position_mm": (100, 3, 2), "direction": axis, "length_mm": 1} for axis in ((0, 0, 1), (1, 0, 0))]
    return LayeredCase(100e6, spacing_mm, (("muscle", 45), ("fat-infiltrated", 60)), background, dipoles)


def pelvis_cylinder(spacing_mm: float = 5, background: str = "water") -> LayeredCase:
    """Bone, muscle and fat at 100 MHz, in `ez`."""
    layers = (("bone", 30), ("muscle", 120), ("fat", 150))
    return LayeredCase(100e6, spacing_mm, layers, background, [{"position_mm": (203, 41, 0)}], "ez")


def breast_cylinder(spacing_mm: float = 0.5, background: str = "breast-fat") -> LayeredCase:
    """Gland in fat in skin at 2 GHz, in `hz`."""
    layers = (("breast-gland", 15), ("breast-fat", 28), ("skin", 30))
    return LayeredCase(2e9, spacing_mm, layers, background, [{"position_mm": (40.2, 7.1, 0)}], "hz")
