"""Compiled parts of `averaging`: the normals of material interfaces, and the field along them."""

from typing import Any

import numpy as np
from numba import njit

STENCIL_SIZE = 27 + 48 + 48
"""Edges whose centres are within a cell and a half along each axis: parallel ones, and those of the other two axes."""

_SPREAD = 0.4
"""A neighbour at a distance of d cells has the weight exp(-d^2 / spread)."""
_NEGLIGIBLE = 0.02
"""Neighbours with less than this share of the greatest weight are left out."""


@njit(cache=True, fastmath=True)
def _find_normal(direct: Any, x: Any, y: Any, z: Any, normal: Any) -> None:
    """n n^T from the 4 x 4 x 4 octants at `x`, `y` and `z`.

    Summing the gradient's outer products, not the gradients, also finds a thin layer, whose two sides would cancel.
    """
    normal[:] = 0
    for a, b, c in np.ndindex(3, 3, 3):
        along_x = along_y = along_z = 0j
        for p, q, r in np.ndindex(2, 2, 2):
            value = direct[x[a + p], y[b + q], z[c + r]]
            along_x += value if p else -value
            along_y += value if q else -value
            along_z += value if r else -value
        gradient = (along_x, along_y, along_z)
        nearness = (1 + (a == 1)) * (1 + (b == 1)) * (1 + (c == 1))
        for p, q in np.ndindex(3, 3):
            normal[p, q] += nearness * (gradient[p].real * gradient[q].real + gradient[p].imag * gradient[q].imag)
    # Squaring twice leaves the leading direction, unless there is none, as at a corner or in a fine mixture.
    for p in range(3):
        normal[p, p] += 1e-9
    for _ in range(2):
        xx, yy, zz, xy, xz, yz = normal[0, 0], normal[1, 1], normal[2, 2], normal[0, 1], normal[0, 2], normal[1, 2]
        trace = xx**2 + yy**2 + zz**2 + 2 * (xy**2 + xz**2 + yz**2)
        rows = ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))
        for p, q in np.ndindex(3, 3):
            normal[p, q] = (rows[p][0] * rows[q][0] + rows[p][1] * rows[q][1] + rows[p][2] * rows[q][2]) / trace


@njit(cache=True, fastmath=True)
def _weigh_neighbours(
    harmonic: Any, node: tuple[int, int, int], axis: int, component: int, columns: Any, weights: Any
) -> int:
    """A mean of `component` round an edge. Returns how many columns and weights it filled.

    A neighbour also carries the normal field n D / H, so its weight grows with |H|^2.
    """
    _, _, ny, nz = harmonic.shape
    count = 0
    x, y, z = (
        ((component == 0) - (axis == 0)) / 2,
        ((component == 1) - (axis == 1)) / 2,
        ((component == 2) - (axis == 2)) / 2,
    )
    for i in range(-2, 3):
        for j in range(-2, 3):
            for k in range(-2, 3) if nz > 1 else range(1):
                dx, dy, dz = i + x, j + y, k + z
                if max(abs(dx), abs(dy), abs(dz)) <= 1.5:
                    h = harmonic[node[0] + i, component, node[1] + j, node[2] + k]
                    columns[count] = (((node[0] + i) * 3 + component) * ny + node[1] + j) * nz + node[2] + k
                    weights[count] = np.exp(-(dx**2 + dy**2 + dz**2) / _SPREAD) * (h.real**2 + h.imag**2)
                    count += 1
    least, kept = _NEGLIGIBLE * weights[:count].max(), 0
    for entry in range(count):
        if weights[entry] > least:
            columns[kept], weights[kept] = columns[entry], weights[entry]
            kept += 1
    total = weights[:kept].sum()
    for entry in range(kept):
        weights[entry] /= total
    return kept


@njit(cache=True, fastmath=True)
def tangential_stencils(
    edges: Any, is_inside: Any, direct: Any, x: Any, y: Any, z: Any, harmonic: Any, excess: Any,
    starts: Any, columns: Any, weights: Any, lumped: Any, diagonal: Any,
) -> None:  # fmt: skip
    """Fill the rows of T = (I - n n^T) (mean of neighbours), and add the lumped T^T (F - H) T to `lumped`.

    A row that is not inside stays empty, and is lumped into `diagonal` too. So is that of an edge which lies along its
    interface, where t = e: `is_inside` is cleared for it.
    """
    _, _, ny, nz = harmonic.shape
    normal = np.empty((3, 3))
    for row, edge in enumerate(edges):
        i, axis, j, k = edge // (3 * ny * nz), edge // (ny * nz) % 3, edge // nz % ny, edge % nz
        _find_normal(direct, x[2 * i + (axis == 0) :], y[2 * j + (axis == 1) :], z[2 * k + (axis == 2) :], normal)
        end = starts[row]
        if normal[axis, axis] < 1e-6 or (nz == 1 and axis == 2):
            lumped[edge] += excess[edge]
            diagonal[edge] += excess[edge]
            is_inside[row] = False
        else:
            for component in range(3):
                projection = (component == axis) - normal[axis, component]
                if component == axis or abs(projection) > 1e-3:
                    count = _weigh_neighbours(harmonic, (i, j, k), axis, component, columns[end:], weights[end:])
                    for entry in range(end, end + count):
                        share = excess[edge] * projection**2 * weights[entry]
                        lumped[columns[entry]] += share
                        diagonal[columns[entry]] += 0 if is_inside[row] else share
                        weights[entry] *= projection
                    end += count * is_inside[row]
        starts[row + 1] = end


@njit(cache=True, fastmath=True)
def add_interface_product(starts: Any, columns: Any, weights: Any, excess: Any, e: Any, first: int, out: Any) -> None:
    """out += (T^T diag(excess) T e)[first : first + len(out)], in one pass over T."""
    for row in range(len(excess)):
        real = imaginary = 0.0
        for entry in range(starts[row], starts[row + 1]):
            real += weights[entry] * e[columns[entry]].real
            imaginary += weights[entry] * e[columns[entry]].imag
        flux = excess[row] * complex(real, imaginary)
        for entry in range(starts[row], starts[row + 1]):
            place = np.int64(columns[entry]) - first
            if 0 <= place < len(out):
                out[place] += complex(weights[entry] * flux.real, weights[entry] * flux.imag)
