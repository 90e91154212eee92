"""The `data:` section of a config."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import (
    AfterValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    PositiveInt,
    model_validator,
)

from adaprox.core.errors import InputError
from adaprox.core.schema import Schema
from adaprox.data.files import STANDARD_INPUT, idx_labels_path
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
Format = Literal["libsvm", "csv", "npz", "idx", "parquet", "jsonl", "vw"]
ColumnKind = Literal["number", "bins", "category", "text", "date", "ignore"]

TABLE_LAYOUT_KEYS = ("label", "separator", "header", "quotes", "decimal")
TABLE_FEATURE_KEYS = ("columns", "bins", "products", "text", "order_by", "group_by", "day_first")


@dataclass(frozen=True, eq=False)
class Frame:
    """A DataFrame, or any other table that Arrow takes, in the place of a file."""

    table: Any
    name: str = "a DataFrame"

    def __str__(self) -> str:
        return self.name


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "__arrow_c_stream__")


def _file(value: Any) -> "Path | Frame":
    if isinstance(value, Frame) or is_frame(value):
        return value if isinstance(value, Frame) else Frame(value)
    if not isinstance(value, str | os.PathLike):
        raise ValueError("expected the path of a file, or a list of paths")
    return Path(value)


def _files(value: Any) -> Any:
    if not isinstance(value, list | tuple) or not value:
        return _file(value)
    return tuple(map(_file, value)) if len(value) > 1 else _file(value[0])


def _shown(files: Any) -> Any:
    return tuple(map(str, files)) if isinstance(files, tuple) else str(files)


File: TypeAlias = Path | Frame
Files = Annotated[File | tuple[File, ...], PlainValidator(_files), PlainSerializer(_shown)]


def listed(files: File | tuple[File, ...] | None) -> tuple[File, ...]:
    return files if isinstance(files, tuple) else (files,) if files else ()


class TextConfig(Schema):
    """Features for the n-grams that at least `min_count` training rows have."""

    tfidf: bool = True
    min_count: PositiveInt = 2
    ngrams: tuple[Annotated[int, Field(ge=1)], Annotated[int, Field(le=5)]] = (1, 2)

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.ngrams[0] > self.ngrams[1]:
            raise ValueError("ngrams gives the shortest length, then the longest")
        return self


class KernelConfig(Schema):
    """Features exp(−‖a − b‖² / width), for each b of `centers` random training rows."""

    centers: PositiveInt
    width: float = Field(gt=0)


class DataConfig(Schema):
    """Where the examples are, how to read them, and which features to make.

    Whatever is left at None is worked out from the training file.
    """

    train: Files | None = None
    test: Files | None = None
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

    weight: str | None = None
    index_base: Literal[0, 1] | None = None
    stratify: bool = False
    scale: bool = False
    text: TextConfig | None = None
    day_first: bool | None = None
    order_by: str | None = None
    group_by: str | None = None
    group_copies: bool = False
    skip_unlabelled: bool = False

    @model_validator(mode="before")
    @classmethod
    def _open_stored(cls, keys: Any) -> Any:
        """The `config.yaml` of a run from before 0.6 holds `column_rules`."""
        is_stored = isinstance(keys, dict) and "column_rules" in keys
        return {key: x for key, x in keys.items() if key != "column_rules"} if is_stored else keys

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        if (self.train is None) == (self.name is None):
            raise ValueError("give either `train`, a file, or `name`, a public data set")
        if self.name and (
            key := self.first_set("test", "format", "encoding", "weight", *TABLE_LAYOUT_KEYS)
        ):
            raise ValueError(f"`{key}` goes with `train`, not with `name`")
        if self.holdout and (self.test or self.name in ("reuters", "mnist", "census")):
            raise ValueError("`holdout` is for data without a test set, and this has one")
        if STANDARD_INPUT in listed(self.train) and STANDARD_INPUT in listed(self.test):
            raise ValueError("standard input can be the training file or the test file, not both")
        if self.order_by and self.group_by:
            raise ValueError("a split goes by `order_by` or by `group_by`, not by both")
        if self.topics and self.name not in ("reuters", "rcv1"):
            raise ValueError("`topics` goes with `name: reuters` or `name: rcv1`")
        return self

    def first_set(self, *keys: str) -> str | None:
        """The first of these keys that has a value."""
        return next((key for key in keys if getattr(self, key) is not None), None)

    def relative_to(self, folder: Path) -> Self:
        """This config with absolute paths, relative ones being taken from `folder`."""

        def absolute(file: File) -> File:
            if isinstance(file, Frame) or file == STANDARD_INPUT:
                return file
            return (folder / file.expanduser()).absolute()

        given = {"train": listed(self.train), "test": listed(self.test)}
        update = {key: _files(list(map(absolute, files))) for key, files in given.items() if files}
        return self.model_copy(update=update)

    def files(self) -> list[Path]:
        """The user's files that loading reads."""
        named = [x for x in (*listed(self.train), *listed(self.test)) if isinstance(x, Path)]
        return named + [labels for path in named if (labels := idx_labels_path(path))]


def refuse_table_keys(config: DataConfig, source: str) -> None:
    if key := config.first_set(*TABLE_LAYOUT_KEYS, *TABLE_FEATURE_KEYS):
        raise InputError(f"{source}: `{key}` is for tables such as CSV files, and this is not one")
