"""The features of a whole table: those of its columns, then their products."""

from collections.abc import Collection
from dataclasses import replace
from itertools import chain
from typing import Annotated, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.core.schema import Schema
from adaprox.core.system.threads import on_all_cores
from adaprox.data.cells import Column
from adaprox.data.data_keys import ColumnKind, DataConfig, HashBits, TextConfig
from adaprox.data.features.column_kinds import Kinds, kinds_of, reason_to_ignore
from adaprox.data.features.dates import Date, guess_warning, settled_order
from adaprox.data.features.hashing import hash_columns
from adaprox.data.features.ngrams import Ngrams
from adaprox.data.features.one_column import Bins, Category, Number, Text
from adaprox.data.features.products import Factor, Product, choose_products, full_product
from adaprox.data.limits import MAX_FEATURES, check_entries
from adaprox.data.records import Table

_DEFAULT_BINS = 5
_MAX_COLUMN_NOTES = 60
_MANY_NEW = 0.1  # of a column's rows

ColumnFeatures: TypeAlias = Annotated[
    Number | Bins | Category | Text | Ngrams | Date, Field(discriminator="kind")
]


class TableFeatures(Schema):
    columns: tuple[ColumnFeatures, ...]
    factors: tuple[Factor, ...] = ()  # how the columns in products are coded
    products: tuple[Product, ...] = ()
    hash_bits: HashBits | None = None
    waiting: tuple[str, ...] = ()  # columns that have had no values so far

    @model_validator(mode="after")
    def _check_parts_agree(self) -> Self:
        coded = {factor.name for factor in self.factors}
        if not self.columns or any(not coded.issuperset(p.names) for p in self.products):
            raise ValueError("a column is missing")
        return self

    @property
    def width(self) -> int:
        if self.hash_bits:
            return 2**self.hash_bits
        return sum(c.width for c in self.columns) + sum(p.width for p in self.products)

    def transform(self, table: Table) -> sparse.csr_array:
        entries = len(table) * (len(self.columns) + len(self.products))
        check_entries(entries, f"{table.source}: the features", "use fewer columns or products")
        codes = {factor.name: factor.codes(table.column(factor.name)) for factor in self.factors}
        parts = on_all_cores(lambda x: x.transform(table.column(x.name)), self.columns)
        features = sparse.hstack([*parts, *(x.transform(codes) for x in self.products)], "csr")
        return hash_columns(features, self.hash_bits) if self.hash_bits else features

    def feature_name(self, position: int) -> str:
        if self.hash_bits:
            return f"hash {position}"
        for features in self.columns:
            if position < features.width:
                return features.feature_name(position)
            position -= features.width
        factors = {factor.name: factor for factor in self.factors}
        for product in self.products:
            if position < product.width:
                pairs = zip(product.names, product.codes(position), strict=True)
                return " and ".join(factors[name].feature_name(code) for name, code in pairs)
            position -= product.width
        raise IndexError(position)

    @property
    def kinds(self) -> Kinds:
        return {c.name: "text" if c.kind == "ngrams" else c.kind for c in self.columns}

    def silent_columns(self, table: Table) -> list[str]:
        notes = []
        for features in self.columns:
            column = table.column(features.name)
            if column.is_empty:
                notes.append(f"{column.origin}: it is empty in every row")
            elif isinstance(features, Category):
                is_new = features.codes(column) < 0
                if is_new.all():
                    notes.append(f"{column.origin}: training saw none of its values")
                elif is_new.mean() >= _MANY_NEW:
                    cause = f"is new since training, as {is_new.mean():.0%} of the column is"
                    notes.append(str(column.error(int(is_new.argmax()), cause)))
        return notes

    def silent_rows(self, table: Table) -> list[str]:
        is_silent = np.ones(len(table), bool)
        for features in self.columns:
            column = table.column(features.name)
            if not (is_silent := is_silent & column.is_missing).any():
                return []
        place = replace(column, name="").place(int(is_silent.argmax()))
        more = f", and in {is_silent.sum() - 1:,} more" * int(is_silent.sum() > 1)
        return [f"{place}: all that the model reads is missing in this row{more}"]

    def grown(self, table: Table) -> tuple[Self, np.ndarray]:
        """With the table's new words, categories and columns, and each old feature's new place."""
        if self.hash_bits:
            return self, np.arange(self.width)
        columns = [
            old if isinstance(old, Number | Bins | Date) else old.grown(table.column(old.name))
            for old in self.columns
        ]
        gains = [new.width - old.width for new, old in zip(columns, self.columns, strict=True)]
        late = self._late_columns(table)
        gains[-1] += sum(features.width for features in late)
        widths = [old.width for old in self.columns] + [sum(p.width for p in self.products)]
        shifts = np.repeat(np.cumsum([0, *gains]), widths)
        waiting = tuple(sorted(set(self.waiting) - {features.name for features in late}))
        grown = self.model_copy(update={"columns": (*columns, *late), "waiting": waiting})
        return grown, np.arange(self.width) + shifts

    def _late_columns(self, table: Table) -> list[ColumnFeatures]:
        late = {name: x for name, x in table.columns.items() if name in self.waiting}
        config = DataConfig.model_construct(text=TextConfig(min_count=1))
        kinds = kinds_of(Table(late, table.source), (), config)
        used = (name for name in kinds if kinds[name] != "ignore")
        return [_fit_column(late[name], kinds[name], None, config) for name in used]


