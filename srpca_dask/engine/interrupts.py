"""Makes a cluster safe for Ctrl-C and Jupyter's stop button."""

import logging
import os
import signal
from typing import Any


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
