from pathlib import Path
from typing import Any

from hpcplan.cli.query import split_names
from hpcplan.errors import InputError
from hpcplan.results.results import Results
from hpcplan.views.case import Choice
from hpcplan.views.files import writing_in
from hpcplan.views.report import report


def main(store: str, output: str | None, by: list[str], **choice: Any) -> int:
    results = Results(store)
    path = Path(output or f"{results.path.stem}.html").expanduser()
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} is no name for a web page; end it with .html", "--output")
    with writing_in(path.parent):
        path.write_text(report(results, Choice(by=split_names(by), **choice)), encoding="utf-8", newline="\n")
    print(path)
    return 0
