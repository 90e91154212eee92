"""The features that one column of a table can give."""

import re
import zlib
from collections.abc import Iterable
from functools import cached_property
from itertools import chain, pairwise, repeat
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from scipy import sparse

from adaprox.core.schema import Schema
from adaprox.data.cells import FLOAT32_MAX, Column
from adaprox.data.features.association import cased_terms
from adaprox.data.features.moments import ColumnMoments
from adaprox.data.spelling import respaced, split_words

_HASHED_WIDTH = 2**30  # small enough that a product of two fits in int64
IF_NOT_NUMBERS = "; mend it, or set this column to `category` under `columns`"


class Number(Schema):
    """The standardised value; and, if training had gaps, a second feature that marks them."""

    kind: Literal["number"] = "number"
    name: str
    mean: float
    scale: float = Field(gt=0)
    has_gaps: bool

    @classmethod
    def fit(cls, column: Column) -> Self:
        return cls.of(column.name, ColumnMoments().add(_known_numbers(column)), len(column))

    @classmethod
    def of(cls, name: str, known: ColumnMoments, rows: int) -> Self:
        mean, deviation = known.of_first()
        return cls(name=name, mean=mean, scale=deviation or 1.0, has_gaps=bool(known.count < rows))

    def rescaled(self, known: ColumnMoments, rows: int) -> Self:
        return self.of(self.name, known, rows)

    def numbers(self, column: Column) -> np.ndarray:
        return column.numbers(IF_NOT_NUMBERS)

    @property
    def width(self) -> int:
        return 1 + self.has_gaps

    def describe(self) -> str:
        gaps = ", some missing" if self.has_gaps else ""
        return f"number (mean {self.mean:.4g}, standard deviation {self.scale:.4g}{gaps})"

    def transform(self, column: Column) -> sparse.csr_array:
        return self.standardised(self.numbers(column), column)

    def standardised(self, numbers: np.ndarray, column: Column) -> sparse.csr_array:
        offsets = numbers - self.mean
        column.refuse(np.abs(offsets) > FLOAT32_MAX * self.scale, "is too large once scaled")
        is_gap = np.isnan(offsets)
        values = np.where(is_gap, self.has_gaps, offsets / self.scale).astype(np.float32)
        is_set = values != 0
        return sparse_rows(values[is_set], is_gap[is_set], is_set, self.width)

    def feature_name(self, position: int) -> str:
        return f"{self.name} is missing" if position else self.name


class Bins(Schema):
    """One 0/1 feature for each range of values, and a last one for missing values."""

    kind: Literal["bins"] = "bins"
    name: str
    edges: tuple[float, ...]  # each closes a bin from above

    @classmethod
    def fit(cls, column: Column, count: int) -> Self:
        """Bins of equal share. A value that fills most rows, often 0, is given its own."""
        known = _known_numbers(column)
        largest, median, edges = known.max(), np.median(known), []
        if 0.5 < np.mean(known == median) < 1:
            edges = [known[known < median].max(initial=-np.inf), median]
            known, count = known[known != median], count - 1
        edges += list(np.quantile(known, np.arange(1, count) / count, method="lower"))
        inner = {edge for edge in edges if -np.inf < edge < largest}
        return cls(name=column.name, edges=tuple(sorted(inner)))

    @property
    def width(self) -> int:
        return len(self.edges) + 2

    def describe(self) -> str:
        return f"number in {len(self.edges) + 1} bins"

    def codes(self, column: Column) -> np.ndarray:
        values = column.numbers(IF_NOT_NUMBERS)
        return np.where(np.isnan(values), self.width - 1, np.searchsorted(self.edges, values))

    def transform(self, column: Column) -> sparse.csr_array:
        return one_hot(self.codes(column), self.width)

    def feature_name(self, position: int) -> str:
        if position == self.width - 1:
            return f"{self.name} is missing"
        low, high = (-np.inf, *self.edges, np.inf)[position : position + 2]
        return f"{low:g} < {self.name} <= {high:g}"


