"""Joining a cluster, or starting one on this machine, for the length of a command."""

import logging
import os
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, LocalCluster

from srpca_dask.cli.messages import logger

# Ctrl-C reaches every process of the terminal, even before the library has met the workers.
_AT_START = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
_LEAST_MEMORY = "400MB"
_LAST_PORT = 65535


@contextmanager
def running_on(scheduler: str | None, workers: int | None, memory: str | None) -> Iterator[None]:
    """Make a cluster Dask's default scheduler, and word its failures."""
    # These log a traceback for each try at a lost scheduler, and each wait that Ctrl-C ends.
    for name in ("distributed.client", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with ExitStack() as stack:
        if workers:
            # With no dashboard, the profiler's samples would only take time from the workers.
            stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
            cluster = stack.enter_context(_local_cluster(workers, memory))
            client = stack.enter_context(Client(cluster))
        else:
            client = stack.enter_context(_join(scheduler or ""))
        address, count = client.scheduler.address, len(client.nthreads())
        if count:
            logger.info("Running on %s, with %d worker%s.", address, count, "s" * (count > 1))
        try:
            yield
        except Exception as error:
            if client.status == "running" and not isinstance(error, CancelledError):
                raise
            raise OSError(
                f"Lost the scheduler at {address}. Start it again and repeat the command; a fit "
                "with --checkpoint goes on where it stopped."
            ) from error


def _join(address: str) -> Client:
    logger.info("Connecting to %s.", address)
    try:
        if not address.strip():  # Dask would start a cluster of its own.
            raise ValueError("it is empty")
        port = address.rpartition(":")[2]
        if port.isdecimal() and int(port) > _LAST_PORT:  # The system would wrap it round.
            raise ValueError(f"ports end at {_LAST_PORT}")
        return Client(address)
    except ValueError as error:
        raise ValueError(
            f"{address!r} is not a scheduler's address ({error}). Give one like tcp://HOST:8786."
        ) from error
    except (OSError, RuntimeError, TypeError) as error:
        why = str(error.__cause__ or error).rpartition(">: ")[2]  # without the connector's repr
        raise OSError(
            f"Cannot reach a Dask scheduler at {address} ({why}). Check that "
            "`dask scheduler` runs there and, for tls://, that Dask's TLS files are set."
        ) from error


def _local_cluster(workers: int, memory: str | None) -> LocalCluster:
    if memory is not None:
        _check_memory(memory)
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=max(1, CPU_COUNT // workers),
        memory_limit=memory or "auto",
        host="127.0.0.1",
        protocol="tls://" if dask.config.get("distributed.comm.require-encryption") else "tcp://",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        # A task's failure comes back as one message, and would be logged there with its traceback.
        silence_logs=logging.INFO if os.environ.get("SRPCA_TRACEBACK") else logging.CRITICAL + 1,
        preload=[_AT_START],
    )


def _check_memory(memory: str) -> None:
    try:
        enough = parse_bytes(memory) >= parse_bytes(_LEAST_MEMORY)
    except ValueError:
        enough = False
    if not enough:
        raise ValueError(
            f"A worker cannot run in {memory!r} of memory. Give a size with its unit, such as "
            f"4GB, and at least {_LEAST_MEMORY}."
        )
