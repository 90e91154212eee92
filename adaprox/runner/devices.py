"""This process's workers. A run in the CPU kernel finds them without loading JAX."""

import itertools
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from adaprox.core.system import resources
from adaprox.runner.protocol import Trainer

HOST = None  # stands for the device of trainers that do not run in JAX


def workers(trainers: Sequence[Trainer]) -> list[Any]:
    """A device for each job that can run at once."""
    devices: list[Any] = [HOST]
    if any(t.runs_in_jax for t in trainers):
        import jax

        devices = jax.local_devices()
    count = len(devices)
    if devices[0] is HOST or devices[0].platform == "cpu":
        # A pass keeps one core busy. Batched eigh uses them all, and two at once can deadlock XLA.
        count = 1 if any(t.decomposes for t in trainers) else max(count, resources.cores())
    # Workers that share a device share its memory, so large models run one at a time.
    room = max(memory(trainers) // 2 // max(t.bytes_per_setting for t in trainers), 1)
    return list(itertools.islice(itertools.cycle(devices), min(count, room * len(devices))))


def memory(trainers: Sequence[Trainer]) -> int:
    """The bytes that one of their devices has."""
    if not any(t.runs_in_jax for t in trainers):
        return resources.memory()
    from adaprox.core.system.device_memory import device_memory

    return device_memory()


def running_on(device: Any) -> AbstractContextManager[Any]:
    if device is HOST:
        return nullcontext()
    import jax

    return jax.default_device(device)
