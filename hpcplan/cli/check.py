import tempfile

from hpcplan.cluster.sites import ThisMachine
from hpcplan.results.store import Store
from hpcplan.study.file import StudyFile
from hpcplan.study.runner import prepared

_PLAN_BYTES = 2000


def main(study: str) -> int:
    file = StudyFile(study)
    with tempfile.TemporaryDirectory() as empty, prepared(file, Store.at(empty), ThisMachine()) as preparation:
        preparation.require_petsc()
        preparation.say_warnings()
        cases, solves = preparation.expansion.cases, preparation.unsolved
        largest = max(solves, key=lambda fields: fields.memory)
        disk = sum(fields.size for fields in solves) + _PLAN_BYTES * len(cases)
        print(f"{file.name}: the study is valid")
        print(f"cases   {len(cases):,}")
        print(f"solves  {len(solves):,}, with {sum(fields.channels for fields in solves):,} channels in all")
        print(f"memory  about {_size(largest.memory)} for the largest solve, of patient {largest.patient}")
        print(f"disk    about {_size(disk)}")
    return 0


def _size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB" if size < 1e7 else f"{size / 1e6:.0f} MB"
