"""Makes a fit, and its cluster, safe for Ctrl-C and Jupyter's stop button."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def keeping_dropped_ctrl_c() -> Iterator[Callable[[], None]]:
    """Yield a function that raises a KeyboardInterrupt that Python has dropped, if there is one.

    Python drops an exception in a finaliser, and each iteration runs those of Dask's futures.
    """
    dropped = threading.Event()
    before = sys.unraisablehook

    def hook(unraisable: Any) -> None:
        if unraisable.exc_type is KeyboardInterrupt:
            dropped.set()
        else:
            before(unraisable)

    def raise_dropped() -> None:
        if dropped.is_set():
            raise KeyboardInterrupt

    if threading.current_thread() is not threading.main_thread():  # no signal comes here
        yield raise_dropped
        return
    sys.unraisablehook = hook
    try:
        yield raise_dropped
    finally:
        sys.unraisablehook = before


def prepare_for_ctrl_c(client: Any) -> None:
    logging.getLogger("tornado.application").addFilter(_is_no_early_cancel)
    if type(client.cluster).__name__ == "LocalCluster":
        client.run(_ignore_ctrl_c, os.getpid(), on_error="ignore")


def _ignore_ctrl_c(client_pid: int) -> None:
    """The signal reaches local workers too, which hold the model so far."""
    if os.getpid() != client_pid:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def _is_no_early_cancel(record: logging.LogRecord) -> bool:
    """Dask logs a NameError when it cancels a call that has yet to start. The call just runs."""
    kind = record.exc_info[0] if record.exc_info else None
    return not (kind is NameError and "sync.<locals>.cancel" in record.getMessage())
