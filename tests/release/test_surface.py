"""A program written against any release keeps working."""

import importlib
import json
import pkgutil

import pytest

from tests.release import surface
from tests.release.cases import RELEASES


@pytest.fixture(params=RELEASES)
def released(request):
    return json.loads((RELEASES[request.param] / "surface.json").read_text())


def still_takes(now, then):
    """Whether old calls mean the same: nothing has moved or gone, and what is new is optional."""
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
        assert still_takes(names[name], listed.split("; ") if listed else []), name


@pytest.mark.parametrize(
    "now", [["a"], ["b=1", "a"], ["a", "b=2"], ["a", "b=1", "*c"], ["a", "*b=1"]]
)
def test_a_broken_signature_would_be_seen(now):
    assert not still_takes(now, ["a", "b=1"])


def test_every_module_still_holds_its_names(released):
    """A name is the very object that its public path gives."""
    for name in released["modules"]:
        importlib.import_module(name)
    assert len(released["homes"]) > 60
    for line in released["homes"]:
        public, home = line.split()
        found = getattr(importlib.import_module(home), public.rpartition(".")[2])
        assert found is pkgutil.resolve_name(public), line


def test_flags(released):
    assert set(released["flags"]) <= set(surface.flags())


def test_config_keys_with_their_defaults_and_words(released):
    assert set(released["config_keys"]) <= set(surface.config_keys())
    assert set(released.get("task_keys", [])) <= set(surface.task_keys())
