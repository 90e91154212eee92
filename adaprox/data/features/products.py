"""Products of two columns: a 0/1 feature for each pair of their values."""

from itertools import combinations
from typing import Annotated, TypeAlias

import numpy as np
from pydantic import Field
from scipy import sparse

from adaprox.core.schema import Schema
from adaprox.data.features.association import classes_of
from adaprox.data.features.one_column import Bins, Category, one_hot

Factor: TypeAlias = Annotated[Bins | Category, Field(discriminator="kind")]
Codes: TypeAlias = dict[str, np.ndarray]  # by column, each row's bin or category; −1 if unseen

_SEARCHED_COLUMNS = 16
_CODE_BITS = 31


class Product(Schema):
    names: tuple[str, str]
    pairs: tuple[Annotated[int, Field(ge=0, lt=2**62)], ...] = Field(min_length=1)  # ascending

    @property
    def width(self) -> int:
        return len(self.pairs)

    def codes(self, position: int) -> tuple[int, int]:
        return divmod(self.pairs[position], 2**_CODE_BITS)

    def transform(self, codes: Codes) -> sparse.csr_array:
        known, found = np.array(self.pairs), _pairs(self.names, codes)
        positions = np.searchsorted(known, found).clip(max=len(known) - 1)
        return one_hot(np.where(known[positions] == found, positions, -1), self.width)


def full_product(names: tuple[str, str], codes: Codes) -> Product:
    """Every pair of values that occurs."""
    return Product(names=names, pairs=np.unique(_pairs(names, codes)).tolist())


def choose_products(count: int, codes: Codes, targets: np.ndarray) -> list[Product]:
    """The `count` most frequent pairs among the columns that tell most about the targets."""
    from sklearn.metrics import mutual_info_score

    classes = classes_of(targets)
    ranked = sorted(codes, key=lambda name: -mutual_info_score(classes, codes[name]))
    seen = {
        names: np.unique(_pairs(names, codes), return_counts=True)
        for names in combinations(ranked[:_SEARCHED_COLUMNS], 2)
    }
    frequencies = [rows for _, rows in seen.values()]
    is_chosen = np.zeros(sum(map(len, frequencies)), bool)
    is_chosen[np.argsort(-np.concatenate(frequencies), kind="stable")[:count]] = True
    masks = np.split(is_chosen, np.cumsum([len(rows) for rows in frequencies])[:-1])
    return [
        Product(names=names, pairs=pairs[mask].tolist())
        for (names, (pairs, _)), mask in zip(seen.items(), masks, strict=True)
        if mask.any()
    ]


def _pairs(names: tuple[str, str], codes: Codes) -> np.ndarray:
    """Each row's two codes as one number, which is negative if either is unseen."""
    first, second = (codes[name].astype(np.int64) for name in names)
    return first << _CODE_BITS | second
