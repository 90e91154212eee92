"""Keeps the cores busy ahead of a loop, in bounded memory. The work must release Python's lock."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from adaprox.core.system.resources import cores

Item = TypeVar("Item")


def on_all_cores(function: Callable[[Any], Item], inputs: Iterable[Any]) -> Iterator[Item]:
    """As `map`. Errors come in order too, so a file's first fault is the one that is named."""
    threads, remaining = cores(), iter(inputs)
    pending: deque[Future[Item]] = deque()
    with _pool(threads) as pool:
        while True:
            try:
                pending.append(pool.submit(function, next(remaining)))
            except StopIteration:
                break
            except Exception as error:
                pending.append(Future())
                pending[-1].set_exception(error)
                break
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The same items, none of which is None. The next is made while this one is in use."""
    with _pool(1) as pool:
        coming = pool.submit(lambda: next(items, None))
        while (item := coming.result()) is not None:
            coming = pool.submit(lambda: next(items, None))
            yield item


def meanwhile(work: Callable[[], Item]) -> Future[Item]:
    """Starts work that an exit need not wait for."""
    future: Future[Item] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


@contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool
    finally:  # with no wait, as a generator may be closed on one of these very threads
        pool.shutdown(wait=False, cancel_futures=True)
