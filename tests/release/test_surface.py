"""What the docs of the last release show keeps working."""

import json

import pytest

from tests.release import surface

pytestmark = pytest.mark.quick

NEW_DEFAULTS = {"adaprox.soap": ("nesterov=False", "nesterov=True")}  # each is in the changelog


@pytest.fixture
def released():
    return json.loads(surface.RECORD.read_text())


def still_takes(now, then):
    """Whether old calls mean the same: nothing has moved or gone, and what is new is optional.

    An argument that had no default may have gained one.
    """
    now = [name if (name := each.partition("=")[0]) in then else each for each in now]
    positional = [each for each in then if not each.startswith("*")]
    new, old = ({each.lstrip("*") for each in listed} for listed in (now, then))
    return (
        now[: len(positional)] == positional
        and old <= new
        and all("=" in each for each in new - old)
    )


def test_names_and_their_arguments(released):
    names = surface.names()
    for line in released["names"]:
        name, _, listed = line[:-1].partition("(")
        if name in NEW_DEFAULTS:
            listed = listed.replace(*NEW_DEFAULTS[name])
        assert still_takes(names[name], listed.split("; ") if listed else []), name


@pytest.mark.parametrize(
    "now", [["a"], ["b=1", "a"], ["a", "b=2"], ["a", "b=1", "*c"], ["a", "*b=1"]]
)
def test_a_broken_signature_would_be_seen(now):
    assert not still_takes(now, ["a", "b=1"])


def test_flags(released):
    assert set(released["flags"]) <= set(surface.flags())


def test_config_keys_with_their_defaults_and_words(released):
    assert set(released["config_keys"]) <= set(surface.config_keys())
    assert set(released["task_keys"]) <= set(surface.task_keys())
