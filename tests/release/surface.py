"""What a program can rely on: names and their arguments, the command's flags, the config's keys."""

import argparse
import dataclasses
import importlib
import inspect
import itertools
import typing
from pathlib import Path
from unittest import mock

from pydantic import BaseModel

from adaprox.cli.main import main
from adaprox.runner.launch.linear_config import Config
from adaprox.runner.launch.task_config import TaskConfig

RECORD = Path(__file__).with_name("surface.json")
DOCUMENTED = [
    "adaprox",
    "adaprox.data",
    "adaprox.extend",
    "adaprox.flax",
    "adaprox.lazy",
    "adaprox.regret",
    "adaprox.regret.bounds",
    "adaprox.runner",
    "adaprox.sklearn",
]
ONLY_DOCUMENTED = {"adaprox.data": ["DataConfig", "load"]}
BUILT_BY_USERS = ("adaprox", "adaprox.runner", "adaprox.sklearn")  # their classes, that is


def arguments(function):
    """Each one as `name` or `name=default`, with a leading `*` if it cannot be positional."""
    return [
        "*" * (p.kind >= p.KEYWORD_ONLY) + name + f"={p.default!r}" * (p.default is not p.empty)
        for name, p in inspect.signature(function).parameters.items()
    ]


def members(cls):
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    owned = [vars(base) for base in cls.__mro__ if base.__module__.startswith("adaprox")]
    names = {field.name for field in fields}.union(*owned)
    return sorted(name for name in names if not name.startswith(("_", "model_")))


def names():
    found = {}
    for module in map(importlib.import_module, DOCUMENTED):
        own = [k for k, x in vars(module).items() if getattr(x, "__module__", 0) == module.__name__]
        exported = getattr(module, "__all__", [k for k in own if not k.startswith("_")])
        for name in ONLY_DOCUMENTED.get(module.__name__, exported):
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            reached = {path: value}
            if inspect.isclass(value):
                if inspect.isfunction(made := value.__init__) and module.__name__ in BUILT_BY_USERS:
                    reached[f"{path}.__init__"] = made
                reached |= {f"{path}.{k}": getattr(value, k, None) for k in members(value)}
            found |= {k: arguments(x) if inspect.isfunction(x) else [] for k, x in reached.items()}
    return found


def flags():
    """Each subcommand's flags, and its positional arguments by number, with how many words each."""
    stop = mock.patch.object(
        argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=StopIteration
    )
    with stop as parse:
        try:
            main([])
        except StopIteration:
            parser = parse.call_args.args[0]
    [commands] = [action.choices for action in parser._actions if action.choices]
    for name, command in commands.items():
        positions = itertools.count()
        for action in command._actions:
            for flag in action.option_strings or [next(positions)]:
                yield f"{name} {flag} {action.nargs}"


def config_keys(model=Config, prefix=""):
    """Each dotted key with its default, and each word that it may take."""
    for key, field in model.model_fields.items():
        yield f"{prefix}{key} = {'required' if field.is_required() else repr(field.default)}"
        waiting = [field.annotation]
        while waiting:
            kind = waiting.pop()
            if typing.get_origin(kind) is typing.Literal:
                yield from (f"{prefix}{key}: {word}" for word in typing.get_args(kind))
            elif inspect.isclass(kind) and issubclass(kind, BaseModel):
                yield from config_keys(kind, f"{prefix}{key}.")
            else:
                waiting += typing.get_args(kind)


def task_keys():
    """Without the names of Optax's optimisers, which are those of the installed Optax."""
    return (key for key in config_keys(TaskConfig) if ": optax." not in key)
