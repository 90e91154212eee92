"""`adaprox run`: a sweep, from a config or from a data file."""

import argparse
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from adaprox.cli.defaults import plan_for
from adaprox.cli.unseen_values import score_on_unseen
from adaprox.core.errors import InputError
from adaprox.data.files import STANDARD_INPUT
from adaprox.runner import cluster
from adaprox.runner.config.loading import load_config
from adaprox.runner.config.sweep_keys import SweepKeys
from adaprox.runner.launch.linear_config import Config, read_config
from adaprox.runner.launch.pipeline import sweep
from adaprox.runner.protocol import SweepTask
from adaprox.runner.report.terminal import Terminal

QUICKSTART = Path(__file__).with_name("quickstart") / "digits.yaml"


def execute(options: argparse.Namespace) -> None:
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
        if options.task or config == "quickstart":
            _run_task(config, overrides, out, options)
        elif config:
            train(read_config(config, overrides), out, options)
        else:
            _run_on_data(overrides, out, options)


def _run_on_data(overrides: list[str], out: Path, options: argparse.Namespace) -> None:
    flags = {key: getattr(options, key) for key in ("label", "weight", "test")}
    plan, is_leader = plan_for({"train": options.data, **flags}, overrides), cluster.is_leader()
    terminal = Terminal(is_leader and not options.quiet, warns=is_leader)
    terminal.say(plan.note)
    model = _sweep(
        plan.config, plan.config.sweep_task(None, plan.source, plan.doubts), out, options
    )
    if plan.recurring:
        terminal.say(score_on_unseen(plan, model))


def _run_task(source: str, overrides: list[str], out: Path, options: argparse.Namespace) -> None:
    from adaprox.cli.task_file import task_in  # these load JAX, which the CPU kernel does without
    from adaprox.runner.launch.task_config import TaskConfig

    config = load_config(TaskConfig, QUICKSTART if source == "quickstart" else source, overrides)
    with task_in(options.task or QUICKSTART.with_suffix(".py")) as task:
        _sweep(config, config.sweep_task(task), out, options)


def train(config: Config, out: Path, options: argparse.Namespace) -> None:
    _sweep(config, config.sweep_task(), out, options)


def _sweep(config: SweepKeys, task: SweepTask[Any], out: Path, options: argparse.Namespace) -> Any:
    return sweep(config, task, out, options.overwrite, not options.quiet, is_command=True).model
