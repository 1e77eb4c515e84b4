"""Time a `thq` plan, and check it against the bound and a long search: python benchmarks/planning.py

The fields are analytic. A time runs from the fields to the scored plan, on one core, and includes the bound.
"""

import os
import sys
import time
from pathlib import Path
from statistics import median

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).parents[1]))

from hpcplan.planning import Planner
from tests.planning.problems import evolve, optimizer, problem, rippled

CENTRES = [(0.0, 0.0, 0.0), (0.035, -0.015, 0.0), (-0.05, 0.03, 0.0), (0.08, 0.02, 0.0), (0.0, -0.06, 0.0)]


def time_plans(title, cases):
    seconds, single, switched = [], [], []
    for case in cases:
        entry, start = optimizer("thq"), time.process_time()
        planner = Planner(case)
        metrics = planner.plan(entry).metrics
        seconds.append(time.process_time() - start)
        single.append(1 - metrics["thq"] / metrics["thq_bound"])
        switched.append(1 - planner.plan(optimizer("thq-switched")).metrics["thq"] / metrics["thq_bound"])
    print(
        f"{title}, {case.body.sum()} cells: median {median(seconds):.3f} s, most {max(seconds):.3f} s of CPU; "
        f"below the bound by at most {max(single):.4%} (thq), {max(switched):.4%} (thq-switched)"
    )


def main():
    time_plans("2D, 4 channels, 5 mm, 100 MHz", (problem(spacing=0.005, centre=at) for at in CENTRES))
    time_plans(
        "3D, 12 channels, 5 mm, 100 MHz", (problem(12, None, 0.005, centre=at, length=0.4) for at in CENTRES[1:4])
    )
    time_plans("2D, 4 channels, 5 mm, 400 MHz", (rippled(spacing=0.005, centre=at) for at in CENTRES))
    time_plans("2D, 32 channels, 3 mm, 400 MHz", [rippled(channels=32, spacing=0.003)])
    cases = [problem(), *(rippled(channels=channels, seed=channels) for channels in (3, 4, 6))]
    gains = [evolve(case, generations=2000) / Planner(case).plan(optimizer("thq")).metrics["thq"] - 1 for case in cases]
    print("differential evolution over thq:", ", ".join(f"{gain:+.4%}" for gain in gains))


if __name__ == "__main__":
    main()
