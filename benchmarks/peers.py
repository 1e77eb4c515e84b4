"""The core-seconds of a channel in hpcplan, openEMS and Meep: python benchmarks/peers.py [openems] [meep]

HPCPLAN_DATA must hold tcia_pelvic_ref_002. docs/peers.md has the method, and what to install. Linux only.
"""

import argparse
import ctypes
import json
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import peers_case as case

import hpcplan

CHANNELS = 12
PR_SET_CHILD_SUBREAPER = 36
STUDY = """
name = "peers"
frequencies_mhz = [{frequency_mhz}]
optimizers = ["thq"]
grid.spacing_mm = {spacing_mm}
solver = {{ method = "fem", ranks = 2 }}
applicator.preset = "ring-12"

[patients.p002]
ct = {ct}
isocentre_mm = {isocentre_mm}
targets.prostate = {{ centre_mm = [19.6, 113.8, 263.9], radius_mm = 25 }}
"""


def run_study(spacing_mm):
    """The CPU time of all processes of `hpcplan run` into a new store, and the field that it stored."""
    # Ranks and workers that outlive their parents become this process's children, and are counted when it waits.
    if ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0):
        sys.exit("this system cannot count orphaned processes")
    with tempfile.TemporaryDirectory() as folder:
        study, store = Path(folder, "study.toml"), Path(folder, "store.zarr")
        patient = {key: json.dumps(value) for key, value in case.patient().items()}
        study.write_text(STUDY.format(frequency_mhz=case.FREQUENCY / 1e6, spacing_mm=spacing_mm, **patient))
        before = os.times()
        command = [Path(sys.executable).with_name("hpcplan"), "run", study, "--store", store]
        done = subprocess.run(command, capture_output=True, text=True)
        with suppress(ChildProcessError):
            while True:
                os.wait()
        after = os.times()
        if done.returncode:
            sys.exit(f"hpcplan run failed:\n{done.stderr}")
        fields = hpcplan.open_results(store).fields(patient="p002", frequency_mhz=case.FREQUENCY / 1e6)
        seconds = after.children_user + after.children_system - before.children_user - before.children_system
        return seconds, fields.E[case.CHANNEL].values


def time_hpcplan(model, spacing_mm):
    run_study(30)  # The first run of an installation compiles the kernels.
    seconds, field = run_study(spacing_mm)
    error = case.difference(field[:, model.body], case.fem_field(model, margin=3.0, tolerance=1e-6)[:, model.body])
    print(
        f"hpcplan: {seconds:.1f} core-s for the whole run, {seconds / CHANNELS:.2f} a channel\n"
        f"  {error:.2%} from a solve to 1e-6 with a far boundary",
        flush=True,
    )
    return seconds / CHANNELS


def time_peer(peer, voxels, periods):
    run, read = case.run_peer(peer, voxels, periods), case.cell_reader(voxels)
    needed = run.settling(read)
    print(
        f"{peer}: {needed:.1f} periods to settle x {run.seconds_a_period:.2f} core-s = "
        f"{needed * run.seconds_a_period:.1f} a channel, on {run.cells:,} cells; "
        f"{run.set_up_seconds:.1f} core-s of set-up are not counted"
    )
    error = case.difference(read(run.field()), case.plain_fem_field(voxels)[:, voxels.body])
    print(f"  after {periods:g} periods, {error:.2%} from the steady state of its equations")
    if needed > 0.85 * periods:
        print("  that is too short a run to tell, so the peer may need longer: raise --periods")
    return needed * run.seconds_a_period


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peers", nargs="*", choices=["openems", "meep"], help="with none, only hpcplan is timed")
    parser.add_argument("--spacing-mm", type=float, default=10)
    parser.add_argument("--periods", type=float, default=case.PERIODS, help="for which a peer is watched")
    options = parser.parse_args()
    model = case.pelvis(options.spacing_mm)
    own = time_hpcplan(model, options.spacing_mm)
    for peer in options.peers:
        ratio = time_peer(peer, case.in_voxels(model), options.periods) / own
        print(f"  hpcplan takes 1/{ratio:.1f} of that", flush=True)


if __name__ == "__main__":
    main()
