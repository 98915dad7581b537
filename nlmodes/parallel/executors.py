"""`workers`: an executor from a number of processes or the address of a Dask scheduler."""

import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager
from typing import Any

from nlmodes.core import checks
from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.parallel.clusters import ClientExecutor

_MOST_PROCESSES = 1024
_CONNECT_SECONDS = 10  # for a scheduler to answer, at first and after the connection is lost
_WATCH_SECONDS = 0.2  # the longest that a worker goes on once its work is abandoned


@contextmanager
def workers(count: int | None = None, *, scheduler: str | None = None) -> Iterator[Executor | None]:
    """An executor for `continue_modes` and the sweeps, which is closed at the end of the block.

    Parameters
    ----------
    count : int, optional
        The number of processes on this machine. One that dies is replaced, and all end when this
        process does, however it ends.
    scheduler : str, optional
        Instead, the address of a running Dask scheduler, such as "tcp://127.0.0.1:8786".

    Returns
    -------
    context manager
        It gives a `concurrent.futures.Executor`; or None, meaning this process, for one worker.

    Examples
    --------
    >>> import nlmodes as nm
    >>> with nm.workers(2) as executor:
    ...     executor.submit(abs, -3).result()
    3
    """
    if scheduler is not None:
        if count is not None:
            raise NlmodesError(
                "Give a number of workers or a scheduler, not both: a scheduler has its own."
            )
        with _client(scheduler) as client:
            yield ClientExecutor(client)
    elif count is None or checks.count(count, "The number of workers", 1, _MOST_PROCESSES) == 1:
        yield None
    else:
        pool = _Pool(count)
        try:
            yield pool
        except BaseException:
            pool.abandoned.value = True  # nobody wants what the workers are busy with
            raise
        finally:
            pool.shutdown(cancel_futures=True)


def _client(address: Any) -> Any:
    if not isinstance(address, str) or not address.strip():
        raise NlmodesError(
            f'scheduler must be an address such as "tcp://127.0.0.1:8786", not {address!r}.'
        )
    try:
        from distributed import Client
    except ImportError as error:
        raise NlmodesError(
            'A scheduler needs Dask, which is not installed. Run pip install "dask[distributed]", '
            "or give a number of workers, which needs nothing more."
        ) from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise NlmodesError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from error
    if not client.nthreads():
        message = f"The scheduler at {address} has no workers, so work waits until one joins."
        warnings.warn(message, NlmodesWarning, stacklevel=4)
    return client


class _Pool(Executor):
    """A process pool that outlives its workers. One death breaks a plain one for good."""

    def __init__(self, count: int) -> None:
        from concurrent.futures import ProcessPoolExecutor

        self.abandoned = flag = multiprocessing.RawValue("b", False)
        self._start = lambda: ProcessPoolExecutor(count, None, _prepare_worker, (flag,))
        self._pool = self._start()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        try:
            return self._pool.submit(function, *args, **kwargs)
        except BrokenExecutor:
            self._pool.shutdown()
            self._pool = self._start()
            return self._pool.submit(function, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._pool.shutdown(wait, cancel_futures=cancel_futures)


def _prepare_worker(abandoned: Any) -> None:
    from threadpoolctl import threadpool_limits

    # Ctrl-C reaches the workers too. They end at once and in silence, and the parent reports it.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threadpool_limits(1)
    threading.Thread(target=_end_with_parent, args=(abandoned,), daemon=True).start()


def _end_with_parent(abandoned: Any) -> None:
    """A parent that is killed cannot close its pool, and the workers would wait for ever."""
    parent: Any = multiprocessing.parent_process()
    # Another fork of the parent can hold open the pipe by which `is_alive` tells.
    first = os.getppid()
    while parent.is_alive() and os.getppid() == first and not abandoned.value:
        parent.join(_WATCH_SECONDS)
    os._exit(1)
