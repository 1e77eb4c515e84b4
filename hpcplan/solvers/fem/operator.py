"""K - M for a diagonal M, in double precision."""

import numpy as np
from numpy.typing import NDArray

from hpcplan.solvers.fem import kernels
from hpcplan.solvers.fem.mesh import Mesh

type Edges = NDArray[np.complex128]


class LumpedOperator:
    def __init__(self, mesh: Mesh, k_squared: Edges) -> None:
        self.mass = mesh.mass(k_squared)
        self._metric, self._fluxes = mesh.metric(), np.zeros((2, *mesh.shape[1:]), np.complex128)
        # The kernels run along z, so a slice is quicker as a matrix.
        plane = self.mass[0].size
        self._matrix = mesh.assembled(self.mass)[plane:-plane] if mesh.is_2d else None

    def apply(self, e: Edges, product: Edges) -> None:
        """`e` has halos, and `product` has none."""
        if self._matrix is None:
            kernels.apply(e, self.mass, self._metric, self._fluxes, product)
            # PETSc reuses its vectors, and what is left on their ghosts would count as residual.
            product[:, :, [0, -1]] = product[..., [0, -1]] = 0
        else:
            product.ravel()[:] = self._matrix @ e.ravel()
