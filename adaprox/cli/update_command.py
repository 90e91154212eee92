"""`adaprox update`: goes on training from where a run ended, in a new folder."""

import argparse
from pathlib import Path
from typing import Any

from adaprox.algorithms.family import nested, parameters_of
from adaprox.cli.run_command import train
from adaprox.core.errors import InputError
from adaprox.linear.continuation import STATE
from adaprox.linear.model import load_model
from adaprox.runner.folder import CONFIG
from adaprox.runner.launch import read_config

# What says how to train. The rest of a config says how a setting was chosen.
KEPT_KEYS = {
    "bias",
    "shuffle",
    "batch_size",
    "passes",
    "pairs",
    "task",
    "class_weights",
    "average_passes",
}


def add_to(commands: Any) -> None:
    parser = commands.add_parser("update", help="train a model further", allow_abbrev=False)
    parser.set_defaults(action=_update)
    parser.add_argument("run_dir", type=Path, metavar="RUN", help="it is left as it is")
    parser.add_argument("file", type=Path, metavar="FILE", help="or - for standard input")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="such as passes=1")
    parser.add_argument("--out", type=Path, metavar="DIR", required=True)
    parser.add_argument("--weight", metavar="COLUMN", help="the column of the rows' weights")
    parser.add_argument("--test", type=Path, action="append", metavar="FILE", help="test on it")
    parser.add_argument("--overwrite", action="store_true", help="replace a different run in DIR")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def _update(options: argparse.Namespace) -> None:
    earlier: Path = options.run_dir
    model = load_model(earlier)
    if options.out.resolve() == (earlier if earlier.is_dir() else earlier.parent).resolve():
        raise InputError("--out must be another folder than RUN, which is left as it is")
    keys: dict[str, Any] = {}
    data = {"train": options.file, "test": options.test, "weight": options.weight}
    if (earlier / CONFIG).exists():
        config = read_config(earlier / CONFIG)
        keys = config.model_dump(include=KEPT_KEYS) | {"seeds": config.seeds[0]}
        keys["select_on"] = "log_loss" if config.select_on == "log_loss" else "error"
        data["scale"] = bool(config.data and config.data.scale)
    setting = dict(model.setting)
    if not (earlier / STATE).exists() and "initial_accumulator_value" in parameters_of(
        setting["name"]
    ):
        # With an empty metric, a penalty would erase the weights, and each step be a whole one.
        setting["initial_accumulator_value"] = max(setting.get("initial_accumulator_value", 0), 1.0)
    keys |= {
        "start_from": earlier,
        "data": data,
        "loss": model.loss,
        **model.loss_keys,
        "algorithms": [nested(setting)],
    }
    train(read_config(keys, options.overrides), None, options.out, options)
