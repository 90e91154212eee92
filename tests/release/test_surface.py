"""A program written against the first release keeps working."""

import importlib
import json

import pytest

from tests.release import surface
from tests.release.cases import STORED

RELEASED = json.loads((STORED / "surface.json").read_text())


def still_takes(now, then):
    """Whether old calls mean the same: nothing has moved or gone, and what is new is optional."""
    positional = [each for each in then if not each.startswith("*")]
    return (
        now[: len(positional)] == positional
        and set(then) <= set(now)
        and all("=" in each for each in set(now) - set(then))
    )


def test_names_and_their_arguments():
    names = surface.names()
    for line in RELEASED["names"]:
        name, _, listed = line[:-1].partition("(")
        assert still_takes(names[name], listed.split("; ") if listed else []), name


@pytest.mark.parametrize("now", [["a"], ["b=1", "a"], ["a", "b=2"], ["a", "b=1", "*c"]])
def test_a_broken_signature_would_be_seen(now):
    assert not still_takes(now, ["a", "b=1"])


def test_every_module_can_be_imported():
    for name in RELEASED["modules"]:
        assert importlib.import_module(name).__doc__, name


def test_flags():
    assert set(RELEASED["flags"]) <= set(surface.flags())


def test_config_keys_with_their_defaults_and_words():
    assert set(RELEASED["config_keys"]) <= set(surface.config_keys())
