"""One channel in openEMS, for the system's Python: peers_openems.py CASE.npz RESULT.npz

peers_case.py describes both files. The input is XML, as only that takes a pulse of one's own. The open boundary is
Mur's condition behind cells that grow: it leaves every cell to the vectorised engine, which the PML does not.
"""

import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np

EPSILON_0, C = 8.8541878128e-12, 299792458.0
GROWTH, REACH = 1.4, 0.9
"""Of the cells beyond the model, and in metres. Faster growth or less reach puts the body's field off by over 1 %."""

INPUT = """<openEMS>
<FDTD NumberOfTimesteps="{steps}" endCriteria="1e-300" TimeStep="{step}" OverSampling="2" f_max="{frequency}">
  <Excitation Type="10" f0="{frequency}" Function="{pulse}"/>
  <BoundaryCond xmin="MUR" xmax="MUR" ymin="MUR" ymax="MUR" zmin="MUR" zmax="MUR"/>
</FDTD>
<ContinuousStructure CoordSystem="0">
  <RectilinearGrid DeltaUnit="{spacing}">
    <XLines>{lines[0]}</XLines><YLines>{lines[1]}</YLines><ZLines>{lines[2]}</ZLines>
  </RectilinearGrid>
  <Properties>
    {materials}
    <Excitation Name="channel" Type="0" Excite="1,1,1">
      <Weight X="{weights[0]}" Y="{weights[1]}" Z="{weights[2]}"/>{round_sources}
    </Excitation>
    <DumpBox Name="e" DumpType="0" DumpMode="0" FileType="1">{region}</DumpBox>
  </Properties>
</ContinuousStructure>
</openEMS>"""

case = dict(np.load(sys.argv[1]))
folder = Path(sys.argv[2]).parent
spacing, frequency = float(case["spacing"]), float(case["frequency"])
omega, step = 2 * np.pi * frequency, 0.999 * spacing / C / np.sqrt(3)


def primitives(*boxes):
    corners = ("".join(f'<P{n} X="{x}" Y="{y}" Z="{z}"/>' for n, (x, y, z) in enumerate(box, 1)) for box in boxes)
    return "<Primitives>" + "".join(f'<Box Priority="0">{each}</Box>' for each in corners) + "</Primitives>"


def boxes_of(mask):
    """Few boxes that fill it, for Debian's build cannot read a file of voxels. Those at the faces go on outwards."""
    for low in np.argwhere(mask):
        if mask[tuple(low)]:
            high = low + 1
            for axis in (2, 1, 0):
                while (
                    high[axis] < mask.shape[axis]
                    and mask[tuple(map(slice, low, high + np.eye(3, dtype=int)[axis]))].all()
                ):
                    high[axis] += 1
            mask[tuple(map(slice, low, high))] = False
            yield np.where(low == 0, -1e4, low), np.where(high == mask.shape, 1e4, high)


def materials():
    for number, permittivity in enumerate(case["palette"]):
        if permittivity != 1:
            values = f'Epsilon="{permittivity.real}" Kappa="{-omega * EPSILON_0 * permittivity.imag}"'
            boxes = primitives(*boxes_of(case["voxels"] == number))
            yield f'<Material Name="m{number}"><Property {values}/>{boxes}</Material>'


def source_weights():
    """A soft source adds to E in each step, so a current density J becomes -J dt / (eps + sigma dt / 2)."""
    terms = [["0"], ["0"], ["0"]]
    for node, axis, moment in zip(case["node"], case["axis"], case["moment"], strict=True):
        permittivity = case["edges"][(axis, *node)]
        field = -moment / spacing**3 * step / EPSILON_0 / (permittivity.real - permittivity.imag * omega * step / 2)
        x, y, z = node + np.eye(3)[axis] / 2
        terms[axis].append(f"({field:.9f})*((abs(x-{x})+abs(y-{y})+abs(z-{z}))&lt;0.1)")
    return ["+".join(each) for each in terms]


def run_openems():
    """The CPU time of its set-up, and that of its steps."""
    command, output, set_up = ["openEMS", "input.xml", "--engine=sse-compressed"], "", 0
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as engine:
        for line in engine.stdout:
            output += line
            if line.startswith("Running FDTD engine"):
                ticks = Path(f"/proc/{engine.pid}/stat").read_text().split()[13:15]
                set_up = sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
    if f"Time for {steps} iterations" not in output or "Error" in output:
        sys.exit(f"openEMS did not run {steps} steps:\n{output}")
    return set_up, os.times().children_user + os.times().children_system - set_up


def running_transforms():
    total, sums, times = 0, [], []
    with h5py.File(folder / "e.h5") as file:
        dumps = file["FieldData/TD"]
        numbers = sorted(dumps, key=int)
        interval = step * (int(numbers[1]) - int(numbers[0]))
        for count, number in enumerate(numbers, 1):
            time = step * int(number)
            # E is half a step later than the pulse that was last added to it.
            total = total + dumps[number][()] * np.complex64(interval * np.exp(-1j * omega * (time - step / 2)))
            if count % 2 == 0:
                sums.append(total.transpose(0, 3, 2, 1))
                times.append(time * frequency)
    return {"sums": sums, "periods": times}


pad = np.cumsum(GROWTH ** np.arange(1, 40))
pad = pad[: np.searchsorted(pad, REACH / spacing) + 1]
lines = [np.r_[-pad[::-1], : count + 1, count + pad] for count in case["voxels"].shape]
steps, width = int(np.ceil(case["periods"] / frequency / step)), float(case["pulse_width"])
(folder / "input.xml").write_text(
    INPUT.format(
        steps=steps,
        step=step,
        frequency=frequency,
        pulse=f"sin({omega}*t)*exp(-0.5*((t*{frequency}-1)/{width})^2)",
        spacing=spacing,
        lines=[",".join(map(str, along)) for along in lines],
        materials="\n".join(materials()),
        weights=source_weights(),
        round_sources=primitives((case["node"].min(axis=0), case["node"].max(axis=0) + 1)),
        region=primitives(case["region"]),
    )
)
set_up, seconds = run_openems()
np.savez(
    sys.argv[2],
    seconds_a_period=seconds / (steps * step * frequency),
    set_up_seconds=set_up,
    cells=np.prod([len(along) for along in lines]),
    **running_transforms(),
)
