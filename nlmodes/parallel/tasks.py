"""Run independent tasks here or on an executor, and store each result as it arrives."""

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future
from functools import lru_cache
from queue import SimpleQueue
from typing import Any

import cloudpickle

from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.parallel.checkpoints import Checkpoint
from nlmodes.parallel.clusters import ClientExecutor

_MOST_FRUITLESS_ROUNDS = 3  # in which every task dies, before the tasks are taken to be the cause


def as_executor(given: Any) -> Executor | None:
    """None, an executor, or a Dask client."""
    if hasattr(given, "get_executor"):
        return ClientExecutor(given)
    if given is None or (callable(getattr(given, "submit", None)) and not isinstance(given, type)):
        return given
    raise NlmodesError(
        f"executor must be a concurrent.futures executor or a Dask client, not {given!r}. For "
        "four processes, use: with nlmodes.workers(4) as executor: ..."
    )


def run_tasks(
    function: Callable[[Any, Any], Any],
    shared: Any,
    tasks: Mapping[str, Any],
    executor: Executor | None,
    checkpoint: Checkpoint,
    tick: Callable[[], None],
) -> list[Any]:
    """`function(shared, task)` for each named task that the checkpoint lacks, in their order.

    `tick` is called for every result. An exception cancels the tasks that have not started.
    """
    results: dict[str, Any] = {}

    def keep(name: str, result: Any) -> None:
        checkpoint.put(name, result)
        results[name] = result
        tick()

    def missing() -> dict[str, Any]:
        return {name: task for name, task in tasks.items() if name not in results}

    for name in tasks:
        if (stored := checkpoint.get(name)) is not None:
            results[name] = stored
            tick()
    fruitless = 0
    while executor is not None and (left := missing()):
        try:
            death = _round(executor, _parcel(function, shared), left, keep)
        except BrokenExecutor:
            warnings.warn(
                f"A worker died and broke its pool, so the last {len(missing())} tasks run in this "
                "process. The pool of nlmodes.workers restarts itself.",
                NlmodesWarning,
                stacklevel=2,
            )
            break
        fruitless = fruitless + 1 if len(missing()) == len(left) else 0
        if fruitless == _MOST_FRUITLESS_ROUNDS:
            raise NlmodesError(
                f"The workers keep dying ({death}). They may be short of memory: use fewer. Where "
                'processes start afresh, a script needs its work under if __name__ == "__main__". '
                "The same call resumes from the work that was finished."
            ) from death
    for name, task in missing().items():
        keep(name, function(shared, task))
    return [results[name] for name in tasks]


def _round(
    executor: Executor, parcel: bytes, tasks: Mapping[str, Any], keep: Callable[[str, Any], None]
) -> BaseException | None:
    """Submit tasks and collect them. Returns the error of any that went down with their worker."""
    names: dict[Future[Any], str] = {}
    arrived: SimpleQueue[Future[Any]] = SimpleQueue()
    death: BaseException | None = None
    try:
        for name, task in tasks.items():
            own = _parcel(task)  # it may hold a lambda, which plain pickle refuses
            try:
                future = executor.submit(_work, parcel, own)
            except BrokenExecutor as error:
                if not names:
                    raise
                death = error
                break
            except Exception as error:  # each kind of executor has its own for being closed
                raise NlmodesError(
                    f"The executor takes no work ({error}). Its with block has ended, or its "
                    "scheduler has closed. The same call, with another executor or none, resumes "
                    "from the work that was finished."
                ) from error
            names[future] = name
            future.add_done_callback(arrived.put)
        while names:
            future = arrived.get()
            if future.cancelled():
                death = BrokenExecutor("the executor cancelled a task")
            elif _is_death(future.exception()):
                death = future.exception()
            else:
                keep(names[future], future.result())
            del names[future]
    finally:
        for future, name in names.items():
            if not future.cancel() and future.done() and future.exception() is None:
                keep(name, future.result())
    return death


def _is_death(error: BaseException | None) -> bool:
    # Dask's own class goes by its name, so that Dask need not be imported.
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


def _parcel(*contents: Any) -> bytes:
    try:
        return cloudpickle.dumps(contents)
    except Exception as error:
        raise NlmodesError(
            f"The model cannot be sent to workers ({error}). Keep files, locks and connections out "
            "of what its functions refer to, or leave executor out."
        ) from error


def _work(parcel: bytes, task: bytes) -> Any:
    function, shared = _opened(parcel)
    return function(shared, *cloudpickle.loads(task))


@lru_cache(maxsize=1)
def _opened(parcel: bytes) -> Any:
    """A worker rebuilds the model once for a job, not once for each task."""
    return cloudpickle.loads(parcel)
