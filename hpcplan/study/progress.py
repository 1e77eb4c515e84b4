"""What a run says on standard error: bars on a terminal, plain lines in a log."""

import sys
import time
from collections import Counter
from collections.abc import Mapping
from types import TracebackType
from typing import Self

_LINE_SECONDS = 10


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    minutes = round(seconds / 60)
    return f"{seconds:.0f} s" if seconds < 90 else f"{minutes} min" if minutes < 90 else f"{seconds / 3600:.1f} h"


class Progress:
    """Counts each stage's units of work, and estimates the time left from what the finished ones cost."""

    def __init__(self, totals: Mapping[str, int]) -> None:
        import rich.progress
        from rich.console import Console

        self._totals = {stage: total for stage, total in totals.items() if total}
        self._ended: Counter[str] = Counter()
        self._timed: Counter[str] = Counter()
        self._core_seconds = dict.fromkeys(totals, 0.0)
        self._next_line = time.monotonic() + _LINE_SECONDS
        console = Console(stderr=True, force_jupyter=False)
        self._bars = rich.progress.Progress(
            "{task.description}",
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            rich.progress.TimeElapsedColumn(),
            "{task.fields[note]}",
            console=console,
            redirect_stdout=False,
            refresh_per_second=2,
            disable=not console.is_terminal,
        )
        self._ids = {
            stage: self._bars.add_task(f"{stage}s", total=count, note="") for stage, count in self._totals.items()
        }

    def __enter__(self) -> Self:
        self._bars.start()
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        if not self._bars.disable:
            self.show(None, is_idle=False)
            self._bars.stop()

    def advance(self, stage: str, units: int, core_seconds: float | None = None) -> None:
        """Units that failed have no `core_seconds`."""
        self._ended[stage] += units
        if core_seconds is not None:
            self._timed[stage] += units
            self._core_seconds[stage] += core_seconds
        self._bars.advance(self._ids[stage], units)

    def seconds_left(self, cores: int) -> float | None:
        """None until the first stage has been timed. A later one counts from when it has."""
        if not (cores and self._timed[next(iter(self._totals))]):
            return None
        left = {stage: self._totals[stage] - self._ended[stage] for stage in +self._timed}
        return sum(units * self._core_seconds[stage] / self._timed[stage] for stage, units in left.items()) / cores

    def show(self, seconds_left: float | None, is_idle: bool) -> None:
        note = "waiting for workers" if is_idle else f"about {duration(seconds_left)} left" if seconds_left else ""
        self._bars.update(list(self._ids.values())[-1], note=note)
        if self._bars.disable and time.monotonic() >= self._next_line:
            counts = [f"{self._ended[stage]}/{total} {stage}s" for stage, total in self._totals.items()]
            say(", ".join([*counts, note] if note else counts))
            self._next_line = time.monotonic() + max(_LINE_SECONDS, (seconds_left or 0) / 20)
