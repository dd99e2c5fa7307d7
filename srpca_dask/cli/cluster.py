"""Joining a cluster, or starting one on this machine, for the length of a command."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from srpca_dask.cli.messages import logger


@contextmanager
def running_on(scheduler: str | None, workers: int | None, memory: str | None) -> Iterator[None]:
    """Make a cluster Dask's default scheduler."""
    from distributed import Client

    with ExitStack() as stack:
        target = scheduler or stack.enter_context(_local_cluster(workers or 1, memory))
        client = stack.enter_context(Client(target))
        logger.info(
            "Running on %s, with %d workers.", client.scheduler.address, len(client.nthreads())
        )
        yield


def _local_cluster(workers: int, memory: str | None) -> Any:
    from dask.system import CPU_COUNT
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=max(1, CPU_COUNT // workers),
        memory_limit=memory or "auto",
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
    )
