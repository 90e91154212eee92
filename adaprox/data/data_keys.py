"""The `data:` section of a config."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, PositiveInt, model_validator

from adaprox.core.schema import Schema
from adaprox.data.files import idx_labels_path
from adaprox.data.limits import MAX_FEATURE_BITS


def _known_encoding(name: str) -> str:
    try:
        "".encode(name)
    except (LookupError, UnicodeError):
        raise ValueError(f"{name!r} is not a text encoding") from None
    return name


Encoding = Annotated[str, AfterValidator(_known_encoding)]
Separator = Annotated[str, Field(pattern=r'^[^"\r\n]$')]
DecimalMark = Literal[".", ","]
HashBits = Annotated[int, Field(ge=1, le=MAX_FEATURE_BITS)]
Format = Literal["libsvm", "csv", "npz", "idx"]
ColumnKind = Literal["number", "bins", "category", "text", "ignore"]

TABLE_LAYOUT_KEYS = ("label", "separator", "header", "quotes", "decimal")
TABLE_FEATURE_KEYS = ("columns", "bins", "products")


class KernelConfig(Schema):
    """Features exp(−‖a − b‖² / width), for each b of `centers` random training rows."""

    centers: PositiveInt
    width: float = Field(gt=0)


class DataConfig(Schema):
    """Where the examples are, how to read them, and which features to make.

    Whatever is left at None is worked out from the training file.
    """

    train: Path | None = None
    test: Path | None = None
    name: Literal["digits", "reuters", "mnist", "census", "rcv1"] | None = None
    holdout: float | None = Field(default=None, gt=0, lt=1)
    seed: int = Field(default=0, ge=0)
    label: str | None = None
    topics: PositiveInt | Annotated[tuple[str, ...], Field(min_length=1)] | None = None

    format: Format | None = None
    encoding: Encoding | None = None
    separator: Separator | None = None
    header: bool | None = None
    quotes: bool | None = None
    decimal: DecimalMark | None = None

    columns: dict[str, ColumnKind] | None = None
    bins: int | None = Field(default=None, ge=2, le=1000)
    products: Annotated[int, Field(ge=0)] | tuple[tuple[str, str], ...] | None = None
    hash_bits: HashBits | None = None
    kernel: KernelConfig | None = None

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        if (self.train is None) == (self.name is None):
            raise ValueError("give either `train`, a file, or `name`, a public data set")
        if self.name and (key := self.first_set("test", "format", "encoding", *TABLE_LAYOUT_KEYS)):
            raise ValueError(f"`{key}` goes with `train`, not with `name`")
        if self.holdout and (self.test or self.name in ("reuters", "mnist", "census")):
            raise ValueError("`holdout` is for data without a test set, and this has one")
        if self.topics and self.name not in ("reuters", "rcv1"):
            raise ValueError("`topics` goes with `name: reuters` or `name: rcv1`")
        return self

    def first_set(self, *keys: str) -> str | None:
        """The first of these keys that has a value."""
        return next((key for key in keys if getattr(self, key) is not None), None)

    def relative_to(self, folder: Path) -> Self:
        """This config with absolute paths, relative ones being taken from `folder`."""
        paths = {"train": self.train, "test": self.test}
        absolute = {key: (folder / p.expanduser()).absolute() for key, p in paths.items() if p}
        return self.model_copy(update=absolute)

    def files(self) -> list[Path]:
        """The user's files that loading reads."""
        named = [path for path in (self.train, self.test) if path]
        return named + [labels for path in named if (labels := idx_labels_path(path))]
