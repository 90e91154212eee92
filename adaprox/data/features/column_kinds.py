"""Guessing what a column of a table holds."""

import re
from collections.abc import Collection
from contextlib import suppress
from itertools import accumulate, chain
from typing import TypeAlias

import numpy as np

from adaprox.core.errors import InputError
from adaprox.data.cells import Column
from adaprox.data.data_keys import ColumnKind, DataConfig
from adaprox.data.features.dates import days_of
from adaprox.data.records import Table
from adaprox.data.spelling import (
    EMOJI,
    MISSING,
    NO_NUMBER,
    fold,
    is_amount,
    is_number,
    split_tokens,
    split_words,
)

Kinds: TypeAlias = dict[str, ColumnKind]

_PLAIN_IDENTIFIER = re.compile(r"(.*[ _])?id|index|unnamed 1")
_ID = r"id(?<!paid)(?<!acid)(?<!valid)(?<!grid)(?<!bid)(?<!humid)"
_IDENTIFIER = re.compile(
    rf".*({_ID}|key)|(.*[ _.])?(index|idx|no\.?)"
    r"|unnamed:? \d+|row([ _.]?(names?|num(ber)?))?|#|\.\.\.1"
)
_CODE = re.compile(
    rf".*{_ID}(?<!lipid)(?<!fluid)(?<!liquid)(?<!solid)(?<!covid)|.*code|(.*[ _.])?(key|zip|sku)"
)
_TEXT_NAME = re.compile(r"text|review|comment|message|title|subject|body|description|tweet|note")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{4}}([-/.]\d\d?){{2}}|(\d\d?[-/.]){{2}}\d{{4}}|(\d\d?/){{2}}\d\d"
    rf"|(\d\d?[ -]{_MONTH}|{_MONTH} \d\d?,?)[ -]\d{{4}})([ t]\d\d?:[-+\d:. apmz]+)?"
)


def kinds_of(table: Table, reserved: Collection[str | None], config: DataConfig) -> Kinds:
    """Of every column but the `reserved`: as the config says, or else as guessed."""
    chosen = {table.find(name): kind for name, kind in (config.columns or {}).items()}
    for name in chosen.keys() & reserved:
        raise InputError(
            f"{table.source}: {name!r} is the label or the weight, so it cannot be in `columns`"
        )
    return {
        name: chosen.get(name) or _guessed(column.readable(), config)
        for name, column in table.columns.items()
        if name not in reserved
    }


def _guessed(column: Column, config: DataConfig) -> ColumnKind:
    reason = reason_to_ignore(column, config.column_rules)
    if config.column_rules > 2 and (reason == "dates" or _holds_months(column)):
        with suppress(InputError):
            days_of(column, config.day_first)
            return "date"
    if reason:
        return "ignore"
    kind = guess_kind(column, config.column_rules)
    return "bins" if config.bins and kind == "number" else kind


def _holds_months(column: Column) -> bool:
    if column.plain_numbers is not None or not (present := _present(column, MISSING)):
        return False
    return all(re.fullmatch(r"(19|20)\d\d-\d\d", cell) for cell in present)


def reason_to_ignore(column: Column, rules: int = 1) -> str | None:
    """What the column holds, if that says nothing about rows still to come."""
    if _PLAIN_IDENTIFIER.fullmatch(column.name) and len(column.distinct[0]) == len(column):
        return "identifiers"
    if column.plain_numbers is not None:
        if np.isnan(column.plain_numbers).all():
            return "no values"
    elif not (present := _present(column, MISSING)):
        return "no values"
    elif all(_DATE.fullmatch(fold(cell)) for cell in present):
        return "dates"
    return "identifiers" if rules > 1 and _holds_keys(column, rules) else None


def _holds_keys(column: Column, rules: int) -> bool:
    is_named_so = bool(_IDENTIFIER.fullmatch(column.name))
    are_codes = rules > 2 and _holds_codes(column)
    if not (is_named_so or are_codes) and column.plain_numbers is not None:
        return False
    variety, kind = len(column.distinct[0]) / len(column), guess_kind(column, 2)
    if kind != "number":
        is_unique = variety == 1 or (rules > 2 and variety > 0.95)
        return is_unique and (is_named_so or (kind == "category" and len(column) > 20))
    is_whole = are_codes or (is_named_so and not np.any(column.numbers() % 1))
    return is_whole and variety > 0.9 / max(len(column.files), 1)  # each file may count from 1


def _holds_codes(column: Column) -> bool:
    """Whole numbers that are names: by the column's name, or by more digits than a float has."""
    numbers = column.plain_numbers
    is_long = numbers is not None and np.any(abs(numbers) >= 1e17)
    if not is_long and not _CODE.fullmatch(column.name):
        return False
    return all(re.fullmatch(r"-?\d+(\.0)?", cell) for cell in _present(column, MISSING))


def guess_kind(column: Column, rules: int = 1) -> ColumnKind:
    """Numbers with a few stray words count as numbers, so that the words get refused."""
    if rules > 2 and _holds_codes(column):
        return "category"
    if column.plain_numbers is not None:
        return "number"
    present, is_numeric = (
        (_present(column, MISSING), is_number)
        if rules == 1
        else (_present(column, NO_NUMBER), is_amount)
    )
    rows = sum(present.values())
    words = accumulate(count for cell, count in present.items() if not is_numeric(cell))
    if all(so_far <= max(1, rows / 10) and so_far < rows / 2 for so_far in chain([0], words)):
        # Among a few values, one like `3+` that recurs is a level, and no slip.
        strays = (
            [n for x, n in present.items() if not is_numeric(x)]
            if rules > 1 and len(present) <= 12
            else []
        )
        return "category" if min(strays, default=0) > 2 else "number"
    is_varied = len(present) > min(rows / 2, 1000)
    if rules > 1:
        return "text" if _is_text(column.name, list(present)[:500], is_varied) else "category"
    return "text" if is_varied and sum(map(_is_phrase, present)) > len(present) / 2 else "category"


def _present(column: Column, missing: frozenset[str]) -> dict[str, int]:
    """How many rows have each cell that is not missing."""
    if missing not in column.memo:
        counts = zip(column.distinct[0], column.counts.tolist(), strict=True)
        column.memo[missing] = {x: n for x, n in counts if len(x) > 30 or fold(x) not in missing}
    return column.memo[missing]


def _is_phrase(cell: str) -> bool:
    return (" " in cell or not cell.isascii()) and len(split_words(cell)) > 2


def _is_text(name: str, cells: list[str], is_varied: bool) -> bool:
    """However short its cells are."""
    phrases = [split_tokens(cell[:200]) for cell in cells if " " in cell or not cell.isascii()]
    with_emoji = sum(bool(re.search(f"[{EMOJI}]", cell)) for cell in cells if not cell.isascii())
    if sum(len(tokens) > 1 for tokens in phrases) + with_emoji < len(cells) / 3:
        return False
    shares_words = len(cells) > 20 and len(set().union(*phrases)) < 0.6 * sum(map(len, phrases))
    return is_varied or shares_words or with_emoji > 0 or bool(_TEXT_NAME.search(name))
