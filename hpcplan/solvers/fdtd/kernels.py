"""The compiled time step. `lattice` describes the arrays, and `debye` the terms of a medium.

H and E advance in a single pass, row by row, so that each is still in the cache when the other needs it. Everything
else that the pass reads lies in the order of its use, and is walked by a counter. Blocks of cells with the same
media share their terms, as the pass is bound by memory traffic.
"""

from typing import Any

from numba import float32, uint64

from hpcplan.solvers.compiled import inlined, kernel
from hpcplan.solvers.fdtd.lanes import LANES, load, splat, store

ON_FACES, ON_EDGES = 0, 1
"""Where a derivative is taken: of E on faces, or of H on edges."""
GAIN, LOSS, POLES = 0, 1, 2
"""The places of a medium's terms."""


@inlined
def _across(filters: Any, at: int) -> Any:
    return splat(filters[0, uint64(at)]), splat(filters[1, uint64(at)]), splat(filters[2, uint64(at)])


@inlined
def _along(filters: Any, at: int) -> Any:
    return load(filters, at), load(filters, filters.shape[1] + at), load(filters, 2 * filters.shape[1] + at)


@inlined
def _stretch(first: Any, second: Any, terms: Any, memory: Any, at: int) -> Any:
    """Two derivatives along one axis, convolved with 1 / s of the absorbing layer."""
    direct, keep, feed = terms
    first_past, second_past = load(memory, at), load(memory, at + LANES)
    store(memory, at, keep * first_past + feed * first)
    store(memory, at + LANES, keep * second_past + feed * second)
    return direct * first + first_past, direct * second + second_past, at + 2 * LANES


@inlined
def _curl(
    field: Any, ahead: Any, behind: Any, size: int, at: Any, absorbs: Any, filters: Any, memory: Any, m: int
) -> Any:
    """`ahead` and `behind` are the flat indices of the first component on either side, for each axis."""
    y_by_x = load(field, ahead[0] + size) - load(field, behind[0] + size)
    z_by_x = load(field, ahead[0] + 2 * size) - load(field, behind[0] + 2 * size)
    x_by_y = load(field, ahead[1]) - load(field, behind[1])
    z_by_y = load(field, ahead[1] + 2 * size) - load(field, behind[1] + 2 * size)
    x_by_z = load(field, ahead[2]) - load(field, behind[2])
    y_by_z = load(field, ahead[2] + size) - load(field, behind[2] + size)
    if absorbs[0]:
        y_by_x, z_by_x, m = _stretch(y_by_x, z_by_x, _across(filters[0], at[0]), memory, m)
    if absorbs[1]:
        x_by_y, z_by_y, m = _stretch(x_by_y, z_by_y, _across(filters[1], at[1]), memory, m)
    if absorbs[2]:
        x_by_z, y_by_z, m = _stretch(x_by_z, y_by_z, _along(filters[2], at[2]), memory, m)
    return z_by_y - y_by_z, x_by_z - z_by_x, y_by_x - x_by_y, m


@inlined
def _charge(e: Any, at: int, supply: Any, terms: Any, kind: int, rates: Any, polarisation: Any, block: int) -> None:
    """Advance one block of E, whose D grows by `supply`."""
    old, poles = load(e, at), len(rates)
    first = kind * (POLES + poles) * LANES
    supply = supply - load(terms, first + LOSS * LANES) * old
    for pole in range(poles):
        place = (block * poles + pole) * LANES
        past = load(polarisation, place)
        change = load(terms, first + (POLES + pole) * LANES) * old - splat(rates[uint64(pole)]) * past
        store(polarisation, place, past + change)
        supply = supply - change
    store(e, at, old + load(terms, first + GAIN * LANES) * supply)


@kernel
def sweep(
    e: Any, h: Any, halo: int, strides: Any, courant_squared: float,
    terms: Any, kinds: Any, rates: Any, polarisation: Any, absorbs: Any, filters: Any, memory: Any,
) -> None:  # fmt: skip
    """One step on the planes between the halos. H also advances on the plane before, which spares its exchange."""
    planes, _, rows, length = e.shape
    size, scale = rows * length, splat(courant_squared)
    on_faces = filters[ON_FACES, 0], filters[ON_FACES, 1], filters[ON_FACES, 2]
    on_edges = filters[ON_EDGES, 0], filters[ON_EDGES, 1], filters[ON_EDGES, 2]
    m = block = 0
    for i in range(halo - 1, planes - halo):
        for j in range(rows - 1):
            row, in_x, in_y = 3 * size * i + length * j, absorbs[0, uint64(i)], absorbs[1, uint64(j)]
            for k in range(0, length, LANES):
                p, inside = row + k, (in_x, in_y, absorbs[2, uint64(k)])
                ahead = p + strides[0], p + strides[1], p + 1
                x, y, z, m = _curl(e, ahead, (p, p, p), size, (i, j, k), inside, on_faces, memory, m)
                store(h, p, load(h, p) - x)
                store(h, p + size, load(h, p + size) - y)
                store(h, p + 2 * size, load(h, p + 2 * size) - z)
            if i < halo:
                continue
            for k in range(0, length, LANES):
                p, inside = row + k, (in_x, in_y, absorbs[2, uint64(k)])
                behind = p - strides[0], p - strides[1], p - 1
                x, y, z, m = _curl(h, (p, p, p), behind, size, (i, j, k), inside, on_edges, memory, m)
                kind = 3 * kinds[uint64(block)]
                _charge(e, p, scale * x, terms, kind, rates, polarisation, 3 * block)
                _charge(e, p + size, scale * y, terms, kind + 1, rates, polarisation, 3 * block + 1)
                _charge(e, p + 2 * size, scale * z, terms, kind + 2, rates, polarisation, 3 * block + 2)
                block += 1


@kernel
def charge(e: Any, supply: Any, terms: Any, rates: Any, polarisation: Any) -> None:
    """The same media, in a plain list."""
    for block in range(len(e) // LANES):
        _charge(e, block * LANES, load(supply, block * LANES), terms, block, rates, polarisation, block)


@kernel
def add_product(starts: Any, columns: Any, weights: Any, rows: Any, vector: Any, out: Any) -> None:
    """out[rows] += A vector. Rows of A come in fours, interleaved, so that four sums are under way at once."""
    for group in range(len(rows)):
        a = b = c = d = float32(0)
        for entry in range(starts[group], starts[group + 1]):
            a += weights[entry, 0] * vector[columns[entry, 0]]
            b += weights[entry, 1] * vector[columns[entry, 1]]
            c += weights[entry, 2] * vector[columns[entry, 2]]
            d += weights[entry, 3] * vector[columns[entry, 3]]
        out[rows[group, 0]] += a
        out[rows[group, 1]] += b
        out[rows[group, 2]] += c
        out[rows[group, 3]] += d


@kernel
def accumulate(sample: Any, weights: Any, sums: Any) -> None:
    """sums += outer(weights, sample)."""
    for row in range(len(weights)):
        weight, into = weights[row], sums[row]
        for entry in range(len(sample)):
            into[entry] += weight * sample[entry]
