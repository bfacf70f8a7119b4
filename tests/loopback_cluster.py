import pytest

NO_SAMPLING = {"distributed.worker.profile.enabled": False, "distributed.admin.system-monitor.gil.enabled": False}
"""For a dashboard, every worker would else look at its own threads a hundred times a second."""


def two_workers(folder):
    """A real dask scheduler with two worker processes, on loopback only."""
    distributed = pytest.importorskip("distributed")
    with pytest.importorskip("dask").config.set(NO_SAMPLING):
        return distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(folder),
        )
