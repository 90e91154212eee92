"""The devices and the processes that a sweep runs on."""

import io
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from adaprox.core.errors import InputError
from adaprox.core.storage import Arrays, read_archive, write_archive

HEARTBEAT_SECONDS = 30
LOST = "a process of this run has stopped or cannot be reached; start them all again to resume"


@contextmanager
def joined(coordinator: str, processes: int, process_id: int) -> Iterator[None]:
    """Meet the other processes. It must come before any other use of JAX."""
    if not 0 <= process_id < processes:
        raise InputError(f"--process-id must be from 0 to {processes - 1}, got {process_id}")
    if not coordinator.rpartition(":")[2].isdecimal():
        raise InputError(f"--coordinator must be HOST:PORT, got {coordinator!r}")
    with _if_aborted_say(f"adaprox: {LOST}"):
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            coordinator_bind_address=coordinator,  # and not every interface of the machine
            heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
        )
        yield


@contextmanager
def _if_aborted_say(message: str) -> Iterator[None]:
    """JAX aborts a process that misses another, raising nothing. A child outlives it to say why."""
    say_at_end_of_input = "import sys; sys.stdin.read(); sys.exit(sys.argv[1])"
    command = [sys.executable, "-I", "-c", say_at_end_of_input, message]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as witness:
        try:
            yield
        finally:
            witness.kill()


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
        raise InputError(f"{LOST} ({str(error).splitlines()[0]:.200})") from None
