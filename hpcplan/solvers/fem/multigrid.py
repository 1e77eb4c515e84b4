"""An approximate inverse of K - M: a multigrid V-cycle with Hiptmair's smoother.

A grid helps with waves only while it resolves them, at about four cells a wavelength. The cycle descends that far, and
factorises that grid. If it is still too large for that, a few inner iterations solve it instead, under a second cycle
whose waves are damped, so that it can descend all the way.
"""

from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hpcplan.solvers.fem import kernels
from hpcplan.solvers.fem.direct import DirectSolver
from hpcplan.solvers.fem.mesh import Mesh, joined, split
from hpcplan.solvers.fem.system import Edges, System
from hpcplan.solvers.fem.transfer import Transfer
from hpcplan.solvers.krylov import Krylov

_WIDEST_PHASE = 1.45
"""k H of the coarsest grid that still helps."""
_SMALL = 16_000
"""Unknowns whose factorisation costs too little to coarsen further."""
_LARGEST_DIRECT = 70_000
_DAMPING = 2.5
_INNER_TOLERANCE = 0.1
_INNER_ITERATIONS = 30


class Preconditioner(Protocol):
    def solve(self, b: Edges, e: Edges) -> None: ...

    def destroy(self) -> None: ...


def preconditioner(system: System) -> Preconditioner:
    """For the system with its interfaces lumped. A 2D one is factorised outright."""
    mesh, k_squared, k = system.mesh, system.k_squared(system.medium.lumped), system.wavenumbers
    if mesh.axes[2].is_invariant:
        return DirectSolver(mesh, mesh.mass(k_squared))
    # Gradient fields feel only k^2, which single precision would lose beside the 4 on the diagonal of K.
    real = np.float32 if np.abs(k).min() > 2e-3 else np.float64
    # Loss shortens the distance over which a wrong phase can do harm.
    widest = _WIDEST_PHASE / np.max(k.real - np.abs(k.imag), initial=1e-3)
    return Multigrid(mesh, k_squared, real, _widths(widest))


def _widths(widest: float) -> list[float]:
    """The cell widths of the coarse grids: they double, and may end on three times a power of two."""
    widths = [2.0**level for level in range(1, max(int(np.log2(widest)), 1) + 1)]
    last = widths[-1]
    return [*widths[:-1], 0.75 * last, 1.5 * last] if 1.5 * last <= widest else widths


class _Level:
    def __init__(self, mesh: Mesh, k_squared: Edges, real: DTypeLike, nodal_sweeps: int) -> None:
        self.slabs = mesh.slabs
        nodal = [kernels.relax_nodes] * nodal_sweeps
        self._sweeps = [*nodal, kernels.relax_edges, *nodal]
        self.mass, self.metric = split(mesh.mass(k_squared), real), split(mesh.metric(), real)
        self.e, self.b, self.residual = (np.zeros_like(self.mass) for _ in range(3))
        self._scratch = np.zeros((1, 1, 2, 1, mesh.shape[3]), real)

    def smooth(self) -> None:
        """Even planes, then odd ones. Planes of one parity do not couple, so the rank count changes nothing."""
        for relax in self._sweeps:
            for parity in (0, 1):
                first_plane = 1 + (parity + self.slabs.start) % 2
                relax(self.e, self.b, self.mass, self.metric, first_plane, self._scratch)
                self.slabs.exchange(self.e)


class Multigrid:
    def __init__(self, mesh: Mesh, k_squared: Edges, real: DTypeLike, widths: list[float], width: float = 1) -> None:
        """The cells of `mesh` are `width` wide. Coarser grids have `widths`, until one is small."""
        self._levels = [_Level(mesh, k_squared, real, nodal_sweeps=1)]
        self._transfers: list[Transfer] = []
        finest = width
        for width in widths:
            self._transfers.append(Transfer(mesh, width, real))
            mesh, k_squared = self._transfers[-1].coarse, self._transfers[-1].average(k_squared)
            matched = _dispersion_matched(k_squared, finest, width)
            # Averaging blurs layers of fat, which gradient fields feel most; on coarse grids their sweeps are cheap.
            self._levels.append(_Level(mesh, matched, real, nodal_sweeps=2))
            if mesh.unknowns <= _SMALL:
                break
        self._coarsest: Preconditioner = (
            DirectSolver(mesh, mesh.mass(matched))
            if mesh.unknowns <= _LARGEST_DIRECT or finest > 1
            else _InnerIterations(mesh, matched, real, width)
        )

    def solve(self, b: Edges, e: Edges) -> None:
        finest = self._levels[0]
        _set_owned(finest.b, b)
        finest.slabs.exchange(finest.b)
        self._cycle(0)
        e.real, e.imag = finest.e[1:-1, :, 0], finest.e[1:-1, :, 1]

    def _cycle(self, depth: int) -> None:
        level = self._levels[depth]
        if depth == len(self._transfers):
            b = joined(level.b[1:-1])
            e = np.zeros_like(b)
            self._coarsest.solve(b, e)
            _set_owned(level.e, e)
            level.slabs.exchange(level.e)
            return
        transfer, coarse = self._transfers[depth], self._levels[depth + 1]
        level.e.fill(0)
        level.smooth()
        kernels.find_residual(level.e, level.b, level.mass, level.metric, level.residual)
        transfer.restrict(level.residual, coarse.b)
        self._cycle(depth + 1)
        transfer.add_prolonged(coarse.e, level.e)
        level.smooth()

    def destroy(self) -> None:
        self._coarsest.destroy()


def _set_owned(parts: NDArray[Any], vector: Edges) -> None:
    parts[1:-1, :, 0], parts[1:-1, :, 1] = vector.real, vector.imag


def _dispersion_matched(k_squared: Edges, fine: float, coarse: float) -> Edges:
    """Averaged over directions, a grid of width H raises k^2 by (k H)^2 / 20. This undoes the coarse grid's excess."""
    excess = k_squared * (coarse**2 - fine**2)
    return k_squared * (1 - excess / np.maximum(20, np.abs(excess) * 20 / 3))


class _InnerIterations:
    def __init__(self, mesh: Mesh, k_squared: Edges, real: DTypeLike, width: float) -> None:
        mass, metric, padded = mesh.mass(k_squared), mesh.metric(), np.zeros(mesh.shape, np.complex128)

        def apply(e: Edges, product: Edges) -> None:
            padded[1:-1] = e
            mesh.slabs.exchange(padded)
            kernels.apply(padded, mass, metric, product)

        damped = k_squared - 1j * _DAMPING * np.abs(k_squared)
        self._cycle = Multigrid(mesh, damped, real, [width * 2**level for level in range(1, 12)], width)
        self._krylov = Krylov(padded[1:-1].shape, apply, self._cycle.solve, _INNER_TOLERANCE, _INNER_ITERATIONS)

    def solve(self, b: Edges, e: Edges) -> None:
        e[:] = self._krylov.approximate(b)

    def destroy(self) -> None:
        self._krylov.destroy()
        self._cycle.destroy()
