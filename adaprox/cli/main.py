"""Reads the arguments, calls a subcommand, and prints its failure as one line."""

import argparse
import atexit
import gc
import importlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from adaprox.cli.arguments import command_parser
from adaprox.core.errors import InputError
from adaprox.core.system.console_text import escaping_output, printable


class _Terminated(KeyboardInterrupt):
    """A scheduler's SIGTERM, which is met as Ctrl-C is."""


@contextmanager
def _stopping_at_sigterm() -> Iterator[None]:
    def stop(*_: Any) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second one must not cut the checkpoint
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _out_of_memory(options: argparse.Namespace) -> str:
    if options.command == "quantize":
        return f"{options.model}: out of memory; give fewer --tokens, or use a machine with more"
    given = vars(options)
    files = given.get("data") or [given.get("file") or given.get("config") or options.run_dir]
    remedy = "split the file"
    if options.command == "run":
        remedy = "for many rows add stream=true, and for many features data.hash_bits=22"
    if given.get("task") or options.command == "inspect":
        remedy = "use a machine with more"
    return f"{', '.join(map(str, files))}: out of memory; {remedy}"


def _subcommand(name: str) -> ModuleType:
    try:
        return importlib.import_module(f"adaprox.cli.{name}_command")
    except ModuleNotFoundError as error:
        extra = "llm" if name == "quantize" else "cli"
        raise InputError(
            f'{name} needs {error.name}. In a clone of the project, run: pip install ".[{extra}]"'
        ) from None


def main(arguments: list[str] | None = None) -> int:
    parser = command_parser()
    options, unparsed = parser.parse_known_args(arguments)
    # argparse takes positional arguments in one piece, but overrides may follow a flag.
    are_words = not any(word.startswith("-") for word in unparsed)
    if options.command == "update" and are_words:
        options.overrides += unparsed
    elif options.command == "run" and are_words:
        words = [*filter(None, [options.config]), *options.overrides, *unparsed]
        options.config, options.overrides = next(iter(words), None), words[1:]
    elif unparsed:
        parser.error(f"unrecognised arguments: {printable(' '.join(unparsed))}")
    if arguments is None:  # the process is ours, and imports make many objects but little garbage
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        with escaping_output(), _stopping_at_sigterm():
            _subcommand(options.command).execute(options)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt as stop:
        resumes = options.command in ("run", "update", "quantize")
        remedy = "; the same command goes on from the last checkpoint" * resumes
        print(f"adaprox: stopped{remedy}", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    except (InputError, OSError, MemoryError) as error:
        cause = _out_of_memory(options) if isinstance(error, MemoryError) else str(error)
        print(f"adaprox: {printable(cause)}", file=sys.stderr, flush=True)
        if (jax := sys.modules.get("jax")) and jax.distributed.is_initialized():
            os._exit(1)  # an orderly exit would wait for the other processes
        return 1
    return 0
