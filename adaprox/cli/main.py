"""Reads the arguments, calls a subcommand, and prints its failure as one line."""

import argparse
import os
import sys
from importlib.metadata import version

import jax

from adaprox.cli import (
    evaluate_command,
    inspect_command,
    predict_command,
    run_command,
    update_command,
)
from adaprox.core.errors import InputError
from adaprox.runner.report.wording import printable

SUBCOMMANDS = (run_command, predict_command, evaluate_command, inspect_command, update_command)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "adaprox",
        description="Sweep optimisers over your own model; train and use sparse linear models.",
    )
    parser.add_argument("--version", action="version", version=f"adaprox {version('adaprox')}")
    commands = parser.add_subparsers(required=True, dest="command")
    for subcommand in SUBCOMMANDS:
        subcommand.add_to(commands)
    return parser


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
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
    try:
        options.action(options)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        print(
            "adaprox: stopped; the same command goes on from the last checkpoint", file=sys.stderr
        )
        return 130
    except (InputError, OSError, MemoryError) as error:
        print(f"adaprox: {printable(str(error))}", file=sys.stderr, flush=True)
        if jax.distributed.is_initialized():
            os._exit(1)  # an orderly exit would wait for the other processes
        return 1
    return 0
