"""The devices and the processes that a sweep runs on."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from adaprox.runner.errors import InputError
from adaprox.runner.storage import Arrays, read_archive, write_archive

HEARTBEAT_SECONDS = 30


class LostProcess(InputError):
    """Another process of the same run has stopped."""


def join(coordinator: str, processes: int, process_id: int) -> None:
    """Meet the other processes. It must come before any other use of JAX."""
    if not 0 <= process_id < processes:
        raise InputError(f"--process-id must be from 0 to {processes - 1}, got {process_id}")
    if not coordinator.rpartition(":")[2].isdecimal():
        raise InputError(f"--coordinator must be HOST:PORT, got {coordinator!r}")
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        coordinator_bind_address=coordinator,  # and not every interface of the machine
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
    )


def is_leader() -> bool:
    return jax.process_index() == 0


def workers() -> list[Any]:
    """A device for each job that can run at once, over all the processes.

    A lone CPU device stands once for each core, since a pass keeps only one busy.
    """
    devices = jax.devices()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return list(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return [devices[0]] * (cores or 1)


def exchange(mine: Arrays) -> list[Arrays]:
    """Every process's arrays, in the order of the processes."""
    if jax.process_count() == 1:
        return [mine]
    buffer = io.BytesIO()
    write_archive(buffer, {}, mine)
    message = np.frombuffer(buffer.getbuffer(), np.uint8)
    with _peers_alive():
        sizes = multihost_utils.process_allgather(np.int32(len(message)))
        messages = multihost_utils.process_allgather(
            np.pad(message, (0, sizes.max() - len(message)))
        )
    return [
        read_archive(io.BytesIO(m[:n].tobytes()))[1] for m, n in zip(messages, sizes, strict=True)
    ]


def require_same_run(fingerprint: str) -> None:
    if len({str(each["run"]) for each in exchange({"run": np.array(fingerprint)})}) > 1:
        raise InputError("the processes were given different configs or data")


@contextmanager
def _peers_alive() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise LostProcess(
            f"another process of this run has stopped ({str(error).splitlines()[0]:.200}); "
            "start them all again to resume"
        ) from None
