"""`workers`: an executor from a number of processes or the address of a Dask scheduler."""

import signal
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager
from typing import Any

from nlmodes.errors import NlmodesError, NlmodesWarning
from nlmodes.systems import checks

_MOST_PROCESSES = 1024
_CONNECT_SECONDS = 10


@contextmanager
def workers(count: int | None = None, *, scheduler: str | None = None) -> Iterator[Executor | None]:
    """An executor for `continue_modes` and the sweeps, which is closed at the end of the block.

    count: the number of processes on this machine. The pool restarts if one of them dies. For
        None or 1 the executor is None, which means this process.
    scheduler: instead, the address of a running Dask scheduler, such as "tcp://127.0.0.1:8786".
    """
    if scheduler is not None:
        if count is not None:
            raise NlmodesError(
                "Give a number of workers or a scheduler, not both: a scheduler has its own."
            )
        with _client(scheduler) as client:
            yield client.get_executor(pure=False)
    elif count is None or checks.count(count, "The number of workers", 1, _MOST_PROCESSES) == 1:
        yield None
    else:
        pool = _Pool(count)
        try:
            yield pool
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

        self._start = lambda: ProcessPoolExecutor(count, initializer=_prepare_worker)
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


def _prepare_worker() -> None:
    from threadpoolctl import threadpool_limits

    # Ctrl-C reaches the workers too. They end at once and in silence, and the parent reports it.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threadpool_limits(1)
