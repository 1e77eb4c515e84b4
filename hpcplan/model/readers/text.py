"""Text files, however an editor or a spreadsheet saved them."""

import codecs
import re
from pathlib import Path

from hpcplan.errors import InputError

MOST_TEXT_BYTES = 64 * 2**20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark is its first half
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_text(path: Path) -> str:
    """The text of a user's file, with plain line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(MOST_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MOST_TEXT_BYTES:
        raise InputError(f"{path} is larger than the limit of {MOST_TEXT_BYTES >> 20} MiB for a text file")
    try:
        text = decode(data)
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is cut short or is not {error.encoding} text; save it as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save it as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def decode(data: bytes) -> str:
    """Unicode if the bytes say or prove it, or else the Western code page of Windows."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding).lstrip("\ufeff")
    if data.count(0) > len(data) / 4:
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    text = data.decode("utf-8", errors="surrogateescape")
    # Western words have few accents in a row. Cyrillic, Greek and Asian ones are nothing else.
    if foreign := re.search(r"^[^#\r\n]*[\udc80-\udcff]{4}", text, re.MULTILINE):
        line = text.count("\n", 0, foreign.end()) + 1
        raise InputError(f"line {line} is in a code page that the file does not name; save it as UTF-8")
    return re.sub(r"[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)
