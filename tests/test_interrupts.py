"""Ctrl-C as a real signal, exceptions from models, and processes that go away."""

import gc
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
from common import oscillator, quietly

import nlmodes as nm
from nlmodes.native.kernels import kernel

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@contextmanager
def ctrl_c(after):
    """Sends this process SIGINT once so many seconds have passed."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT))
    watchers = gc.callbacks[:]  # Hypothesis adds one, and Python drops what is raised in it
    try:
        gc.callbacks.clear()
        timer.start()
        yield
    finally:
        gc.callbacks[:] = watchers
        timer.cancel()
        timer.join()
        assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


def uncompiled(hook=lambda x: None):
    def f(x, u):
        hook(x)
        return x[1], u[0] - 0.05 * x[1] - x[0] - x[0] ** 3 * len({"numba cannot": f})

    system = nm.System(f, 2)
    assert not system.compiled
    return system


def until_interrupted(after, work):
    """Repeats `work` as a user's loop would, and returns the KeyboardInterrupt that ends it."""
    with pytest.raises(KeyboardInterrupt) as caught, ctrl_c(after):
        end = time.monotonic() + 20
        while time.monotonic() < end:
            work()
    return caught.value


def test_no_signal_is_lost_on_the_way_into_a_python_model():
    field, x = uncompiled().field, np.ones((10_000, 2))
    for delay in np.linspace(0.001, 0.005, 100):
        until_interrupted(delay, lambda: field.values(x))


@kernel
def _two_arrays(count):
    values = np.zeros(1)
    for i in range(count):
        values[0] = np.sin(values[0] + i)
    return values, values


def test_ctrl_c_while_a_kernel_compiles_or_returns_arrays():
    until_interrupted(0.01, lambda: _two_arrays(1))
    _two_arrays(1)
    until_interrupted(0.01, lambda: _two_arrays(2_000_000))


def test_continuation_never_runs_on_after_ctrl_c():
    system = uncompiled()

    def work():
        if "interrupted" in quietly(nm.continue_mode, system, until={"x0": 3}).stop_reason:
            raise KeyboardInterrupt

    work()
    for delay in np.linspace(0.002, 0.06, 20):
        until_interrupted(delay, work)


@pytest.mark.parametrize("u", [None, np.sin])
def test_ctrl_c_ends_a_loop_of_short_runs(u):
    system = oscillator("-x")
    system.simulate([0, 1], u=u)
    for delay in np.linspace(0.001, 0.01, 20):
        until_interrupted(delay, lambda: system.simulate([0, 50], x0=[1, 0], u=u))


def test_the_interrupt_carries_the_part_of_the_run_that_was_done():
    system, t = oscillator("-x"), np.linspace(0, 1e7, 100_001)
    system.simulate([0, 1])
    run = until_interrupted(0.3, lambda: system.simulate(t, x0=[1, 0])).result
    assert not run.completed and "interrupted" in run.stop_reason and 2 < len(run.t) < len(t)
    np.testing.assert_allclose(run["x"][:3], np.cos(t[:3]), atol=1e-5)


def test_ctrl_c_in_a_batch_keeps_the_finished_runs():
    system, starts = oscillator("-x"), [[0, 0], [0, 0], [1, 0], [2, 0], [3, 0]]
    system.simulate([0, 1])
    t = np.linspace(0, 5e6, 1001)  # a run from rest takes no time, and any other many seconds
    runs = until_interrupted(0.5, lambda: nm.simulate_batch(system, t, x0=starts, threads=2)).result
    assert [run.completed for run in runs[:4]] == [True, True, False, False] and runs[4] is None


def test_each_thread_gets_its_own_models_exception():
    def refuse(x):
        if abs(x[0]) > 1e9:
            raise ZeroDivisionError(round(x[0] / 1e10))

    system = uncompiled(refuse)
    with pytest.raises(ZeroDivisionError) as caught:
        nm.simulate_batch(system, [0, 1], x0=[[1, 0], [1e10, 0], [1e10, 0]], threads=1)
    assert caught.value.result[0].completed
    seen = {1: [], 2: []}

    def fail(number):
        for _ in range(3000):
            try:
                seen[number].append(system.rhs([number * 1e10, 0]))
            except ZeroDivisionError as error:
                seen[number].append(error.args)

    threads = [threading.Thread(target=fail, args=(number,)) for number in seen]
    for action in threading.Thread.start, threading.Thread.join:
        list(map(action, threads))
    assert seen == {1: 3000 * [(1,)], 2: 3000 * [(2,)]}


PARENT = """
import time, nlmodes
with nlmodes.workers(2) as pool:
    list(pool.map(time.sleep, [0.1, 0.1]))
    pool.submit(time.sleep, 100)
    print("ready", flush=True)
    for _ in range(1000):  # a signal that comes just before a sleep is seen only after it
        time.sleep(0.1)
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_workers_end_with_their_parent(number):
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + PARENT
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], start_new_session=True, **pipes) as parent:
        assert parent.stdout.readline() == b"ready\n"
        parent.send_signal(number)
        try:
            parent.communicate(timeout=30)  # the pipe closes once the last worker has ended
        except subprocess.TimeoutExpired:
            os.killpg(parent.pid, signal.SIGKILL)
            raise
