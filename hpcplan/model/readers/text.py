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
_STRAY_BYTE = re.compile(r"[\udc80-\udcff]")
"""One that is no part of a UTF-8 character."""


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
    if not _STRAY_BYTE.search(text):
        return text
    for number, line in enumerate(data.splitlines(), 1):
        if _is_foreign(line.partition(b"#")[0]):
            raise InputError(f"line {number} is in a code page that the file does not name; save it as UTF-8")
    return _STRAY_BYTE.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)


def _is_foreign(line: bytes) -> bool:
    """Whether it is more likely in some other code page than in the Western."""
    if not _STRAY_BYTE.search(line.decode("utf-8", errors="surrogateescape")):
        return False
    # Western words have few accents in a row, and some plain letters. Cyrillic, Greek and Asian ones have none.
    if re.search(rb"[\x80-\xff]{4}|(?<![\w\x80-\xff])[\x80-\xff]{2,}(?![\w\x80-\xff])", line):
        return True
    # But half of a Japanese character may be a plain letter. The first half is then one of the Western punctuation
    # marks, which pass only inside a word, as an apostrophe does, or where they make no Japanese.
    try:
        line.decode("cp932")
    except UnicodeDecodeError:
        return False
    return bool(re.search(rb"[\x81\x83\x8d\x8f\x90]|(?<![A-Za-z])[\x82\x88-\x98][\x40-\xfc]", line))
