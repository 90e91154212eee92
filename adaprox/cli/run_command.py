"""`adaprox run`: a sweep, from a config or from a data file."""

import argparse
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from adaprox.cli.defaults import default_config
from adaprox.core.errors import InputError
from adaprox.runner import cluster, run


def add_to(commands: Any) -> None:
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
