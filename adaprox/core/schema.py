"""The base of what is read from a config or a stored file, and the kinds of value in a config."""

from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


class Schema(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle from an earlier release lacks the fields that were added since."""
        fields = type(self).model_fields
        defaults = {
            name: field.default for name, field in fields.items() if not field.is_required()
        }
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})


def _listed(value: Any) -> Any:
    values = value.tolist() if hasattr(value, "tolist") else value
    values = values if isinstance(values, list | tuple | range) else [values]
    if not values:
        raise ValueError("the list is empty")
    return values


def _distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    if len(set(values)) < len(values):
        raise ValueError("the list holds a value twice")
    return values


def _not_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


_Value = TypeVar("_Value")
Swept = Annotated[tuple[_Value, ...], BeforeValidator(_listed), AfterValidator(_distinct)]
"""One value, or a list of them to sweep."""

_NUMBER = BeforeValidator(_not_bool)
Amount = Annotated[float, Field(ge=0), _NUMBER]
Positive = Annotated[float, Field(gt=0), _NUMBER]
Bound = Annotated[float, Field(allow_inf_nan=True), _NUMBER]
