"""The tables `[patients.NAME]` and their targets."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hpcplan.model.shapes import Frame, Geometry, ShapeSettings
from hpcplan.settings import InputFile, Settings, Vector

type Face = Literal["right", "left", "anterior", "posterior", "inferior", "superior"]


class TargetSettings(Geometry):
    """A shape, or one of the keys below."""

    label: int | str | tuple[int | str, ...] | None = None
    """In the patient's `labels`, or in `mask`: one or several, by number or by name."""
    mask: InputFile | None = None
    """An image on any grid, whose voxels other than zero are the target."""
    structure: str | None = None
    """In the patient's `structures`."""
    tissue: str | None = None
    """All of one material in the body."""

    @model_validator(mode="after")
    def _one_definition(self) -> Self:
        given = [self.has_shape, self.mask or self.label is not None, self.structure, self.tissue]
        if sum(map(bool, given)) != 1:
            raise ValueError(
                "give exactly one of: centre_mm with radius_mm or radii_mm, label, mask, structure, tissue"
            )
        return self


class PatientSettings(Settings):
    ct: InputFile | None = None
    labels: InputFile | None = None
    """A label map, alone or on top of `ct`."""
    structures: InputFile | None = None
    """A DICOM RTSTRUCT drawn on `ct`."""
    tissues: dict[Annotated[str, BeforeValidator(str)], str] = Field(default_factory=dict)
    """The material of each label or structure, by its number or name."""
    phantom: Literal["pelvis"] | None = None
    shapes: tuple[ShapeSettings, ...] = ()
    """Later shapes cover earlier ones, and all cover the rest of the patient."""
    frame: Frame = "LPS"
    """The frame of the points in this table and its targets."""
    isocentre_mm: Vector | None = None
    """Where a preset applicator is centred; by default the middle of the body's bounding box."""
    continued: tuple[Face, ...] | None = None
    """The faces of the scan through which the body goes on; by default those that cut a whole section."""
    targets: dict[str, TargetSettings] = Field(default_factory=dict)
