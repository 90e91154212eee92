"""`adaprox run`: a sweep, from a config or from a data file."""

import argparse
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from adaprox.cli.defaults import plan_for
from adaprox.cli.task_file import task_in
from adaprox.core.errors import InputError
from adaprox.data.files import STANDARD_INPUT
from adaprox.data.sources import Source
from adaprox.linear.sweep_task import LinearTask
from adaprox.runner import cluster
from adaprox.runner.config.loading import load_config
from adaprox.runner.config.sweep_keys import SweepKeys
from adaprox.runner.launch import Config, TaskConfig, read_config
from adaprox.runner.protocol import SweepTask
from adaprox.runner.report.wording import printable
from adaprox.runner.sweep import sweep

QUICKSTART = Path(__file__).with_name("quickstart") / "digits.yaml"


def add_to(commands: Any) -> None:
    parser = commands.add_parser("run", help="train on a file, or run a sweep", allow_abbrev=False)
    parser.set_defaults(action=_run)
    parser.add_argument("config", nargs="?", metavar="CONFIG", help="a YAML file, or `quickstart`")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="such as loss=logistic")
    parser.add_argument(
        "--task", type=Path, metavar="FILE.py", help="your own model: Python that defines `task`"
    )
    data = parser.add_argument_group("in place of a config")
    data.add_argument(
        "--data",
        type=Path,
        action="append",
        metavar="FILE",
        help="train on it; may be repeated, or - for standard input",
    )
    data.add_argument("--label", metavar="COLUMN", help="the label's column")
    data.add_argument("--weight", metavar="COLUMN", help="the column of the rows' weights")
    data.add_argument(
        "--test",
        type=Path,
        action="append",
        metavar="FILE",
        help="test on it, and hold out no rows",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="by default, runs/NAME")
    parser.add_argument("--overwrite", action="store_true", help="replace a different run in DIR")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    hosts = parser.add_argument_group("across processes")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    hosts.add_argument("--processes", type=int, metavar="N")
    hosts.add_argument("--process-id", type=int, metavar="I", help="from 0 to N - 1")


def _run(options: argparse.Namespace) -> None:
    config, overrides = options.config, options.overrides
    if options.data and config and "=" in config:
        config, overrides = None, [config, *overrides]
    if (config is None) == (options.data is None):
        raise InputError("give either a CONFIG or --data FILE")
    if options.task and options.data:
        raise InputError("--task goes with a CONFIG, and holds its own data")
    for flag in ("label", "weight", "test"):
        if config and getattr(options, flag):
            raise InputError(f"--{flag} goes with --data; with a config, add data.{flag}=...")
    hosts = options.coordinator, options.processes, options.process_id
    if hosts.count(None) not in (0, len(hosts)):
        raise InputError("give all of --coordinator, --processes and --process-id, or none")

    first = Path(config or options.data[0])
    out = options.out or Path("runs", "stdin" if first == STANDARD_INPUT else first.stem)
    with cluster.joined(*hosts) if options.coordinator else nullcontext():
        if config == "quickstart" and (options.task or not _are_for_linear_models(overrides)):
            task_file = options.task or QUICKSTART.with_suffix(".py")
            _train_task(load_config(TaskConfig, QUICKSTART, overrides), task_file, out, options)
        elif options.task:
            _train_task(load_config(TaskConfig, config, overrides), options.task, out, options)
        elif config:
            train(read_config(config, overrides), None, out, options)
        else:
            flags = {key: getattr(options, key) for key in ("label", "weight", "test")}
            plan = plan_for({"train": options.data, **flags}, overrides)
            if not options.quiet and cluster.is_leader():
                print(printable(plan.note))
            train(plan.config, plan.source, out, options)


def _are_for_linear_models(overrides: list[str]) -> bool:
    """Scripts that give the quickstart such overrides keep getting its linear sweep."""

    def suit(schema: type[SweepKeys], source: str | Path) -> bool:
        try:
            for entry in load_config(schema, source, overrides).algorithms:
                entry.require_keys()
        except ValueError:
            return False
        return True

    return not suit(TaskConfig, QUICKSTART) and suit(Config, "quickstart-linear")


def _train_task(config: TaskConfig, path: Path, out: Path, options: argparse.Namespace) -> None:
    with task_in(path) as task:
        _sweep(config, config.sweep_task(task), out, options)


def train(config: Config, source: Source | None, out: Path, options: argparse.Namespace) -> None:
    _sweep(config, LinearTask(config, source=source), out, options)


def _sweep(config: SweepKeys, task: SweepTask[Any], out: Path, options: argparse.Namespace) -> None:
    if sweep(config, task, out, options.overwrite, not options.quiet, warns=True).model is None:
        settings = f"setting of {config.save}" if config.save else "setting"
        raise InputError(
            f"every {settings} diverged, so there is no model; try smaller learning rates"
        )
