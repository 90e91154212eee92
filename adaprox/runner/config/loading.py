"""From YAML and `KEY=VALUE` overrides to a validated config."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from adaprox.core.errors import InputError
from adaprox.runner.config.sweep_keys import SweepKeys
from adaprox.runner.config.yaml_text import Location, parse_yaml

# The command gives the shorter name to its sweep of a network.
BUILT_IN = dict.fromkeys(
    ["quickstart", "quickstart-linear"], Path(__file__).with_name("quickstart.yaml")
)
MAX_BYTES = 2**20
PATH_KEYS = ("data.train", "data.test", "start_from")

Keys = TypeVar("Keys", bound=SweepKeys)


def load_config(
    schema: type[Keys], source: str | Path | Mapping[str, Any], overrides: Iterable[str]
) -> Keys:
    """The config in a YAML file, in a mapping, or built in under a name.

    Paths are relative to the file, and those in a mapping or an override to the current folder.
    """
    lines: dict[Location, int]
    if isinstance(source, Mapping):
        raw, lines, name, folder = dict(source), {}, "the config", Path.cwd()
    else:
        path = BUILT_IN.get(str(source), Path(source))
        raw, lines = parse_yaml(_read(path), str(source))
        name, folder = str(source), path.parent
    if not isinstance(raw, dict):
        raise InputError(f"{name}: expected keys such as `data:` and `algorithms:`")
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"{override!r} is not of the form KEY=VALUE")
        value = text if text == "-" else parse_yaml(text, f"the override of {key}")[0]
        if key in PATH_KEYS and value is not None and text != "-":
            names = value if text.startswith("[") else [text]
            paths = [Path(str(each)).expanduser().absolute() for each in names]
            value = paths[0] if len(paths) == 1 else paths
        splits = 2 if key.startswith("data.columns.") else -1  # a column's name may hold dots
        raw = _with(raw, key.split(".", splits), value, key)
    try:
        config = schema.model_validate(raw)
    except ValidationError as error:
        raise InputError(_explain(schema, error, name, lines)) from None
    return config.relative_to(folder)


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


def _explain(
    schema: type[SweepKeys], error: ValidationError, name: str, lines: dict[Location, int]
) -> str:
    # A misspelt key also shows up as a missing one, and is the better message.
    first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    location, given = first["loc"], first["input"]
    cause = first["msg"].removeprefix("Value error, ")
    if first["type"] == "extra_forbidden":
        nearest = _nearest(location[-1], _keys_at(schema, location[:-1]))
        cause = f"unknown key; the nearest is {nearest!r}"
    elif location[-1:] == ("name",) and location[0] == "algorithms" and isinstance(given, str):
        nearest = _nearest(given, _model_at(schema, location[:-1]).factories)
        cause = f"no algorithm {given!r}; the nearest is {nearest!r}{schema.on_other_names}"
    elif first["type"] == "model_type":
        cause = f"expected a mapping with keys among {', '.join(_keys_at(schema, location))}"
    elif isinstance(given, str | int | float):
        cause += f", got {given!r:.80}"
    known = (location[:n] for n in range(len(location), 0, -1))
    line = next((f", line {lines[prefix]}" for prefix in known if prefix in lines), "")
    while location and isinstance(location[-1], int) and len(location) > 2:
        location = location[:-1]
    return f"{name}{line}: " + ": ".join(filter(None, [".".join(map(str, location)), cause]))


def _nearest(word: object, options: Iterable[str]) -> str:
    return get_close_matches(str(word).lower(), list(options), n=1, cutoff=0)[0]


def _keys_at(schema: type[BaseModel], location: Location) -> list[str]:
    return list(_model_at(schema, location).model_fields)


def _model_at(schema: type[BaseModel], location: Location) -> Any:
    model: Any = schema
    for key in location:
        if isinstance(key, str) and key in model.model_fields:
            model = _model_in(model.model_fields[key].annotation)
    return model


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
