"""A Dask client as an executor whose futures always end.

Those of Dask's own executor wait for ever, or fail obscurely, if the scheduler closes.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, InvalidStateError
from contextlib import suppress
from functools import partial
from typing import Any

_WATCH_SECONDS = 0.2  # the longest that a closed client goes unnoticed


class ClientExecutor(Executor):
    """Work that is lost, for whatever cause, ends with `BrokenExecutor`."""

    def __init__(self, client: Any) -> None:
        self._client, self._lock = client, threading.Lock()
        self._waiting: dict[Future[Any], Any] = {}  # each with Dask's future, kept alive
        self._watching = False

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        # Dask would otherwise hash every argument, and take equal tasks for one.
        remote = self._client.submit(partial(function, **kwargs), *args, pure=False)
        future: Future[Any] = Future()
        with self._lock:
            self._waiting[future] = remote
            if not self._watching:
                self._watching = True
                threading.Thread(target=self._watch, daemon=True).start()
        future.add_done_callback(self._forget)
        remote.add_done_callback(partial(_transfer, future))
        return future

    def _forget(self, future: Future[Any]) -> None:
        """Dask cancels a task that is released."""
        with self._lock:
            remote = self._waiting.pop(future)
        remote.release()

    def _watch(self) -> None:
        while True:
            time.sleep(_WATCH_SECONDS)
            with self._lock:
                if not (waiting := list(self._waiting)):
                    self._watching = False
                    return
            if self._client.status == "closed":
                for future in waiting:
                    with suppress(InvalidStateError):
                        future.set_exception(BrokenExecutor("the scheduler has closed"))


def _transfer(future: Future[Any], remote: Any) -> None:
    if future.done():
        return
    try:
        result = remote.result()
    except BaseException as error:
        own = remote.status == "error"
        with suppress(InvalidStateError):  # it was cancelled meanwhile
            future.set_exception(error if own else BrokenExecutor(f"a task was lost: {error}"))
    else:
        with suppress(InvalidStateError):
            future.set_result(result)
