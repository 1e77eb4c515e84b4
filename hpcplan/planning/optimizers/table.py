"""The table of optimizers."""

from typing import TYPE_CHECKING, Annotated, Union

from pydantic import BeforeValidator, Field

from hpcplan.planning.optimizers.interface import Optimizer
from hpcplan.planning.optimizers.manual import Manual

OPTIMIZERS: dict[str, type[Optimizer]] = {
    "manual": Manual,
}

if TYPE_CHECKING:
    AnyOptimizer = Optimizer
else:
    AnyOptimizer = Annotated[
        Union[*OPTIMIZERS.values()],
        Field(discriminator="name"),
        BeforeValidator(lambda entry: {"name": entry} if isinstance(entry, str) else entry),
    ]
    """What a study writes: a name, or a table of name and options."""
