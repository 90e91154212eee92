"""An entry of a config's `algorithms:`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from adaprox.core.schema import Schema, Swept


class Entry(Schema):
    """A factory's name and its arguments."""

    factories: ClassVar[Mapping[str, Callable[..., Any]]]

    name: str
    label: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    average: Swept[Literal["none", "uniform", "linear"]] | None = None

    @property
    def own_keys(self) -> tuple[str, ...]:
        """Those that its factory is not given."""
        return ("average",)

    @property
    def axes(self) -> dict[str, tuple[Any, ...]]:
        """The values of each argument, by its dotted key, such as `penalty.l1`."""
        return _flatten(self.model_dump(exclude={"name", "label"}, exclude_none=True))

    def require_keys(self) -> None:
        parameters = inspect.signature(self.factories[self.name]).parameters
        keys = {key.partition(".")[0] for key in self.axes}
        if unknown := sorted(keys - {*parameters, *self.own_keys}):
            is_open = self.model_config["extra"] == "allow"
            offered = [key for key in parameters if is_open or key in type(self).model_fields]
            raise ValueError(f"it takes {', '.join(offered)}, but not {unknown[0]}")
        required = [key for key, each in parameters.items() if each.default is each.empty]
        if self.name == "strongly_convex_ogd":
            required.append("curvature")
        if missing := [key for key in required if key not in keys]:
            raise ValueError(f"it needs {missing[0]}")


def _flatten(mapping: dict[str, Any]) -> dict[str, tuple[Any, ...]]:
    flat: dict[str, tuple[Any, ...]] = {}
    for key, value in mapping.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": values for inner, values in _flatten(value).items()}
        else:
            flat[key] = value if isinstance(value, tuple) else (value,)
    return flat
