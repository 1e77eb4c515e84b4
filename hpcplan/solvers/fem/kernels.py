"""The operator A = K - M on edges, and its smoothers, without a matrix.

K = curl curl is applied from the widths of the cells, and M = k0^2 eps is diagonal. Arrays over edges have a layer of
ghosts all round, and come in two layouts: complex (x, component, y, z), and real (x, component, part, y, z) with real
and imaginary parts apart, which lets the compiler vectorise along z. `metric` is such an array too, holding inverse and
dual widths at (0, INVERSE or DUAL, axis, node). It is zero on ghosts, which switches them off.
"""

from typing import Any

from numba import uint64

from hpcplan.solvers.compiled import indirect_kernel, inlined, kernel

INVERSE, DUAL = 0, 1

type Index = tuple[int, int, int]


@inlined
def _load(array: Any, component: int, at: Index) -> Any:
    # Unsigned indices spare the test for negative ones, which would stop vectorisation.
    i, c, j, k = uint64(at[0]), uint64(component), uint64(at[1]), uint64(at[2])
    if array.ndim == 4:
        return array[i, c, j, k]
    return complex(array[i, c, 0, j, k], array[i, c, 1, j, k])


@inlined
def _store(array: Any, component: int, at: Index, value: Any) -> None:
    i, c, j, k = uint64(at[0]), uint64(component), uint64(at[1]), uint64(at[2])
    if array.ndim == 4:
        array[i, c, j, k] = value
    else:
        array[i, c, 0, j, k] = value.real
        array[i, c, 1, j, k] = value.imag


@inlined
def _step(at: Index, axis: int, by: int) -> Index:
    return at[0] + by * (axis == 0), at[1] + by * (axis == 1), at[2] + by * (axis == 2)


@inlined
def _width(metric: Any, kind: int, axis: int, at: Index) -> Any:
    return _load(metric, kind, (0, axis, at[0] if axis == 0 else at[1] if axis == 1 else at[2]))


@inlined
def _circulation(e: Any, axis: int, across: int, at: Index) -> Any:
    """Round the face that the edges along `axis` and `across` span from `at`."""
    along = _load(e, axis, at) - _load(e, axis, _step(at, across, 1))
    return along + _load(e, across, _step(at, axis, 1)) - _load(e, across, at)


@inlined
def _face_pair(e: Any, metric: Any, axis: int, across: int, at: Index) -> tuple[Any, Any]:
    """What the two faces beside an edge in the direction `across` add to K e, and to the diagonal of K."""
    before = _step(at, across, -1)
    weight = _width(metric, INVERSE, axis, at) * _width(metric, DUAL, 3 - axis - across, at)
    ahead, behind = _width(metric, INVERSE, across, at), _width(metric, INVERSE, across, before)
    product = ahead * _circulation(e, axis, across, at) - behind * _circulation(e, axis, across, before)
    return weight * product, weight * (ahead + behind)


@inlined
def _row(e: Any, mass: Any, metric: Any, axis: int, at: Index) -> tuple[Any, Any]:
    """One entry of A e, and the diagonal that relaxes it."""
    first, first_diagonal = _face_pair(e, metric, axis, 1 if axis == 0 else 0, at)
    second, second_diagonal = _face_pair(e, metric, axis, 1 if axis == 2 else 2, at)
    if axis != 2:
        second_diagonal = _damped(second_diagonal, metric)
    m = _load(mass, axis, at)
    # Where cells are a quarter of a wavelength wide, the diagonal can vanish. An imaginary shift prevents that.
    shift = metric.dtype.type(1.5)
    shifted = m + complex(shift * m.imag, -shift * m.real)
    return first + second - m * _load(e, axis, at), first_diagonal + second_diagonal - shifted


@inlined
def _damped(coupling: Any, like: Any) -> Any:
    """A row along z is relaxed all at once, like Jacobi, and so needs damping in that direction."""
    more = like.real.dtype.type(1.25)
    return complex(more * coupling.real, more * coupling.imag)


