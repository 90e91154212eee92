"""Text as the n-grams that are common enough, weighted by TF-IDF."""

from itertools import chain
from typing import Literal, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import model_validator
from scipy import sparse

from adaprox.data.cells import Column, as_cells
from adaprox.data.data_keys import TextConfig
from adaprox.data.features.one_column import Vocabulary
from adaprox.data.spelling import split_tokens

ROWS_AT_ONCE = 1024  # their tokens are Python strings, which are large


class Ngrams(Vocabulary):
    """`(1 + log count)·idf` for each n-gram, with each row scaled to length 1; or else 0/1."""

    kind: Literal["ngrams"] = "ngrams"
    options: TextConfig
    idf: tuple[float, ...] = ()  # of each term; none if they are hashed
    rows: int = 0  # that the terms were counted in

    @model_validator(mode="after")
    def _check_idf(self) -> Self:
        if len(self.idf) != len(self.terms or ()):
            raise ValueError("the terms and their weights differ in number")
        return self

    @classmethod
    def fit(cls, column: Column, options: TextConfig, *, hashed: bool) -> Self:
        return cls(name=column.name, terms=None if hashed else (), options=options).grown(column)

    def grown(self, column: Column) -> Self:
        """The old terms keep their weights, on which the model's own rest."""
        if self.terms is None:
            return self
        terms, counts = _counted(column, self.options.ngrams)
        holders, rows = np.bincount(counts.indices, minlength=len(terms)), self.rows + len(column)
        common = np.flatnonzero(holders >= self.options.min_count)
        common = common[pc.sort_indices(terms.take(common)).to_numpy()]
        new = common[self.look_up(terms.take(common).to_pylist()) < 0]
        idf = (1 + np.log((1 + rows) / (1 + holders[new]))).round(3)
        return type(self)(
            name=self.name,
            terms=(*self.terms, *terms.take(new).to_pylist()),
            options=self.options,
            idf=(*self.idf, *idf.tolist()),
            rows=rows,
        )

    def describe(self) -> str:
        shortest, longest = self.options.ngrams
        what = "words" if longest == 1 else f"n-grams of {shortest} to {longest} words"
        return f"text ({self.size} {what}{', TF-IDF' * self.options.tfidf})"

    def transform(self, column: Column) -> sparse.csr_array:
        terms, counts = _counted(column, self.options.ngrams)
        if self.terms is None:
            features = self.look_up(terms.to_pylist())
        else:
            features = pc.index_in(terms, as_cells(self.terms)).fill_null(-1).to_numpy()
        rows, found = counts.tocoo().row, features[counts.indices]
        known = found >= 0
        rows, found, values = rows[known], found[known], np.ones(known.sum())
        if self.options.tfidf:
            values = (1 + np.log(counts.data[known])) * (
                np.array(self.idf)[found] if self.idf else 1
            )
            values /= np.sqrt(np.bincount(rows, values**2))[rows]
        entries = values.astype(np.float32), (rows, found)
        return sparse.csr_array(entries, shape=(len(column), self.width))


def _counted(column: Column, lengths: tuple[int, int]) -> tuple[pa.Array, sparse.csr_array]:
    """The column's distinct n-grams, and how often each row has each."""
    if lengths not in column.memo:
        (cells, codes), terms, owners = column.distinct, [], []
        for first in range(0, len(cells), ROWS_AT_ONCE):
            texts = list(map(split_tokens, cells[first : first + ROWS_AT_ONCE]))
            tokens = as_cells(list(chain.from_iterable(texts)))
            rows = np.repeat(np.arange(len(texts), dtype=np.int32) + first, list(map(len, texts)))
            for n in range(lengths[0], min(lengths[1], len(tokens)) + 1):
                count = len(tokens) - n + 1
                shifted = (tokens[i : i + count] for i in range(n))
                in_one_row = rows[:count] == rows[n - 1 :]
                grams = pc.binary_join_element_wise(*shifted, pa.scalar(" ", tokens.type))
                terms.append(grams.filter(in_one_row))
                owners.append(rows[:count][in_one_row])
        encoded = pa.concat_arrays([as_cells([]), *terms]).dictionary_encode()
        places = np.concatenate([np.zeros(0, np.int32), *owners]), encoded.indices.to_numpy()
        shape = len(cells), len(encoded.dictionary)
        counts = sparse.csr_array((np.ones(len(encoded), np.float32), places), shape=shape)
        column.memo[lengths] = encoded.dictionary, counts[codes]
    return column.memo[lengths]
