"""What a plan costs beside its planning, from 1,000 to 10,000 small plans, and how quickly the store then answers."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import hpcplan

HPCPLAN = [sys.executable, "-m", "hpcplan"]
STUDY = """
frequencies_mhz = [80, 100]
grid = { spacing_mm = 10, slice_z_mm = 0 }
applicator.sources = [{ position_mm = [70, 0, 0] }, { position_mm = [-70, 0, 0] }, { position_mm = [0, 70, 0] }]
applicator.bolus.material = "water"
[patients.ball]
shapes = [{ shape = "sphere", centre_mm = [0, 0, 0], radius_mm = 50, material = "muscle" }]
"""
OPTIMIZERS = ['"eigenvalue"', '"time-reversal"', '"target-centre"', '"target-power"'] + [
    f'{{ name = "manual", label = "phase {phase}", phases_deg = [0, 0, {phase}] }}' for phase in range(0, 315, 15)
]
PLANS_A_TARGET = 2 * len(OPTIMIZERS)


def measure(*arguments):
    """Wall seconds, core-seconds of all the command's processes, and the peak bytes of the largest."""
    start = time.perf_counter()
    command = subprocess.Popen([*HPCPLAN, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, command.returncode, usage = os.wait4(command.pid, 0)
    assert command.returncode == 0
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, 1024 * usage.ru_maxrss


def write_study(path, plans):
    centres = np.random.default_rng(plans).uniform(-15, 15, (plans // PLANS_A_TARGET, 3))
    targets = (f"targets.t{n} = {{ centre_mm = {at.tolist()}, radius_mm = 22 }}" for n, at in enumerate(centres))
    path.write_text(f"optimizers = [{', '.join(OPTIMIZERS)}]{STUDY}" + "\n".join(targets))


os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
with tempfile.TemporaryDirectory() as folder:
    study, store = Path(folder, "study.toml"), Path(folder, "study.zarr")
    write_study(study, PLANS_A_TARGET)
    measure("run", study, "--store", store)  # The two solves, which the figures below leave out.
    for plans in (1_000, 10_000):
        write_study(study, plans)
        wall, core, peak = measure("run", study, "--store", store)
        planning = hpcplan.open_results(store).table()["plan_core_s"].sum()
        print(f"{plans:,} plans: {wall:.1f} s, {core:.1f} core-s, of which planning {planning:.1f}")
        print(f"  overhead a plan, start-up included: {1e3 * (core - planning) / plans:.1f} core-ms")
        print(f"  largest process: {peak / 1e6:.0f} MB; files and folders: {len(list(store.rglob('*')))}")
        for name, arguments in {
            "query --where --best --by": ("query", store, "--where", "tc25 > 10", "--best", "thq", "--by", "target"),
            "query, all rows as CSV": ("query", store, "--format", "csv"),
            "a second run": ("run", study, "--store", store),
        }.items():
            wall, core, _ = measure(*arguments)
            print(f"  {name}: {wall:.2f} s ({core:.2f} core-s)")
    print("--help: {:.2f} s ({:.2f} core-s)".format(*measure("--help")))
