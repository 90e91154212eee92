"""What a program can rely on: names and their arguments, the command's flags, the config's keys."""

import argparse
import dataclasses
import importlib
import inspect
import itertools
import typing
from unittest import mock

from adaprox.runner.cli import main
from adaprox.runner.config_file import read_config
from pydantic import BaseModel

DOCUMENTED = [
    "adaprox",
    "adaprox.lazy",
    "adaprox.regret",
    "adaprox.regret.bounds",
    "adaprox.runner",
    "adaprox.runner.data",
]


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
        for name in getattr(module, "__all__", [k for k in own if not k.startswith("_")]):
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            reached = {path: value}
            if inspect.isclass(value):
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


def config_keys(model=None, prefix=""):
    """Each dotted key with its default, and each word that it may take."""
    model = model or type(read_config("quickstart"))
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
