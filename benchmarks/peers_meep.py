"""One channel in Meep, for the system's Python: peers_meep.py CASE.npz RESULT.npz

peers_case.py describes both files. Lengths are in cells. Only the steps are timed: Meep can keep its materials from
one channel to the next, and they reach it here through a slow Python function.
"""

import math
import sys
import time
from functools import cache

import meep
import numpy as np

IMPEDANCE, C, COURANT = 376.730313668, 299792458.0, 0.577

case = dict(np.load(sys.argv[1]))
spacing, edges, width = float(case["spacing"]), case["edges"], float(case["pulse_width"])
frequency = float(case["frequency"]) * spacing / C
components = [meep.Ex, meep.Ey, meep.Ez]
shape = np.array(edges.shape[1:]) - 1
middle = shape // 2  # Meep has a node at its origin.
(x0, y0, z0), (nx, ny, nz) = (2 * middle).tolist(), shape.tolist()


@cache
def medium(permittivity):
    loss = -2 * np.pi * frequency * permittivity.imag / permittivity.real
    return meep.Medium(epsilon=permittivity.real, D_conductivity=loss)


def medium_at(point):
    """An edge lies halfway between nodes along its own axis only. Beyond the model, the outermost edges continue."""
    i, j, k = round(2 * point.x) + x0, round(2 * point.y) + y0, round(2 * point.z) + z0
    axis = 0 if i % 2 else 1 if j % 2 else 2
    return medium(edges.item(axis, min(max(i // 2, 0), nx), min(max(j // 2, 0), ny), min(max(k // 2, 0), nz)))


def pulse(t):
    return math.sin(2 * math.pi * frequency * t) * math.exp(-0.5 * ((t * frequency - 1) / width) ** 2)


def running_transform():
    """In V s / m, on the edges that leave the region's nodes, and for the time factor exp(+jwt)."""
    total = np.zeros((3, *(high - low + 1)), np.complex64)
    for axis, component in enumerate(components):
        values = simulation.get_dft_array(transform, component, 0)
        assert values.shape == tuple(high - low + 1 + np.eye(3, dtype=int)[axis]), values.shape
        total[axis] = np.delete(values, 0, axis).conj()
    return total * np.float32(np.sqrt(2 * np.pi) * IMPEDANCE / spacing / C)


meep.verbosity(0)
# A thin PML will do if it is also stretched, to 0.4 m, so that the near field of the bolus fades in it.
cells = round(3 + 0.04 / spacing)
current = meep.CustomSource(pulse, end_time=3 / frequency)
simulation = meep.Simulation(
    cell_size=meep.Vector3(*(2.0 * (shape - middle + cells))),
    resolution=1,
    Courant=COURANT,
    boundary_layers=[meep.PML(cells, mean_stretch=0.4 / spacing / cells, R_asymptotic=1e-6)],
    material_function=medium_at,
    extra_materials=[medium(1 - 1j)],
    eps_averaging=False,
    sources=[
        meep.Source(current, components[axis], meep.Vector3(*(node - middle + np.eye(3)[axis] / 2)), amplitude=moment)
        for node, axis, moment in zip(case["node"], case["axis"], case["moment"], strict=True)
    ],
)
low, high = case["region"]
interval = int(1 / frequency / COURANT / 4)
region = meep.Volume(meep.Vector3(*((low + high) / 2 - middle)), meep.Vector3(*(high - low)))
transform = simulation.add_dft_fields(components, [frequency], where=region, yee_grid=True, decimation_factor=interval)
simulation.run(until=0)

set_up, seconds, sums, periods = time.process_time(), 0.0, [], []
while simulation.meep_time() * frequency < case["periods"]:
    start = time.process_time()
    for _ in range(2 * interval):
        simulation.fields.step()
    seconds += time.process_time() - start
    sums.append(running_transform())
    periods.append(simulation.meep_time() * frequency)
np.savez(
    sys.argv[2],
    seconds_a_period=seconds / periods[-1],
    set_up_seconds=set_up,
    cells=int(np.prod(tuple(simulation.cell_size))),
    sums=sums,
    periods=periods,
)