def fit_table_features(
    table: Table, reserved: Collection[str | None], targets: np.ndarray | None, config: DataConfig
) -> tuple[TableFeatures, list[str]]:
    """Features for every column but the `reserved`, and notes on how each was read.

    Without `targets` there are no products.
    """
    columns, waiting, kinds = [], [], kinds_of(table, reserved, config)
    dates = [table.columns[name] for name, kind in kinds.items() if kind == "date"]
    if config.day_first is None:
        config = config.model_copy(update={"day_first": settled_order(dates)})
    notes = [warning for x in dates if config.day_first is None and (warning := guess_warning(x))]
    named = {table.find(name) for name in config.columns or ()}
    for name, kind in kinds.items():
        column = table.columns[name]
        # A kind that was settled on the whole file may meet a part that has no values.
        is_empty = column.is_empty
        if kind != "ignore" and not is_empty:
            columns.append(_fit_column(column.readable(), kind, targets, config))
            notes.append(f"column {name!r}: {columns[-1].describe()}")
        else:
            reason = not column.fault and reason_to_ignore(column)
            notes.append(
                f"column {name!r}: ignored" + (f", as it holds {reason}" if reason else "")
            )
            waiting += [name] * (is_empty and (name not in named or kind != "ignore"))
    if not any(features.width for features in columns):
        raise InputError(f"{table.source}: no column gives any feature")
    # Sorted, so that the order of the columns in the file has no effect on the model.
    columns.sort(key=lambda features: (len(features.name), features.name))
    notes = _shorten(notes)

    factors, products = _fit_products(table, columns, targets, config)
    if products:
        count = sum(product.width for product in products)
        notes.append(f"products: {count:,} features from {len(products)} pairs of columns")
    fitted = TableFeatures(
        columns=tuple(columns),
        factors=tuple(factors),
        products=tuple(products),
        hash_bits=config.hash_bits,
        waiting=tuple(sorted(waiting)),
    )
    if fitted.width > MAX_FEATURES:
        raise InputError(
            f"{table.source}: {fitted.width:,} features, and the limit is {MAX_FEATURES:,}; "
            "set `hash_bits`"
        )
    return fitted, notes


def _fit_column(
    column: Column, kind: ColumnKind, targets: np.ndarray | None, config: DataConfig
) -> ColumnFeatures:
    match kind:
        case "number":
            return Number.fit(column)
        case "bins":
            return Bins.fit(column, config.bins or _DEFAULT_BINS)
        case "category":
            return Category.fit(column, targets, hashed=bool(config.hash_bits))
        case "date":
            return Date.fit(column, config.day_first)
        case _ if config.text:
            return Ngrams.fit(column, config.text, hashed=bool(config.hash_bits))
        case _:
            return Text.fit(column, hashed=bool(config.hash_bits))


def _fit_products(
    table: Table, columns: list[ColumnFeatures], targets: np.ndarray | None, config: DataConfig
) -> tuple[list[Factor], list[Product]]:
    if not config.products or targets is None:
        return [], []
    factors = {
        c.name: Bins.fit(table.column(c.name), _DEFAULT_BINS) if isinstance(c, Number) else c
        for c in columns
        if not isinstance(c, Text | Ngrams | Date)
    }
    codes = {name: factor.codes(table.column(name)) for name, factor in factors.items()}
    if isinstance(config.products, int):
        if len(codes) < 2:
            raise InputError(f"{table.source}: `products` needs two numeric or category columns")
        products = choose_products(config.products, codes, targets)
    else:
        pairs = [(table.find(a), table.find(b)) for a, b in config.products]
        if unfit := [name for name in chain(*pairs) if name not in codes]:
            raise InputError(
                f"{table.source}: {unfit[0]!r} is text, a date, ignored or the label, "
                "so it cannot be in `products`"
            )
        products = [full_product(names, codes) for names in pairs]
    used = {name for product in products for name in product.names}
    return [factor for name, factor in factors.items() if name in used], products


def _shorten(notes: list[str]) -> list[str]:
    """In a wide table, leave out the later columns that are plain numbers."""
    kept = notes[:_MAX_COLUMN_NOTES] + [
        n for n in notes[_MAX_COLUMN_NOTES:] if "': number" not in n
    ]
    return kept + [f"{len(notes) - len(kept):,} more columns: numbers"] * (len(kept) < len(notes))
