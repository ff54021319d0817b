import signal
import sys
import threading

import pytest

from pypsa_learning.solvers.interface import run_interruptibly


@pytest.fixture
def signalled_as_the_worker_starts(monkeypatch):
    start, before = threading.Thread.start, signal.getsignal(signal.SIGINT)

    def signalled(thread):
        start(thread)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(threading.Thread, "start", signalled)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_stops_the_work_and_waits_for_its_result(signalled_as_the_worker_starts):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    stopped = threading.Event()
    assert run_interruptibly(lambda: stopped.wait(600), stopped.set) == (True, True)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_handler_that_exits_does_so_once_the_work_has_stopped(signalled_as_the_worker_starts):
    signal.signal(signal.SIGINT, lambda *_: sys.exit(3))
    stopped, ended = threading.Event(), []
    with pytest.raises(SystemExit):
        run_interruptibly(lambda: ended.append(stopped.wait(600)), stopped.set)
    assert ended == [True]
