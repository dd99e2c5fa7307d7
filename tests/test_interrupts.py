"""Ctrl-C at the worst moment of a call to a cluster."""

import signal
import sys
import threading
import time

import pytest

from srpca_dask import SRPCA, Ratings
from tests.samples import make_frame

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs signals")


def interrupt_before_the_next_call_starts(client):
    """Hold the client's event loop until the main thread has waited on it and been interrupted."""
    main, released = threading.get_ident(), threading.Event()

    def main_waits_for_dask():
        frame = sys._current_frames()[main]
        return [frame.f_code.co_name, frame.f_back.f_code.co_name] == ["wait", "wait"]

    def hold():
        while not main_waits_for_dask():
            time.sleep(0.01)
        signal.pthread_kill(main, signal.SIGINT)
        released.wait(60)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            client.loop.add_callback(hold)
            client.nthreads()
    finally:
        released.set()
        signal.signal(signal.SIGINT, before)


def test_an_early_ctrl_c_logs_no_traceback_and_other_errors_still_do(client, caplog):
    SRPCA(max_iter=1, progress=False).fit(Ratings.from_frame(make_frame(40, 20, 300)))
    interrupt_before_the_next_call_starts(client)
    client.loop.add_callback(lambda: 1 / 0)
    assert len(client.nthreads()) == 2
    errors = [it.exc_info[0] for it in caplog.records if it.name == "tornado.application"]
    assert errors == [ZeroDivisionError]
