"""`method = "efie"`."""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from hpcplan.solvers.currents import edge_currents
from hpcplan.solvers.efie.conjugate_gradient import ConjugateGradient
from hpcplan.solvers.efie.equation import Equation
from hpcplan.solvers.efie.radiation import Edges
from hpcplan.solvers.efie.settings import EfieSettings
from hpcplan.solvers.fem.multigrid import preconditioner
from hpcplan.solvers.interface import ChannelField, FieldProblem
from hpcplan.solvers.krylov import Krylov
from hpcplan.solvers.mpi import collective_cleanup
from hpcplan.solvers.sampling import CellSampler


def solve(problem: FieldProblem, settings: EfieSettings) -> Iterator[ChannelField]:
    for frequency, channels in problem.channels_by_frequency().items():
        equation = Equation(problem.model, frequency)
        sampler = CellSampler(problem.model, frequency, equation.system.medium)
        with collective_cleanup() as stack:
            scheme = _scheme(equation, settings, stack)
            for channel in channels:
                incident = equation.incident(edge_currents(problem.model, channel, frequency))
                solution = scheme.solve(incident, f"channel {channel}")
                e = sampler.gather(equation.system.window(equation.as_fem_vector(solution.x)))
                yield ChannelField(frequency, channel, e, solution.iterations, solution.residual)


def _scheme(equation: Equation, settings: EfieSettings, stack: ExitStack) -> Krylov | ConjugateGradient:
    if settings.scheme == "conjugate-gradient":
        return ConjugateGradient(equation, settings.tolerance, settings.max_iterations or 2048)
    inverse = preconditioner(equation.system)
    stack.callback(inverse.destroy)
    solved = np.zeros(equation.system.vector_shape, np.complex128)

    def precondition(residual: Edges, e: Edges) -> None:
        """L^-1 = A^-1 A_background. Written as 1 + A^-1 X, the contrast would multiply the error of a cycle."""
        inverse.solve(equation.differentiate(residual), solved)
        e[:] = equation.from_fem_vector(solved)

    krylov = Krylov(equation.shape, equation.apply, precondition, settings.tolerance, settings.max_iterations or 300)
    stack.callback(krylov.destroy)
    return krylov
