"""The processes that a sweep runs on."""

import _thread
import io
import itertools
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from adaprox.core.errors import InputError
from adaprox.core.storage import Arrays, read_archive, write_archive
from adaprox.core.system.jax_private_api import coordinator_store

HEARTBEAT_SECONDS = 30
POLL_SECONDS = 0.5
PIECE_BYTES = 2**22
STOP = "adaprox/stop"
LOST = "a process of this run has stopped or cannot be reached; start them all again to resume"

_rounds = itertools.count()


@contextmanager
def joined(coordinator: str, processes: int, process_id: int) -> Iterator[None]:
    """Meet the other processes. It must come before any other use of JAX."""
    import jax

    if not 0 <= process_id < processes:
        raise InputError(f"--process-id must be from 0 to {processes - 1}, got {process_id}")
    if not coordinator.rpartition(":")[2].isdecimal():
        raise InputError(f"--coordinator must be HOST:PORT, got {coordinator!r}")
    # That service would take SIGTERM for itself, and the process would run on until it is killed.
    jax.config.update("jax_enable_preemption_service", False)
    with _if_aborted_say(f"adaprox: {LOST}"):
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method="deactivate",  # under Slurm it would hide all GPUs but one
            coordinator_bind_address=coordinator,  # and not every interface of the machine
            heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
        )
        jax.devices()  # they agree on their devices now, as that would not wait for slow data
        with _stopping_together():
            yield


@contextmanager
def _stopping_together() -> Iterator[None]:
    """When one process is told to stop, all write their checkpoints and stop."""
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(POLL_SECONDS):
            with suppress(RuntimeError):  # there is no such key yet
                coordinator_store().key_value_try_get(STOP)
                return _thread.interrupt_main(signal.SIGTERM)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    except KeyboardInterrupt:
        ended.set()
        coordinator_store().key_value_set(STOP, "now", allow_overwrite=True)
        raise
    finally:
        ended.set()
        watcher.join()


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


def rank() -> tuple[int, int]:
    """This process's number, and how many there are. One that has not loaded JAX is alone."""
    if "jax" not in sys.modules:
        return 0, 1
    import jax

    return jax.process_index(), jax.process_count()


def is_leader() -> bool:
    return rank()[0] == 0


def exchange(mine: Arrays) -> list[Arrays]:
    """Every process's arrays, in the order of the processes. It waits for as long as they live.

    They go through the coordinator. A collective would need equal hosts, and would time out.
    """
    me, count = rank()
    if count == 1:
        return [mine]
    turn, buffer = next(_rounds), io.BytesIO()
    write_archive(buffer, {}, mine)
    try:
        _post(f"adaprox/{turn}/{me}", buffer.getvalue())
        messages = [_await(f"adaprox/{turn}/{i}") for i in range(count)]
        # All have read the last round's by now.
        coordinator_store().key_value_delete(f"adaprox/{turn - 1}/{me}")
    except RuntimeError as error:
        raise InputError(f"{LOST} ({str(error).splitlines()[0]:.200})") from None
    return [read_archive(io.BytesIO(message))[1] for message in messages]


def wait_for_all() -> None:
    exchange({})


def _post(key: str, message: bytes) -> None:
    starts = range(0, len(message), PIECE_BYTES)
    for piece, start in enumerate(starts):
        coordinator_store().key_value_set_bytes(
            f"{key}/{piece}", message[start : start + PIECE_BYTES]
        )
    coordinator_store().key_value_set(f"{key}/pieces", str(len(starts)))


def _await(key: str) -> bytes:
    while True:  # in short waits, between which Python can act on a signal
        try:
            pieces = coordinator_store().blocking_key_value_get(
                f"{key}/pieces", int(POLL_SECONDS * 1000)
            )
        except RuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise
        else:
            get = coordinator_store().key_value_try_get_bytes
            return b"".join(get(f"{key}/{piece}") for piece in range(int(pieces)))


def let_the_leader_leave_last() -> None:
    """The coordinator ends with the leader, and the others may still be reading from it."""
    me, count = rank()
    with suppress(RuntimeError):  # one that has left already needs nothing more
        _post(f"adaprox/leaving/{me}", b"")
        for other in range(1, count) if me == 0 else ():
            _await(f"adaprox/leaving/{other}")
