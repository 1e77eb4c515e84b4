"""What a check is, and how it is judged."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from hpcplan.errors import CaseError


class Errors(NamedTuple):
    fine: float
    """At the finer resolution. It is held to the limit."""
    pair: tuple[float, float]
    """At one resolution and at twice that, in a norm that is the same for both. They give the order."""


@dataclass(frozen=True)
class Outcome:
    error: float = math.nan
    order: float = math.nan
    failure: str = ""


@dataclass(frozen=True)
class Check:
    solver: str
    case: str
    resolutions: str
    measure: Callable[[], Errors | None]
    """Collective. Rank 0 alone gets the errors."""
    limit: float
    unit: Literal["%", "K"]
    least_order: float
    most_order: float = math.inf

    def run(self) -> Outcome:
        """Collective, and meaningful on rank 0."""
        try:
            errors = self.measure()
        except CaseError as error:
            return Outcome(failure=str(error))
        return self.judge(errors) if errors else Outcome()

    def judge(self, errors: Errors) -> Outcome:
        coarse, fine = errors.pair
        order = math.log2(coarse / fine) if 0 < coarse < math.inf and 0 < fine < math.inf else math.nan
        if not errors.fine < self.limit:
            return Outcome(errors.fine, order, "the error is over its limit")
        if not self.least_order < order < self.most_order:
            return Outcome(errors.fine, order, "the order is not the expected one")
        return Outcome(errors.fine, order)
