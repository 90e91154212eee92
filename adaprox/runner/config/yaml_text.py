"""YAML 1.2 to plain values, each with its line, and a config back to YAML."""

import io
import sys
from typing import Any

from pydantic import BaseModel
from ruamel.yaml import YAML, MappingNode, Node, SafeConstructor, ScalarNode, SequenceNode
from ruamel.yaml.composer import MaxDepthExceededError
from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.reader import ReaderError

from adaprox.core.errors import InputError

MAX_DEPTH = 32
MAX_VALUES = 100_000

Location = tuple[str | int, ...]


class _Constructor(SafeConstructor):
    """A date or `=` may name a column, so they stay text."""


for _tag in "timestamp", "value":
    _Constructor.add_constructor(f"tag:yaml.org,2002:{_tag}", _Constructor.construct_yaml_str)


def parse_yaml(text: bytes | str, source: str) -> tuple[Any, dict[Location, int]]:
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor, yaml.max_depth = _Constructor, MAX_DEPTH
    try:
        if (root := yaml.compose(text)) is None:
            return None, {}
        lines = _key_lines(root)
        return yaml.constructor.construct_document(root), lines
    except MarkedYAMLError as error:
        mark, problem = error.problem_mark, error.problem
        if isinstance(error, MaxDepthExceededError):
            problem = f"nesting is limited to {MAX_DEPTH} levels"
        elif "\t" in "".join(mark.buffer.splitlines()[mark.line : mark.line + 1]):
            problem = f"this line has a tab, where YAML takes only spaces ({problem})"
        raise InputError(f"{source}, line {mark.line + 1}: {problem}") from None
    except ReaderError as error:
        before = (text.encode() if isinstance(text, str) else text)[: error.position]
        line = len((before + b".").splitlines())
        raise InputError(f"{source}, line {line}: {error.reason}; save it as UTF-8 text") from None
    except (ValueError, LookupError, AssertionError) as error:
        raise InputError(f"{source}: a value does not fit its tag or version: {error}") from None


def _key_lines(root: Node) -> dict[Location, int]:
    """The line of every value. Walking them all also bounds what aliases can expand to."""
    lines: dict[Location, int] = {}
    waiting: list[tuple[Location, Node, Node]] = [((), root, root)]
    while waiting:
        location, key, node = waiting.pop()
        if location in lines:
            raise _error_at(key, f"the key {location[-1]!r} is given twice")
        if len(lines) >= MAX_VALUES or len(location) > MAX_DEPTH:
            raise _error_at(key, f"the limit is {MAX_VALUES:,} values in {MAX_DEPTH} levels")
        lines[location] = key.start_mark.line + 1
        if isinstance(node, MappingNode):
            if not all(isinstance(k, ScalarNode) for k, _ in node.value):
                raise _error_at(node, "a key must be plain text")
            waiting += [((*location, k.value), k, v) for k, v in reversed(node.value)]
        elif isinstance(node, SequenceNode):
            waiting += [((*location, i), v, v) for i, v in enumerate(node.value)]
    return lines


def _error_at(node: Node, problem: str) -> MarkedYAMLError:
    return MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


def as_yaml(config: BaseModel) -> str:
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.width = sys.maxsize  # so that no name is folded
    yaml.dump(config.model_dump(mode="json", exclude_none=True), text)
    return text.getvalue()
