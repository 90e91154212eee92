"""`adaprox update`: goes on training from where a run ended, in a new folder."""

import argparse
from pathlib import Path
from typing import Any

from adaprox.algorithms.by_name.family import nested, parameters_of
from adaprox.cli.run_command import train
from adaprox.core.errors import InputError
from adaprox.linear.continuation import STATE
from adaprox.linear.model import load_model
from adaprox.runner.launch.linear_config import read_config
from adaprox.runner.outputs import CONFIG


def execute(options: argparse.Namespace) -> None:
    earlier: Path = options.run_dir
    model = load_model(earlier)
    if options.out.resolve() == (earlier if earlier.is_dir() else earlier.parent).resolve():
        raise InputError("--out must be another folder than RUN, which is left as it is")
    keys: dict[str, Any] = {}
    data = {"train": options.file, "test": options.test, "weight": options.weight}
    if (earlier / CONFIG).exists():
        config = read_config(earlier / CONFIG)
        keys = config.training_keys | {"seeds": config.seeds[0]}
        keys["select_on"] = "log_loss" if config.select_on == "log_loss" else "error"
        data["scale"] = bool(config.data and config.data.scale)
        data["skip_unlabelled"] = bool(config.data and config.data.skip_unlabelled)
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
    config = read_config(keys, options.overrides)
    if config.passes > 1 and model.rows and "blend" not in config.model_fields_set:
        config = config.model_copy(update={"blend": True})
    train(config, options.out, options)
