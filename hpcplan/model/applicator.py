"""The table `[applicator]`: ring presets or the study's own sources, and the bolus."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from hpcplan.errors import InputError
from hpcplan.model.grid import MM, Bounds
from hpcplan.model.shapes import Direction, Geometry, normalised, to_lps
from hpcplan.model.solids import Cylinder, Solid, vector
from hpcplan.model.sources import Channel, Dipole, LineSource, Source
from hpcplan.settings import Settings, Vector


class SourceSettings(Settings):
    """A dipole, or in 2D a line source. Always in LPS."""

    position_mm: Vector
    direction: Direction = (0, 0, 1)
    length_mm: PositiveFloat | None = None
    channel: int | str | None = None
    """Sources with the same number or name here share a channel. Channels keep the order of their first sources."""


class ElectrodeSettings(Settings):
    path_mm: tuple[Vector, ...] = Field(min_length=2)
    radius_mm: PositiveFloat


class BolusSettings(Geometry):
    """Fills what lies outside the body: all of it, or as much as a shape in LPS holds."""

    material: str = "water"


_RING_DEFAULTS = {"diameter_mm": 600.0, "bolus_material": "water", "bolus_length_mm": 480.0, "bolus_overhang_mm": 10.0}
_PRESETS: dict[str, dict[str, object]] = {
    "ring-4": {"dipole_length_mm": 440.0},
    "ring-12": {"dipole_length_mm": 140.0, "pitch_mm": 150.0},
    "ring": {"dipole_length_mm": 440.0, "count": None},
}
_PRESET_KEYS = ("count", "dipole_length_mm", "pitch_mm", *_RING_DEFAULTS)


@dataclass(frozen=True)
class Applicator:
    """An applicator placed round a patient."""

    channels: tuple[Channel, ...]
    bolus_material: str | None
    bolus: Solid | None
    """None where the bolus, if there is one, fills all space."""
    bore: Cylinder | None = None
    """The space between a preset's antennas."""

    def source_bounds(self) -> Bounds:
        ends = [
            np.add(source.position, np.multiply(source.direction, side * source.length))
            if isinstance(source, Dipole)
            else source.position
            for channel in self.channels
            for source in channel
            for side in (-0.5, 0.5)
        ]
        return np.array([np.min(ends, axis=0), np.max(ends, axis=0)])


class ApplicatorSettings(Settings):
    preset: Literal["ring-4", "ring-12", "ring"] | None = None
    count: int | None = Field(None, ge=1, le=4096)
    """The sources of `ring`, each a channel."""
    diameter_mm: PositiveFloat | tuple[PositiveFloat, PositiveFloat] | None = None
    """Of the ring of antennas. Two numbers are the width and the height of an ellipse."""
    dipole_length_mm: PositiveFloat | None = None
    pitch_mm: PositiveFloat | None = None
    """From one ring of `ring-12` to the next."""
    bolus_material: str | None = None
    bolus_length_mm: PositiveFloat | None = None
    bolus_overhang_mm: NonNegativeFloat | None = None
    """How far a preset's bolus reaches beyond the ring, on every side."""
    sources: tuple[SourceSettings, ...] = ()
    electrodes: tuple[ElectrodeSettings, ...] = ()
    bolus: BolusSettings | None = None
    """With a preset, it replaces the preset's own."""

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        if [bool(self.preset), bool(self.sources), bool(self.electrodes)].count(True) != 1:
            raise ValueError('give exactly one of preset (such as "ring-4"), sources and electrodes')
        takes = {**_RING_DEFAULTS, **_PRESETS[self.preset]} if self.preset else {}
        for key in _PRESET_KEYS:
            if getattr(self, key) is not None and key not in takes:
                raise ValueError(f"{key} is not a setting of {self.preset or 'an applicator without a preset'}")
            if getattr(self, key) is not None and key.startswith("bolus") and self.bolus:
                raise ValueError(f"bolus replaces the preset's own bolus, so remove either it or {key}")
        if self.preset == "ring" and self.count is None:
            raise ValueError("the preset ring needs count, its number of sources")
        return self

    @property
    def chooses_bolus(self) -> bool:
        """Whether the study says anything about the bolus."""
        return any(key.startswith("bolus") for key in self.model_dump(exclude_none=True))

    def place(self, isocentre: Vector, slice_z: float | None) -> Applicator:
        if self.electrodes:
            raise InputError("no solver of this version drives electrodes; use sources or a preset", "electrodes")
        material = self.bolus.material if self.bolus else None
        solid = self.bolus.solid() if self.bolus and self.bolus.has_shape else None
        if not self.preset:
            return Applicator(self._own_channels(slice_z), material, solid)
        ring: dict[str, Any] = {**_RING_DEFAULTS, **_PRESETS[self.preset], **self.model_dump(exclude_none=True)}
        a, b = (MM * float(diameter) / 2 for diameter in np.broadcast_to(ring["diameter_mm"], 2))
        length, pitch = MM * ring["dipole_length_mm"], MM * ring.get("pitch_mm", 0)
        if pitch and length > pitch:
            raise InputError(
                "the dipoles of neighbouring rings overlap; shorten them or raise pitch_mm", "dipole_length_mm"
            )
        if not self.bolus:
            overhang = MM * ring["bolus_overhang_mm"]
            material = ring["bolus_material"]
            solid = Cylinder(isocentre, (a + overhang, b + overhang), MM * ring["bolus_length_mm"])

        def source(turns: float, height: float) -> Source:
            """From the top, which is anterior, towards the patient's left."""
            offset = a * np.sin(2 * np.pi * turns), -b * np.cos(2 * np.pi * turns), height
            position = vector(np.add(isocentre, offset).round(12))
            return Dipole(position, (0.0, 0.0, 1.0), length) if slice_z is None else LineSource(position)

        groups = (
            [[n / self.count] for n in range(self.count)] if self.count else np.arange(-1, 15, 2).reshape(4, 2) / 16
        )
        heights = (pitch, 0, -pitch) if pitch and slice_z is None else (0,)
        channels = tuple(tuple(source(turns, height) for turns in group) for height in heights for group in groups)
        return Applicator(channels, material, solid, Cylinder(isocentre, (a, b), length + 2 * pitch))

    def _own_channels(self, slice_z: float | None) -> tuple[Channel, ...]:
        channels: dict[object, list[Source]] = {}
        for number, settings in enumerate(self.sources):
            x, y, z = to_lps(settings.position_mm)
            source: Source
            if slice_z is not None:
                if any(settings.direction[:2]):
                    raise InputError(
                        "a line source of a 2D study runs along z; remove it", f"sources[{number}].direction"
                    )
                source = LineSource((x, y, slice_z))
            elif settings.length_mm is None:
                raise InputError("in 3D a source is a dipole and needs length_mm", f"sources[{number}]")
            else:
                source = Dipole((x, y, z), normalised(settings.direction), MM * settings.length_mm)
            channels.setdefault(number if settings.channel is None else str(settings.channel), []).append(source)
        return tuple(map(tuple, channels.values()))
