"""Headers that keep their voxels in a second file."""

import re
from pathlib import Path

_MOST_HEADER_BYTES = 2**20
_POINTER = re.compile(rb"^(?:ElementDataFile\s*=|data ?file:)[ \t]*(.+?)\s*$", re.MULTILINE)


def data_file(header: Path) -> Path | None:
    """The file that a MetaImage or NRRD header names, unless the voxels follow the header."""
    if header.suffix.lower() not in (".mhd", ".mha", ".nhdr", ".nrrd") or not header.is_file():
        return None
    with header.open("rb") as file:
        pointer = _POINTER.search(file.read(_MOST_HEADER_BYTES))
    if not pointer or pointer[1].upper() == b"LOCAL":
        return None
    return header.parent / pointer[1].decode(errors="surrogateescape")
