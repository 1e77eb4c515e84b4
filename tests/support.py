"""Running a study cheaply, for tests of something other than the cluster."""

import hpcplan


def run_in_process(study, store=None):
    """Scheduler and worker are threads of the test, which spares their start. Ranks are launched as ever."""
    import dask
    from distributed import LocalCluster

    quiet = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(quiet),
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, memory_limit=0, **loopback) as cluster,
    ):
        return hpcplan.run(study, store, scheduler=cluster.scheduler_address)
