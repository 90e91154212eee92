"""Savings for a process that is the command's own."""

import atexit
import gc
import sys


def collect_garbage_seldom() -> None:
    """Imports make many objects and little garbage, and at the exit none needs collecting."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def keep_arrow_from_pandas() -> None:
    """Arrow imports pandas to see if a list is one of its types. It tries only once."""
    import pyarrow as pa

    sys.meta_path.insert(0, refusal := _NoPandas())
    try:
        pa.array(["a"])
    finally:
        sys.meta_path.remove(refusal)


class _NoPandas:
    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)
