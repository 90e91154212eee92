"""From YAML and `KEY=VALUE` overrides to a validated config, and back."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

import yaml
from pydantic import BaseModel, ValidationError

from adaprox.runner.config import AlgorithmName, Config
from adaprox.runner.errors import InputError

QUICKSTART = Path(__file__).with_name("quickstart.yaml")
MAX_BYTES = 2**20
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


def _parse(text: bytes | str, source: str) -> tuple[Any, dict[Location, int]]:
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


def read_config(source: str | Path | Mapping[str, Any], overrides: Iterable[str] = ()) -> Config:
    """The config in a YAML file, in a mapping, or built in under the name `quickstart`.

    Paths are relative to the file, and those in a mapping or an override to the current folder.
    """
    lines: dict[Location, int]
    if isinstance(source, Mapping):
        raw, lines, name, folder = dict(source), {}, "the config", Path.cwd()
    else:
        path = QUICKSTART if str(source) == "quickstart" else Path(source)
        raw, lines = _parse(_read(path), str(source))
        name, folder = str(source), path.parent
    if not isinstance(raw, dict):
        raise InputError(f"{name}: expected keys such as `data:` and `algorithms:`")
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"{override!r} is not of the form KEY=VALUE")
        value = _parse(text, f"the override of {key}")[0]
        if key in ("data.train", "data.test") and value is not None:
            value = Path(text).expanduser().absolute()
        raw = _with(raw, key.split("."), value, key)
    try:
        config = Config.model_validate(raw)
    except ValidationError as error:
        raise InputError(_explain(error, name, lines)) from None
    return config.model_copy(update={"data": config.data and config.data.relative_to(folder)})


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            text = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(text) > MAX_BYTES:
        raise InputError(f"{path}: a config is limited to 1 MiB; for a data file, use --data")
    return text


def _with(node: Any, path: list[str], value: Any, key: str) -> Any:
    """`node` with `value` at `path`. A name, in place of a position, reaches every list item."""
    if not path:
        return value
    head, *tail = path
    if isinstance(node, list) and not head.isdecimal():
        return [_with(item, path, value, key) for item in node]
    if isinstance(node, list) and int(head) < len(node):
        return [_with(x, tail, value, key) if i == int(head) else x for i, x in enumerate(node)]
    if not isinstance(node, dict | None):
        raise InputError(f"the override of {key}: the config has nothing at {head!r}")
    return {**(node or {}), head: _with((node or {}).get(head), tail, value, key)}


def _explain(error: ValidationError, name: str, lines: dict[Location, int]) -> str:
    # A misspelt key also shows up as a missing one, and is the better message.
    first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    location, given = first["loc"], first["input"]
    cause = first["msg"].removeprefix("Value error, ")
    if first["type"] == "extra_forbidden":
        cause = f"unknown key; the nearest is {_nearest(location[-1], _keys_at(location[:-1]))!r}"
    elif location[-1:] == ("name",) and location[0] == "algorithms" and isinstance(given, str):
        cause = (
            f"no algorithm {given!r}; the nearest is {_nearest(given, get_args(AlgorithmName))!r}"
        )
    elif first["type"] == "model_type":
        cause = f"expected a mapping with keys among {', '.join(_keys_at(location))}"
    elif isinstance(given, str | int | float):
        cause += f", got {given!r:.80}"
    known = (location[:n] for n in range(len(location), 0, -1))
    line = next((f", line {lines[prefix]}" for prefix in known if prefix in lines), "")
    while location and isinstance(location[-1], int) and len(location) > 2:
        location = location[:-1]
    return f"{name}{line}: " + ": ".join(filter(None, [".".join(map(str, location)), cause]))


def _nearest(word: object, options: Iterable[str]) -> str:
    return get_close_matches(str(word).lower(), list(options), n=1, cutoff=0)[0]


def _keys_at(location: Location) -> list[str]:
    model: Any = Config
    for key in location:
        if isinstance(key, str) and key in model.model_fields:
            model = _model_in(model.model_fields[key].annotation)
    return list(model.model_fields)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)


def config_as_yaml(config: Config) -> str:
    """Every key with its value, as `read_config` reads it."""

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