@inlined
def _divide(value: Any, by: Any, like: Any) -> Any:
    """Zero on ghosts, and without the branches of complex division."""
    real = like.dtype.type
    scale = real(1) / (by.real * by.real + by.imag * by.imag + real(1e-35))
    return value * complex(scale * by.real, -scale * by.imag)


@inlined
def _find_fluxes(e: Any, metric: Any, normal: int, i: int, j: int, fluxes: Any) -> None:
    """A row of faces: the circulation round each, times its dual length over its area. Two planes are kept."""
    a, b = (normal + 1) % 3, (normal + 2) % 3
    for k in range(1, e.shape[-1] - 1):
        at = (i, j, k)
        x, y, z = (
            _width(metric, DUAL if normal == 0 else INVERSE, 0, at),
            _width(metric, DUAL if normal == 1 else INVERSE, 1, at),
            _width(metric, DUAL if normal == 2 else INVERSE, 2, at),
        )
        _store(fluxes, normal, (i & 1, j, k), x * y * z * _circulation(e, a, b, at))


@inlined
def _flux_change(fluxes: Any, normal: int, along: int, at: Index) -> Any:
    i, j, k = _step(at, along, -1)
    return _load(fluxes, normal, (at[0] & 1, at[1], at[2])) - _load(fluxes, normal, (i & 1, j, k))


@inlined
def _product_row(e: Any, mass: Any, fluxes: Any, axis: int, i: int, j: int, out: Any) -> None:
    first, second = (axis + 1) % 3, (axis + 2) % 3
    for k in range(1, e.shape[-1] - 1):
        at = (i, j, k)
        curl = _flux_change(fluxes, second, first, at) - _flux_change(fluxes, first, second, at)
        _store(out, axis, (i - 1, j, k), curl - _load(mass, axis, at) * _load(e, axis, at))


@kernel
def apply(e: Any, mass: Any, metric: Any, fluxes: Any, out: Any) -> None:
    """out = A e, with no halo planes. Each face is found once, which pays in the complex layout."""
    for i in range(e.shape[0] - 1):
        for j in range(1, e.shape[-2] - 1):
            _find_fluxes(e, metric, 0, i, j, fluxes)
            _find_fluxes(e, metric, 1, i, j, fluxes)
            _find_fluxes(e, metric, 2, i, j, fluxes)
            if i > 0:
                _product_row(e, mass, fluxes, 0, i, j, out)
                _product_row(e, mass, fluxes, 1, i, j, out)
                _product_row(e, mass, fluxes, 2, i, j, out)


@inlined
def _residual_row(e: Any, b: Any, mass: Any, metric: Any, axis: int, i: int, j: int, residual: Any) -> None:
    for k in range(1, e.shape[-1] - 1):
        at = (i, j, k)
        _store(residual, axis, at, _load(b, axis, at) - _row(e, mass, metric, axis, at)[0])


@kernel
def find_residual(e: Any, b: Any, mass: Any, metric: Any, residual: Any) -> None:
    for i in range(1, e.shape[0] - 1):
        for j in range(1, e.shape[-2] - 1):
            _residual_row(e, b, mass, metric, 0, i, j, residual)
            _residual_row(e, b, mass, metric, 1, i, j, residual)
            _residual_row(e, b, mass, metric, 2, i, j, residual)


@kernel
def copy(source: Any, target: Any) -> None:
    """From one layout and precision to another."""
    for i in range(source.shape[0]):
        for component in range(3):
            for j in range(source.shape[-2]):
                for k in range(source.shape[-1]):
                    _store(target, component, (i, j, k), _load(source, component, (i, j, k)))


@inlined
def _relax_row(e: Any, b: Any, mass: Any, metric: Any, axis: int, i: int, j: int, scratch: Any) -> None:
    for k in range(1, e.shape[-1] - 1):
        product, diagonal = _row(e, mass, metric, axis, (i, j, k))
        _store(scratch, 0, (0, 0, k), _divide(_load(b, axis, (i, j, k)) - product, diagonal, e))
    for k in range(1, e.shape[-1] - 1):
        _store(e, axis, (i, j, k), _load(e, axis, (i, j, k)) + _load(scratch, 0, (0, 0, k)))


