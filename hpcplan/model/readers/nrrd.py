"""NRRD, with 3D Slicer's segmentations. Voxels are unpacked here, because the library does not bound their size."""

import bz2
import re
from contextlib import nullcontext
from typing import IO, Any

import nrrd
import numpy as np
from numpy.typing import NDArray

from hpcplan.errors import InputError
from hpcplan.model.readers.contents import (
    DIRECTIONS,
    Contents,
    ImageSettings,
    check_size,
    gzip_or_zlib,
    read_rest,
    unpack,
)
from hpcplan.model.readers.detached import data_file
from hpcplan.model.readers.text import decode

_INFLATERS = {"gzip": gzip_or_zlib, "gz": gzip_or_zlib, "bzip2": bz2.BZ2Decompressor, "bz2": bz2.BZ2Decompressor}
_UNITS_MM = {"m": 1e3, "cm": 10, "um": 1e-3, "microns": 1e-3}


def read(settings: ImageSettings) -> Contents:
    with settings.file.open("rb") as file:
        lines = list(iter(lambda: file.readline().rstrip(b"\r\n"), b""))
        header = nrrd.read_header(lines)
        detached = data_file(settings.file)
        with detached.open("rb") if detached else nullcontext(file) as data:
            voxels = _voxels(header, data)
    # The library drops the accents from names.
    notes = dict(decode(line).split(":=", 1) for line in lines if b":=" in line)
    if "space directions" not in header:
        return Contents(voxels)
    steps = np.array([step if step is not None else [np.nan] * 3 for step in header["space directions"]])[:, :3]
    spatial = [axis for axis, step in enumerate(steps) if np.nan_to_num(step).any()]
    if steps.shape[1] != 3 or len(spatial) != 3:
        raise InputError("it needs three space directions in three dimensions")
    voxels = np.moveaxis(voxels, spatial, range(3))
    steps, first = steps[spatial].T, header.get("space origin", np.zeros(3))[:3]
    space = header.get("space", "")
    if not space and "Segmentation_Extent" in notes:
        # The old style is in RAS, and is a crop that starts at its extent.
        space, first = "RAS", first + steps @ np.array(notes["Segmentation_Extent"].split()[::2], dtype=float)
    sides = "".join(word[:1] for word in space.split("-")) if space.count("-") >= 2 else space
    if sides.upper()[:3] not in ("LPS", "RAS", "LAS"):
        raise InputError("its space is not one of LPS, RAS and LAS, so left and right are in doubt; export it again")
    to_lps = np.transpose([DIRECTIONS[side] for side in sides.upper()[:3]]) * _UNITS_MM.get(
        header.get("space units", ["mm"])[0], 1
    )
    voxels, names = _segments(voxels, notes)
    return Contents(voxels, to_lps @ steps, to_lps @ first, names=names)


def _voxels(header: dict[str, Any], data: IO[bytes]) -> NDArray[Any]:
    dtype, shape, encoding = nrrd.reader._determine_datatype(header), tuple(header["sizes"]), header["encoding"].lower()
    check_size(shape, dtype.itemsize)
    if encoding in _INFLATERS:
        return unpack(read_rest(data), shape, dtype, _INFLATERS[encoding]())
    return np.asarray(
        nrrd.read_data({key: header[key] for key in header if key not in ("data file", "datafile")}, data)
    )


def _segments(voxels: NDArray[Any], notes: dict[str, str]) -> tuple[NDArray[Any], dict[int, str]]:
    """Label values repeat from layer to layer, so the segments of a layered file are numbered from 1 in their order."""
    segments = {
        int(match[1]): name for key, name in notes.items() if (match := re.fullmatch(r"Segment(\d+)_Name", key))
    }
    values = {number: notes.get(f"Segment{number}_LabelValue") for number in segments}
    if not segments or (voxels.ndim == 3 and all(values.values())):
        return voxels, {int(values[number] or 0): name for number, name in segments.items()}
    voxels = voxels.reshape(*voxels.shape[:3], -1)
    labels = np.zeros(voxels.shape, dtype=np.uint16)
    for number, value in values.items():
        layer = int(notes.get(f"Segment{number}_Layer", number))
        labels[..., layer][voxels[..., layer] == int(value) if value else voxels[..., layer] != 0] = number + 1
    return labels, {number + 1: name for number, name in segments.items()}
