"""The speed of `fdtd` beside openEMS, and its field beside the FEM's: python benchmarks/fdtd.py [speed] [ct] [ct-fine]

`speed` needs Debian's python3-openems. The CTs take minutes, and need HPCPLAN_DATA to hold tcia_pelvic_ref_002.
Without arguments, `speed` runs. All times are CPU times on one core.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np

from hpcplan.solvers.fdtd.band import Band
from hpcplan.solvers.fdtd.settings import FdtdSettings
from hpcplan.solvers.fdtd.simulation import Simulation
from tests.solvers.fdtd_models import make_model
from tests.solvers.support import difference, solve

CELLS = 80 * 80 * 64
STEPS = 300

OPENEMS = """
import sys
import numpy as np
np.float, np.int = float, int  # The package is older than NumPy's removal of these.
from CSXCAD import ContinuousStructure
from openEMS import openEMS

run, structure = openEMS(NrTS=int(sys.argv[2]), EndCriteria=0), ContinuousStructure()
run.SetCSX(structure)
run.SetGaussExcite(1e9, 1e9)
run.SetBoundaryCond(["PML_8"] * 6)
grid = structure.GetGrid()
grid.SetDeltaUnit(1e-3)
for axis, cells in zip("xyz", (80, 80, 64)):
    grid.SetLines(axis, 10.0 * (np.arange(cells + 1) - cells / 2))
structure.AddMaterial("fat", epsilon=6, kappa=0.04).AddBox([-400] * 3, [400] * 3, priority=1)
structure.AddMaterial("muscle", epsilon=66, kappa=0.7).AddBox([-300, -300, -220], [300, 300, 220], priority=2)
structure.AddExcitation("dipole", 0, [0, 0, 1]).AddBox([0, 0, 0], [0, 0, 10])
run.Run(sys.argv[1], numThreads=1)
"""


def openems_seconds(steps):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as folder:
        command = ["/usr/bin/python3", "-I", "-c", OPENEMS, folder, str(steps)]
        done = subprocess.run(command, capture_output=True, text=True)
    if f"Time for {steps} iterations" not in done.stdout:
        sys.exit(f"openEMS did not run {steps} steps; is python3-openems installed?\n{done.stdout}{done.stderr}")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def cells_a_second(body, frequencies):
    """Of the solver's whole step, with source and interfaces, for muscle in fat."""
    shapes = [body | {"centre_mm": (0, 0, 0), "material": "muscle"}]
    source = {"position_mm": (0, 0, 5), "length_mm": 10}
    model = make_model(shapes, 10, sources=[source], bolus={"material": "fat"})
    band = Band(model.materials, np.array(frequencies), 5e-3)
    simulation = Simulation(model, band, True, FdtdSettings(absorbing_cells=8), None)
    assert np.prod([len(nodes) for nodes in simulation.layout.whole]) == CELLS
    simulation.start(0)
    simulation.advance(1.0)
    start = time.process_time()
    for current in simulation.drive.currents(0, STEPS):
        simulation.advance(current)
    return CELLS * STEPS / (time.process_time() - start), len(band.times)


def speed():
    # The difference of two runs leaves out the peer's set-up.
    peer = CELLS * STEPS / (openems_seconds(50 + STEPS) - openems_seconds(50))
    print(f"80 x 80 x 64 cells, 8 of them absorbing, a box of muscle in fat\n  openEMS: {peer / 1e6:.1f} M cells/s")
    box, curved = {"shape": "box", "size_mm": (600, 600, 440)}, {"shape": "ellipsoid", "radii_mm": (300, 300, 220)}
    for name, body, frequencies in (("box", box, [1e8]), ("ellipsoid", curved, [1e8]), ("box", box, [7e7, 1e8, 14e7])):
        rate, poles = cells_a_second(body, frequencies)
        print(f"  fdtd, {name}, {poles} poles: {rate / 1e6:.1f} M cells/s, {rate / peer:.1f} times as many", flush=True)


def ct(spacing_mm=15):
    scan = Path(os.environ["HPCPLAN_DATA"]) / "tcia_pelvic_ref_002" / "ct_3mm.nii.gz"
    model, fields = make_model({"ct": scan}, spacing_mm, preset="ring-4"), []
    for method in ("fem", "fdtd"):
        start = time.process_time()
        (field,) = solve(model, 1e8, method, channels=[0])
        print(
            f"{spacing_mm} mm, {method}: {field.iterations} iterations, {time.process_time() - start:.0f} s", flush=True
        )
        fields.append(field.e[:, model.body])
    print(f"  they differ by {difference(fields[1], fields[0]):.2%} in the body")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed"]:
        {"speed": speed, "ct": ct, "ct-fine": lambda: ct(10)}[part]()
