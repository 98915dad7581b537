"""Many runs of one model, on threads."""

import os
import threading
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.errors import NlmodesError
from nlmodes.native import interrupts
from nlmodes.simulation.runs import Run

_MOST_THREADS = 1024
_WAKE_SECONDS = 0.1  # a signal that another thread receives is seen only when this one wakes


def simulate_batch(
    model: Any,
    t: Any,
    *,
    x0: Any = None,
    u: Any = None,
    rtol: float = 1e-8,
    outputs: Any = None,
    threads: int | None = None,
) -> list[Run]:
    """Simulate one model from many starts, or under many inputs, on several threads.

    Ctrl-C, or an exception in one run, ends all of them. The exception's attribute `result` is
    then the list of runs, with the part done of those under way, and None for the others.

    Parameters
    ----------
    model : System or ReducedModel
        What to simulate.
    t : array_like, shape (n_times,)
        The output times of every run.
    x0 : list or array, optional
        A start for each run, or one state for all.
    u : list or array, optional
        An input for each run. One that is no list or array serves all. A Python function holds
        the interpreter's lock, so give samples to gain from threads.
    rtol, outputs : optional
        As for `System.simulate`.
    threads : int, optional
        Default: one for each core.

    Returns
    -------
    list of Run
        In the order of `x0` and `u`.

    Examples
    --------
    >>> import nlmodes as nm
    >>> runs = nm.simulate_batch(nm.models.duffing(), [0, 1, 2], x0=[[0.5, 0], [1, 0]])
    >>> [run.x.shape for run in runs]
    [(3, 2), (3, 2)]
    """
    if threads is not None:
        threads = checks.count(threads, "threads", 1, _MOST_THREADS)
    many_x0 = isinstance(x0, list | tuple | np.ndarray) and not all(map(np.isscalar, x0))
    many_u = isinstance(u, list) or (isinstance(u, np.ndarray) and u.ndim > 0)
    if not (many_x0 or many_u):
        raise NlmodesError("Give x0 or u as a list with an entry for each run.")
    if many_x0 and many_u and len(x0) != len(u):
        raise NlmodesError(
            f"x0 has {len(x0)} entries and u has {len(u)}, but both need one for each run. To "
            "share samples between runs, give a tuple u=(times, values)."
        )
    runs: list[Any] = [None] * len(x0 if many_x0 else u)

    def simulate(i: int) -> None:
        start, signal = x0[i] if many_x0 else x0, u[i] if many_u else u
        try:
            runs[i] = model.simulate(t, x0=start, u=signal, rtol=rtol, outputs=outputs)
        except BaseException as error:
            runs[i] = part if isinstance(part := getattr(error, "result", None), Run) else None
            raise

    cancelled = threading.Event()
    pool = ThreadPoolExecutor(threads or os.cpu_count(), "", interrupts.listen_to, (cancelled,))
    try:
        waiting: set[Future[None]] = {pool.submit(simulate, i) for i in range(len(runs))}
        while waiting:
            done, waiting = wait(waiting, _WAKE_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
    except BaseException as error:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
        interrupts.keep(error, runs)
        raise
    pool.shutdown()
    return runs
