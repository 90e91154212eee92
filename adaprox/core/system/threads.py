"""Work on all the cores, in bounded memory. It must release Python's lock."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any, TypeVar

from adaprox.core.system.resources import cores

Item = TypeVar("Item")


def on_all_cores(function: Callable[[Any], Item], inputs: Iterable[Any]) -> Iterator[Item]:
    """As `map`. A pool's own would first take all the inputs."""
    threads, remaining = cores(), iter(inputs)
    with ThreadPoolExecutor(threads) as pool:
        while results := list(pool.map(function, islice(remaining, 4 * threads))):
            yield from results
