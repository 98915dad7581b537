"""Work on batches of cells, on as many threads as BLAS is allowed."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# With fewer batches than this, starting threads takes longer than they save.
_FEW_BATCHES = 8


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`work` of each item, in order, so that sums do not depend on the number of threads."""
    threads = 1
    if len(items) >= _FEW_BATCHES:
        threads = min((pool["num_threads"] for pool in _blas().info()), default=os.cpu_count() or 1)
    if threads == 1:
        yield from map(work, items)
        return
    with _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Result]] = deque()
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > 2 * threads:  # results that wait take memory
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
