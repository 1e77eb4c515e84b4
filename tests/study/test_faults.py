"""Kills and a full disk. HPCPLAN_KILLS=50 makes the kill test long."""

import os
import random
import shutil
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection
from itertools import count, cycle
from urllib.parse import urlsplit

import psutil
import pytest

import hpcplan
from hpcplan.cli import main
from hpcplan.results.fields import FieldDraft
from hpcplan.results.journal import Journal
from hpcplan.results.store import Store
from hpcplan.solvers.interface import ChannelField
from tests.study.studies import HPCPLAN, ROOT, TINY, assert_same_table, cli, wait_for

KILLS = int(os.environ.get("HPCPLAN_KILLS", 4))
KINDS = ("rank", "worker", "driver", "scheduler", "launcher", "guard")


def kind_of(process):
    with suppress(psutil.NoSuchProcess):
        words = " ".join(process.cmdline())
        marks = {"guard.py": "guard", "mpiexec": "launcher", "solve_ranks": "rank", "dask_worker": "worker"}
        marks |= {"dask_scheduler": "scheduler", "hpcplan run": "driver"}
        return next((kind for mark, kind in marks.items() if mark in words), None)


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE


class Run(ExitStack):
    """`hpcplan run` in the background, perhaps on a cluster of its own, with every process that has been seen of it."""

    def __init__(self, store, external):
        super().__init__()
        self.store, self.seen, self.roots, flags = store, set(), [], []
        self.log = self.enter_context(store.with_suffix(".log").open("a"))
        self.callback(self._end)
        if external:
            file = store.with_suffix(f".{time.monotonic_ns()}.json")
            common = ["--scheduler-file", file, "--host", "127.0.0.1", "--no-dashboard"]
            common += ["--dashboard-address", "127.0.0.1:0"]
            self._start(sys.executable, "-m", "distributed.cli.dask_scheduler", *common, "--port", "0")
            self._start(sys.executable, "-m", "distributed.cli.dask_worker", *common, "--nthreads", "2", "--no-nanny")
            flags = [
                "--scheduler",
                wait_for(lambda: file.exists() and file.read_text().split('"address": "')[1:])[0].split('"')[0],
            ]
        self.driver = self._start(*HPCPLAN, "run", TINY, "--store", store, *flags)

    def _start(self, *command):
        self.roots.append(psutil.Popen(command, cwd=ROOT, stdout=self.log, stderr=self.log))
        return self.roots[-1]

    def live(self, *kinds):
        for root in self.roots:
            with suppress(psutil.NoSuchProcess):
                self.seen |= {root, *root.children(recursive=True)}
        return [process for process in self.seen if is_alive(process) and kind_of(process) in kinds]

    def _end(self):
        self.live()
        for root in self.roots:
            with suppress(psutil.NoSuchProcess):
                root.kill()
            root.wait()
        wait_for(lambda: not any(map(is_alive, self.seen)), 20)


def finished_work(store):
    """Fields, and channels of unfinished ones, each with the time of its file."""
    files = [*store.glob("run/drafts/*/*.npz"), *store.glob("fields/*/zarr.json")]
    with suppress(FileNotFoundError):
        return {file: file.stat().st_mtime_ns for file in files}
    return finished_work(store)


def kill_during(run, kind, chance):
    """Kill one process of this kind at a random moment of the work. False if the run ended first."""
    wait_for(lambda: run.live("rank") or run.driver.poll() is not None)
    # Mostly near the writes, which follow the ranks' start-up.
    if chance.random() < 0.7:
        before = finished_work(run.store)
        wait_for(lambda: finished_work(run.store) != before or run.driver.poll() is not None)
    time.sleep(chance.expovariate(2))
    victims = wait_for(lambda: run.live(kind) or run.driver.poll() is not None)
    if run.driver.poll() is not None:
        return False
    ranks = run.live("rank")
    with suppress(psutil.NoSuchProcess):
        chance.choice(sorted(victims, key=lambda process: process.pid)).kill()
    if kind in ("driver", "scheduler", "rank", "launcher"):
        wait_for(lambda: not any(map(is_alive, ranks)), 20)
    if kind in ("driver", "scheduler"):
        assert run.driver.wait(60) != 0 or kind == "scheduler"
    return True


