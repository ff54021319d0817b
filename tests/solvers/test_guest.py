"""A solve leaves the user's process as it was, and ends when it is told to."""

import multiprocessing
import os
import signal

import highspy
import pytest
import threadpoolctl
from networks import one_year, residual_load, solar_cost

SEQUENTIAL = {"learning": {"method": "sequential"}}
posix = pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")


@pytest.fixture(scope="module")
def n():
    n = one_year()
    n.optimize.create_model()
    return n


@pytest.mark.parametrize(("callers", "option", "expected"), [(1, 8, 1), (2, 1, 1), (2, 0, 2)])
def test_threads_only_ever_lowers_a_limit(n, monkeypatch, callers, option, expected):
    run, seen = highspy.Highs.run, set()
    pools = threadpoolctl.ThreadpoolController().select(prefix="libscipy_openblas")
    if not pools.lib_controllers:
        pytest.skip("needs the BLAS of NumPy's wheel")

    def counts():
        return {pool["num_threads"] for pool in pools.info()}

    monkeypatch.setattr(highspy.Highs, "run", lambda highs: seen.update(counts()) or run(highs))
    with pools.limit(limits=callers):
        n.optimize.solve_model(threads=option, **SEQUENTIAL)
        assert (seen, counts()) == ({expected}, {callers})


@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_while_the_plan_is_handed_over_keeps_it_and_is_reported(n, monkeypatch, number):
    finish, before = type(n.optimize).post_processing, signal.getsignal(number)

    def signalled(*arguments, **named):
        signal.raise_signal(number)
        return finish(*arguments, **named)

    if before == signal.SIG_IGN:
        pytest.skip("a background job ignores Ctrl-C")
    monkeypatch.setattr(type(n.optimize), "post_processing", signalled)
    assert n.optimize.solve_model(**SEQUENTIAL)[0] == "ok"
    assert n.learning.report.interrupted
    assert n.objective == pytest.approx(solar_cost(24) + 10 * residual_load(24).sum())
    assert signal.getsignal(number) == before


WORKER = """
import os, signal, highspy
from networks import one_year

run = highspy.Highs.run
highspy.Highs.run = lambda highs: os.kill(os.getpid(), signal.SIGTERM) or run(highs)
one_year().optimize()
"""


@pytest.mark.slow
@pytest.mark.ci
@posix
def test_sigterm_ends_a_pool_s_worker_in_the_midst_of_a_solve():
    """`Pool.terminate` sends it, and then waits for the worker's end."""
    worker = multiprocessing.get_context("spawn").Process(target=exec, args=(WORKER, {}))
    worker.start()
    worker.join(1200)
    worker.kill()
    assert worker.exitcode == -signal.SIGTERM
