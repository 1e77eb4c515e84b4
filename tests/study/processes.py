"""The processes that a test has started, also through Slurm, and also those that have lost their parent."""

import uuid
from contextlib import suppress

import psutil

_KINDS = {
    "guard.py": "guard",
    "mpiexec": "launcher",
    "srun ": "launcher",
    "-m mpi4py": "rank",
    "--nworkers": "nanny",
    "dask_worker": "worker",
    "spawn_main": "worker",
    "dask_scheduler": "scheduler",
    "hpcplan run": "driver",
}


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE


def _kind_of(process):
    words = " ".join(process.cmdline())
    if words.startswith("srun") and process.parent().name() == "srun":
        return "srun's watchdog"
    return next((kind for mark, kind in _KINDS.items() if mark in words), None)


class Family:
    """Its members inherit a mark in their environment."""

    def __init__(self, monkeypatch):
        self._mark = uuid.uuid4().hex
        self._strangers = set(psutil.process_iter())
        monkeypatch.setenv("HPCPLAN_TEST_FAMILY", self._mark)

    def live(self, *kinds):
        """Of these kinds, or of any. The oldest comes first."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error, AttributeError):
                is_member = process not in self._strangers and self._mark in process.environ().values()
                if is_member and (not kinds or _kind_of(process) in kinds):
                    found.append(process)
        return found

    def kill(self):
        for process in self.live():
            with suppress(psutil.NoSuchProcess):
                process.kill()