@kernel
def relax_edges(e: Any, b: Any, mass: Any, metric: Any, first_plane: int, scratch: Any) -> None:
    """Gauss-Seidel on the edges of every other plane."""
    for i in range(first_plane, e.shape[0] - 1, 2):
        for j in range(1, e.shape[-2] - 1):
            _relax_row(e, b, mass, metric, 0, i, j, scratch)
            _relax_row(e, b, mass, metric, 1, i, j, scratch)
            _relax_row(e, b, mass, metric, 2, i, j, scratch)


@inlined
def _outflow(e: Any, b: Any, mass: Any, axis: int, at: Index) -> tuple[Any, Any]:
    """What the two edges along `axis` at a node add to the divergence of b + M e, and their masses."""
    before = _step(at, axis, -1)
    ahead, behind = _load(mass, axis, at), _load(mass, axis, before)
    currents = _load(b, axis, at) - _load(b, axis, before)
    return currents + ahead * _load(e, axis, at) - behind * _load(e, axis, before), ahead + behind


@kernel
def relax_nodes(e: Any, b: Any, mass: Any, metric: Any, first_plane: int, scratch: Any) -> None:
    """Gauss-Seidel on the gradients G of the nodal functions of every other plane (Hiptmair's correction).

    K G = 0, so the residual seen by a node is G^T (b + M e). The upper halo plane is relaxed too, as its nodes move
    x-edges of this slab.
    """
    for i in range(first_plane, e.shape[0], 2):
        for j in range(1, e.shape[-2] - 1):
            for k in range(1, e.shape[-1] - 1):
                x, mass_x = _outflow(e, b, mass, 0, (i, j, k))
                y, mass_y = _outflow(e, b, mass, 1, (i, j, k))
                z, mass_z = _outflow(e, b, mass, 2, (i, j, k))
                _store(scratch, 0, (0, 0, k), _divide(x + y + z, mass_x + mass_y + _damped(mass_z, e), e))
            for part in range(2):
                potential = scratch[0, 0, part, 0]
                _add(e[i, 0, part, j], potential, -1)
                _add(e[i - 1, 0, part, j], potential, 1)
                _add(e[i, 1, part, j], potential, -1)
                _add(e[i, 1, part, j - 1], potential, 1)
                _add(e[i, 2, part, j], potential, -1)
                _add(e[i, 2, part, j], potential[1:], 1)


@inlined
def _add(row: Any, values: Any, factor: float) -> None:
    factor = row.dtype.type(factor)
    for k in range(len(values)):
        row[k] += factor * values[k]


@kernel
def transfer_rows(source: Any, component: int, x: Any, y: Any, target: Any, adds: bool) -> None:
    """Set or add to `target` (X kron Y) source, where each factor is a pair of (row, 3) arrays: columns and weights."""
    for i in range(1, target.shape[0] - 1):
        for part in range(2):
            for j in range(1, target.shape[-2] - 1):
                row = target[i, component, part, j]
                for k in range(0 if adds else len(row)):
                    row[k] = 0
                for a in range(3):
                    for b in range(3):
                        weight = x[1][i, a] * y[1][j, b]
                        if weight != 0:
                            _add(row, source[x[0][i, a], component, part, y[0][j, b]], weight)


@indirect_kernel
def transfer_along_rows(source: Any, component: int, z: Any, target: Any) -> None:
    """target = Z source."""
    columns, weights = z
    for i in range(target.shape[0]):
        for part in range(2):
            for j in range(1, target.shape[-2] - 1):
                row, line = target[i, component, part, j], source[i, component, part, j]
                for k in range(len(row)):
                    total = row.dtype.type(0)
                    for entry in range(columns.shape[1]):
                        total += weights[k, entry] * line[columns[k, entry]]
                    row[k] = total