def test_no_kill_loses_work_or_changes_the_table(clean, tmp_path):
    chance, kinds, killed = random.Random(KILLS), cycle(KINDS), Counter()
    kind = next(kinds)
    for trial in count():
        store, status, kept = tmp_path / f"{trial}.zarr", None, {}
        while status != 0:
            external = kind == "scheduler"
            with Run(store, external) as run:
                while killed.total() < KILLS and (kind == "scheduler") == external and kill_during(run, kind, chance):
                    killed[kind] += 1
                    kind = next(kinds)
                    for file, written in kept.items():
                        assert (
                            finished_work(store).get(file) == written or (store / "fields" / file.parent.name).exists()
                        )
                    kept = finished_work(store)
                if killed.total() == KILLS or run.driver.poll() is not None:
                    status = run.driver.wait(300)
        assert_same_table(store, clean)
        if killed.total() == KILLS:
            break
    print(f"{dict(killed)} in {trial + 1} studies")


def test_finished_channels_are_kept_and_a_second_run_is_refused(store, clean, capsys):
    opened, results = Store.open(store), hpcplan.open_results(store)
    cases = opened.read_study()["cases"]
    e = results.fields(frequency_mhz=80)["E"].to_numpy()
    for folder in (*store.glob("plans/*/"), store / "fields" / cases["fields"][0]):
        folder.rename(opened.scratch / folder.name)
    FieldDraft(opened, cases["fields"][0]).add(ChannelField(80e6, 1, e[1], iterations=777, residual=0), 0, 0, 0)
    assert set(results.table()["status"]) == {"pending"}
    with pytest.raises(hpcplan.InputError, match="not computed yet"):
        results.fields(frequency_mhz=80)

    with Run(store, external=False) as run:
        rank = wait_for(lambda: run.live("rank"))[0]
        rank.suspend()
        listening = [
            connection.laddr.ip
            for process in run.live(*KINDS)
            for connection in process.net_connections()
            if connection.status == psutil.CONN_LISTEN
        ]
        assert set(listening) == {"127.0.0.1"}
        assert [key.stat().st_mode & 0o777 for key in store.rglob("*.pem")] == [0o600, 0o600]
        assert main(["run", str(TINY), "--store", str(store)]) == 2
        assert f"another run is using this store (process {run.driver.pid} on" in capsys.readouterr().err
        wait_for(lambda: main(["status", str(store)]) == 0 and "solve ball 80 MHz" in capsys.readouterr().out)
        with closing(HTTPConnection(urlsplit(Journal(opened).activity().dashboard).netloc)) as browser:
            browser.request("GET", "/status")
            assert b"Bokeh" in browser.getresponse().read()
        rank.resume()
        assert run.driver.wait(300) == 0
    assert_same_table(store, clean)
    assert results.fields(frequency_mhz=80)["iterations"][1] == 777
    assert not list(store.rglob("*.pem"))


def test_a_full_disk_stops_the_run_and_the_next_goes_on(clean, tmp_path):
    def mount(options):
        return subprocess.run(["mount", "-t", "tmpfs", "-o", options, "tmpfs", tmp_path], capture_output=True)

    if mount("size=8m").returncode:
        pytest.skip("a full disk needs the right to mount a tmpfs")
    try:
        store = shutil.copytree(clean, tmp_path / "tiny.zarr")
        for folder in (*store.glob("plans/*/"), next(store.glob("fields/*/"))):
            shutil.rmtree(folder)
        # Room for the run to start, but not for the fields.
        assert not mount(f"remount,size={shutil.disk_usage(tmp_path).used + 100_000}").returncode
        stopped = cli("run", TINY, "--store", store)
        assert stopped.returncode == 1
        assert "is full" in stopped.stderr
        assert "Traceback" not in stopped.stderr
        assert "failed" not in set(hpcplan.open_results(store).table()["status"])
        assert not mount("remount,size=8m").returncode
        hpcplan.run(TINY, store, workers=1)
        assert_same_table(store, clean)
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)
