"""YAML to plain values, each with its line, and a config back to YAML."""

import re
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel

from adaprox.core.errors import InputError

MAX_DEPTH = 32
MAX_VALUES = 100_000

Location = tuple[str | int, ...]


class _Loader(yaml.SafeLoader):
    """Reads scalars much as YAML 1.2 does: `1e-3` is a number, `no` is text and `010` is ten."""

    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.depth >= MAX_DEPTH:
            raise _yaml_error(f"nesting is limited to {MAX_DEPTH} levels", self.peek_event())
        self.depth += 1
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


_Loader.yaml_implicit_resolvers = {}
for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?\d[\d_]*",
    "float": r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|\.inf)",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"({_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))


def _yaml_error(problem: str, where: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=where.start_mark)


def _key_lines(root: yaml.Node) -> dict[Location, int]:
    """The line of every value. Walking them all also bounds what aliases can expand to."""
    lines: dict[Location, int] = {}
    waiting: list[tuple[Location, yaml.Node, yaml.Node]] = [((), root, root)]
    while waiting:
        location, key, node = waiting.pop()
        if location in lines:
            raise _yaml_error(f"the key {location[-1]!r} is given twice", key)
        if len(lines) >= MAX_VALUES or len(location) > MAX_DEPTH:
            raise _yaml_error(f"the limit is {MAX_VALUES:,} values in {MAX_DEPTH} levels", key)
        lines[location] = key.start_mark.line + 1
        if isinstance(node, yaml.MappingNode):
            if not all(isinstance(k, yaml.ScalarNode) for k, _ in node.value):
                raise _yaml_error("a key must be plain text", node)
            waiting += [((*location, k.value), k, v) for k, v in reversed(node.value)]
        elif isinstance(node, yaml.SequenceNode):
            waiting += [((*location, i), v, v) for i, v in enumerate(node.value)]
    return lines


def parse_yaml(text: bytes | str, source: str) -> tuple[Any, dict[Location, int]]:
    try:
        loader = _Loader(text)
        if (root := loader.get_single_node()) is None:
            return None, {}
        lines = _key_lines(root)
        return loader.construct_document(root), lines
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line}: {error.problem}") from None
    except yaml.reader.ReaderError as error:
        before = (text.encode() if isinstance(text, str) else text)[: error.position]
        line = f", line {len((before + b'.').splitlines())}"
        raise InputError(f"{source}{line}: {error.reason}; save it as UTF-8 text") from None
    except (ValueError, KeyError, AttributeError) as error:
        raise InputError(
            f"{source}: a value does not fit its tag or is too long: {error}"
        ) from None


def config_as_yaml(config: BaseModel) -> str:
    """Every key with its value, as `parse_yaml` reads it."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(inner) for key, inner in value.items()}
        if isinstance(value, tuple):
            return list(map(plain, value))
        return str(value) if isinstance(value, Path) else value

    class Dumper(yaml.SafeDumper):
        yaml_implicit_resolvers = _Loader.yaml_implicit_resolvers

    raw = plain(config.model_dump(exclude_none=True))
    return yaml.dump(
        raw, Dumper=Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True
    )
