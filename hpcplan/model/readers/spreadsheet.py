"""Delimited text as spreadsheets save it."""

import csv
import io
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from hpcplan.errors import InputError
from hpcplan.model.readers.text import read_text

_NO_VALUE = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")
"""But not a spreadsheet's error, such as #REF!."""
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number whose one mark could be a decimal or a thousands mark."""


class Row(NamedTuple):
    line: int
    cells: dict[str, str]
    """By heading, without the empty ones."""


class Sheet(NamedTuple):
    headings: list[str]
    rows: list[Row]
    delimiter: str


def read_sheet(path: Path, is_header: Callable[[list[str]], bool], default: list[str] | None = None) -> Sheet | None:
    """The rows under the first line that some delimiter makes a header of. `default` heads a table with none."""
    text = read_text(path)
    tables = {delimiter: _split(text, delimiter) for delimiter in "\t;,|"}
    for delimiter, lines in tables.items():
        for start, (_, cells) in enumerate(lines):
            if is_header(cells):
                return _sheet(cells, [line for line in lines[start + 1 :] if line[1] != cells], delimiter)
    for delimiter, lines in tables.items():
        if default and lines and all(len(cells) == len(default) for _, cells in lines):
            return _sheet(default, lines, delimiter)
    return None


def _split(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [(line, cells) for line, cells in lines if any(cells) and not _COMMENT.match(cells[0])]


def _sheet(headings: list[str], lines: list[tuple[int, list[str]]], delimiter: str) -> Sheet:
    named = [heading for heading in headings if heading]
    if len(set(named)) < len(named):
        raise InputError("two columns have the same heading; remove one")
    if not lines:
        raise InputError("it has a header but no rows")
    rows = []
    for line, cells in lines:
        if any(cells[len(headings) :]):
            raise InputError(
                f"line {line} has more cells than the header; put quotes round any that hold '{delimiter}'"
            )
        if (
            len(cells) < len(headings)
            and (line, cells) == lines[-1]
            and len(lines) > 1
            and len(lines[-2][1]) > len(cells)
        ):
            raise InputError(
                f"line {line} is shorter than the rest, so the file may be cut short; complete or remove it"
            )
        pairs = zip(headings, cells, strict=False)
        rows.append(Row(line, {heading: cell for heading, cell in pairs if cell.lower() not in _NO_VALUE}))
    return Sheet(headings, rows, delimiter)


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The mark that the table's clear numbers use. None if it has none, and its delimiter tells nothing either."""
    marks = {found[-1] for cell in cells if not _GROUPED.fullmatch(cell) and (found := re.findall("[.,]", cell))}
    if len(marks) > 1:
        raise InputError("it mixes decimal points with decimal commas; use one kind")
    return marks.pop() if marks else "." if delimiter == "," else None


def number(cell: str, mark: str | None, line: int) -> float:
    if mark is None and _GROUPED.fullmatch(cell):
        raise InputError(
            f"line {line}: the mark in {cell} could set off decimals or thousands; add or remove a digit after it"
        )
    thousands = "." if mark == "," else ","
    digits = re.sub(rf"(?<=\d)[\s'\u2019{thousands}](?=\d{{3}}(?!\d))", "", cell).replace("\u2212", "-")
    try:
        return float(digits.replace(",", "."))
    except ValueError:
        raise InputError(f"line {line}: '{cell}' is not a number") from None
