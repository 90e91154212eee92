"""The `adaprox` command."""

import argparse
import os
import sys
from contextlib import nullcontext
from pathlib import Path

import jax

from adaprox.runner import cluster
from adaprox.runner.defaults import default_config
from adaprox.runner.errors import InputError
from adaprox.runner.model import load_model
from adaprox.runner.report.text import printable
from adaprox.runner.sweep import run


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("adaprox", description="Train and use sparse linear models.")
    commands = parser.add_subparsers(required=True, dest="command")

    sweep = commands.add_parser("run", help="run a sweep", allow_abbrev=False)
    sweep.set_defaults(action=_run)
    sweep.add_argument("config", nargs="?", metavar="CONFIG", help="a YAML file, or `quickstart`")
    sweep.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="such as loss=logistic")
    sweep.add_argument("--data", type=Path, metavar="FILE", help="run a default sweep on this file")
    sweep.add_argument("--label", metavar="COLUMN", help="the label's column, with --data")
    sweep.add_argument("--out", type=Path, metavar="DIR", help="by default, runs/NAME")
    sweep.add_argument("--overwrite", action="store_true", help="replace a different run in DIR")
    hosts = sweep.add_argument_group("across processes")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    hosts.add_argument("--processes", type=int, metavar="N")
    hosts.add_argument("--process-id", type=int, metavar="I", help="from 0 to N - 1")

    predict = commands.add_parser("predict", help="print one prediction a line", allow_abbrev=False)
    predict.set_defaults(action=_predict)
    predict.add_argument("run_dir", type=Path, metavar="RUN_DIR")
    predict.add_argument("file", type=Path, metavar="FILE")
    numbers = predict.add_mutually_exclusive_group()
    numbers.add_argument("--scores", action="store_true", help="add the scores, after tabs")
    numbers.add_argument(
        "--probabilities", action="store_true", help="add each label's probability"
    )
    return parser


def _run(options: argparse.Namespace) -> None:
    source, overrides = options.config, options.overrides
    if options.data and source and "=" in source:
        source, overrides = None, [source, *overrides]
    if (source is None) == (options.data is None):
        raise InputError("give either a CONFIG or --data FILE")
    if options.label and not options.data:
        raise InputError("--label goes with --data; in a config, use data.label=COLUMN")
    hosts = options.coordinator, options.processes, options.process_id
    if hosts.count(None) not in (0, len(hosts)):
        raise InputError("give all of --coordinator, --processes and --process-id, or none")

    out = options.out or Path("runs", Path(source or options.data).stem)
    config = source or default_config(options.data, options.label)
    with cluster.joined(*hosts) if options.coordinator else nullcontext():
        results = run(
            config, out=out, overrides=overrides, overwrite=options.overwrite, verbose=True
        )
    if results.model is None:
        raise InputError("every setting diverged, so there is no model; try smaller learning rates")


def _predict(options: argparse.Namespace) -> None:
    model = load_model(options.run_dir)
    scores = model.scores(options.file)
    numbers = model.calibrate(scores) if options.probabilities else scores
    for prediction, row in zip(model.decide(scores), numbers, strict=True):
        parts = prediction if isinstance(prediction, tuple) else (prediction,)
        line = ",".join(printable(x) if isinstance(x, str) else f"{x:.7g}" for x in parts)
        extras = row if options.scores or options.probabilities else ()
        print(line, *(f"{x:.7g}" for x in extras), sep="\t")
    sys.stdout.flush()


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    options, unparsed = parser.parse_known_args(arguments)
    # argparse takes positional arguments in one piece, but overrides may follow a flag.
    if options.command == "run" and not any(word.startswith("-") for word in unparsed):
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
