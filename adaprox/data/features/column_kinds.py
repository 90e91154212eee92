"""Guessing what a column of a table holds."""

import re
from collections.abc import Collection
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from adaprox.core.errors import InputError
from adaprox.data.cells import Column
from adaprox.data.data_keys import ColumnKind, DataConfig
from adaprox.data.features.dates import days_of, is_date
from adaprox.data.records import Table
from adaprox.data.spelling import EMOJI, MISSING, NO_NUMBER, fold, is_amount, split_tokens

Kinds: TypeAlias = dict[str, ColumnKind]

_ID = r"id(?<!paid)(?<!acid)(?<!valid)(?<!grid)(?<!bid)(?<!humid)"
_IDENTIFIER = re.compile(
    rf".*({_ID}|key)|(.*[ _.])?(index|idx|no\.?)"
    r"|unnamed:? \d+|row([ _.]?(names?|num(ber)?))?|#|\.\.\.1"
)
_CODE = re.compile(
    rf".*{_ID}(?<!lipid)(?<!fluid)(?<!liquid)(?<!solid)(?<!covid)|.*code|(.*[ _.])?(key|zip|sku)"
)
_TEXT_NAME = re.compile(r"text|review|comment|message|title|subject|body|description|tweet|note")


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
    reason = reason_to_ignore(column)
    if reason == "dates":
        with suppress(InputError):
            days_of(column, config.day_first)
            return "date"
    if reason:
        return "ignore"
    if _holds_codes(column):
        return "category"
    if holds_numbers(column):
        return "bins" if config.bins else "number"
    return "text" if _holds_text(column) else "category"


def reason_to_ignore(column: Column) -> str | None:
    """What the column holds, if that is no number, category or text to learn from."""
    if column.is_empty:
        return "no values"
    if column.plain_numbers is None and all(map(is_date, _present(column, MISSING))):
        return "dates"
    return "identifiers" if _holds_keys(column) else None


def _holds_keys(column: Column) -> bool:
    is_named_so, are_codes = bool(_IDENTIFIER.fullmatch(column.name)), _holds_codes(column)
    if not (is_named_so or are_codes) and column.plain_numbers is not None:
        return False
    variety = len(column.distinct[0]) / len(column)
    if not holds_numbers(column):
        return variety > 0.95 and (is_named_so or (len(column) > 20 and not _holds_text(column)))
    is_whole = are_codes or (is_named_so and not np.any(column.numbers() % 1))
    return is_whole and variety > 0.9 / max(len(column.files), 1)  # each file may count from 1


def _holds_codes(column: Column) -> bool:
    """Whole numbers that are names: by the column's name, or by more digits than a float has."""
    numbers = column.plain_numbers
    is_long = numbers is not None and np.any(abs(numbers) >= 1e17)
    if not is_long and not _CODE.fullmatch(column.name):
        return False
    return all(re.fullmatch(r"-?\d+(\.0)?", cell) for cell in _present(column, MISSING))


def holds_numbers(column: Column) -> bool:
    """Numbers with a few stray words count as numbers, so that the words get refused."""
    if column.plain_numbers is not None:
        return True
    present = _present(column, NO_NUMBER)
    rows, strays, words = sum(present.values()), list[int](), 0
    for count in (count for cell, count in present.items() if not is_amount(cell)):
        strays.append(count)
        if (words := words + count) > max(1, rows / 10):
            return False
    # Among a few values, one like `3+` that recurs is a level, and no slip.
    return words < rows / 2 and not (len(present) <= 12 and min(strays, default=0) > 2)


def _present(column: Column, missing: frozenset[str]) -> dict[str, int]:
    """How many rows have each cell that is not missing."""
    if missing not in column.memo:
        counts = zip(column.distinct[0], column.counts.tolist(), strict=True)
        column.memo[missing] = {x: n for x, n in counts if len(x) > 30 or fold(x) not in missing}
    return column.memo[missing]


def _holds_text(column: Column) -> bool:
    """However short its cells are."""
    present = _present(column, NO_NUMBER)
    cells, is_varied = list(present)[:500], len(present) > min(sum(present.values()) / 2, 1000)
    phrases = [split_tokens(cell[:200]) for cell in cells if " " in cell or not cell.isascii()]
    with_emoji = sum(bool(re.search(f"[{EMOJI}]", cell)) for cell in cells if not cell.isascii())
    if not cells or sum(len(tokens) > 1 for tokens in phrases) + with_emoji < len(cells) / 3:
        return False
    shares_words = len(cells) > 20 and len(set().union(*phrases)) < 0.6 * sum(map(len, phrases))
    has_sentences = len(cells) > 100 and sum(map(len, phrases)) > 6 * len(cells)
    is_named_so = bool(_TEXT_NAME.search(column.name))
    return is_varied or shares_words or has_sentences or with_emoji > 0 or is_named_so