class Vocabulary(Schema):
    name: str
    terms: tuple[str, ...] | None  # None if they are hashed instead

    @property
    def width(self) -> int:
        return _HASHED_WIDTH if self.terms is None else len(self.terms)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {term: position for position, term in enumerate(self.terms or ())}

    def look_up(self, terms: list[str]) -> np.ndarray:
        """Each term's feature, or −1 for one that training did not see."""
        if self.terms is None:
            return np.array([zlib.crc32(term.encode()) % _HASHED_WIDTH for term in terms], np.int32)
        return np.fromiter(map(self._positions.get, terms, repeat(-1)), np.int32, len(terms))

    @property
    def size(self) -> str:
        return "hashed" if self.terms is None else f"{self.width:,}"

    def feature_name(self, position: int) -> str:
        return f"{self.name}: {(self.terms or ())[position]}"

    def with_terms(self, terms: Iterable[str]) -> Self:
        """The same features, and then one for each of these terms that is new."""
        if self.terms is None:
            return self
        new = sorted(set(terms) - self._positions.keys())
        return self.model_validate(dict(self) | {"terms": (*self.terms, *new)})


class Category(Vocabulary):
    """One 0/1 feature for each value."""

    kind: Literal["category"] = "category"
    cased: tuple[str, ...] = ()  # the terms whose capitals count, as in `AA`, `Aa` and `aa`

    @classmethod
    def fit(cls, column: Column, targets: np.ndarray | None, *, hashed: bool) -> Self:
        """Spellings that differ in case are one value, unless their rows' labels differ too."""
        cells, codes = column.distinct
        cased = [] if targets is None else cased_terms(list(map(_spelling, cells)), codes, targets)
        return cls(name=column.name, terms=None if hashed else (), cased=tuple(cased)).grown(column)

    def describe(self) -> str:
        return f"category ({self.size} values)"

    def grown(self, column: Column) -> Self:
        return self.with_terms(map(self._term, column.distinct[0]))

    def codes(self, column: Column) -> np.ndarray:
        cells, codes = column.distinct
        return self.look_up(list(map(self._term, cells)))[codes]

    def _term(self, cell: str) -> str:
        """Spreadsheets and pandas drop leading zeros, so `2139` may stand for `02139`."""
        term = _spelling(cell)
        term = term if term.casefold() in self.cased else term.casefold()
        padded = term.zfill(self._code_length) if term.isdecimal() else term
        return padded if padded in self._positions else term

    @cached_property
    def _code_length(self) -> int:
        """The length of the terms that are all digits, if they share one; else 0."""
        lengths = {len(term) for term in self.terms or () if term.isdecimal()}
        return lengths.pop() if len(lengths) == 1 else 0

    def transform(self, column: Column) -> sparse.csr_array:
        return one_hot(self.codes(column), self.width)


class Text(Vocabulary):
    """One 0/1 feature for each word, and for each pair of neighbouring words."""

    kind: Literal["text"] = "text"

    @classmethod
    def fit(cls, column: Column, *, hashed: bool) -> Self:
        return cls(name=column.name, terms=None if hashed else ()).grown(column)

    def describe(self) -> str:
        return f"text ({self.size} words and bigrams)"

    def grown(self, column: Column) -> Self:
        return self.with_terms(chain.from_iterable(map(_words_and_bigrams, column.distinct[0])))

    def transform(self, column: Column) -> sparse.csr_array:
        cells, codes = column.distinct
        looked_up = (self.look_up(_words_and_bigrams(cell)) for cell in cells)
        rows = [np.unique(features[features >= 0]) for features in looked_up]
        return sparse_rows(1, np.concatenate(rows), list(map(len, rows)), self.width)[codes]


def one_hot(codes: np.ndarray, width: int) -> sparse.csr_array:
    """A 1 in each row at its code; none where that is −1."""
    return sparse_rows(1, codes[codes >= 0], codes >= 0, width)


def sparse_rows(
    values: np.ndarray | float, indices: np.ndarray, lengths: ArrayLike, width: int
) -> sparse.csr_array:
    ends = np.concatenate([[0], lengths]).cumsum(dtype=np.int32)
    parts = np.full(len(indices), values, np.float32), indices.astype(np.int32, copy=False), ends
    return sparse.csr_array(parts, shape=(len(ends) - 1, width))


def _known_numbers(column: Column) -> np.ndarray:
    values = column.numbers(IF_NOT_NUMBERS)
    if np.isnan(values).all():
        raise column.error(0, "is not a number, nor is any other cell of the column")
    return values[~np.isnan(values)]


def _spelling(cell: str) -> str:
    """What spellings of one value share: `12.0` is `12`, and `Paris.` is `Paris`."""
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", respaced(cell)).removesuffix(".")


def _words_and_bigrams(text: str) -> list[str]:
    words = split_words(text)
    return words + [f"{first} {second}" for first, second in pairwise(words)]
