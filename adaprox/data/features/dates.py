"""Dates as people write them, and the features of one: a trend, and its place in the calendar."""

import functools
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Literal, Self

import numpy as np
from dateutil import parser
from scipy import sparse

from adaprox.core.schema import Schema
from adaprox.data.cells import Column
from adaprox.data.features.moments import ColumnMoments
from adaprox.data.features.one_column import Number, one_hot
from adaprox.data.spelling import MISSING, fold

_EPOCH, _WEEKDAY_OF_EPOCH = datetime(1970, 1, 1), 3
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{4}}([-/.]\d\d?){{2}}|(\d\d?[-/.]){{2}}\d{{4}}|(\d\d?/){{2}}\d\d"
    rf"|(\d\d?[ -]{_MONTH}|{_MONTH} \d\d?,?)[ -]\d{{4}})([ t]\d\d?:[-+\d:. apmz]+)?"
    r"|(19|20)\d\d-\d\d"
)
_DAY_AND_TIME = re.compile(r"(.{6,30}?)(?:[ t](\d\d?:\d\d)[\d:.]* ?([ap]m)?[-+\d: z]*)?")
_TWO_NUMBERS = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.]")
_EITHER_ORDER = "could start with its day or its month"
_CALENDAR = (
    *(f"{day}day" for day in ("Mon", "Tues", "Wednes", "Thurs", "Fri", "Satur", "Sun")),
    *(f"month {month}" for month in range(1, 13)),
    *(f"hour {hour}" for hour in range(24)),
)


class Date(Schema):
    """The standardised time, then 0/1 for the weekday, the month and, if it varies, the hour."""

    kind: Literal["date"] = "date"
    name: str
    trend: Number
    day_first: bool | None  # None if training had no date like 1/2/2020
    has_hours: bool

    @classmethod
    def fit(cls, column: Column, day_first: bool | None) -> Self:
        day_first = has_day_first(column) if day_first is None else day_first
        days = days_of(column, day_first)
        if not len(known := days[~np.isnan(days)]):
            raise column.error(0, "is not a date, nor is any other cell of the column")
        trend = Number.of(column.name, ColumnMoments().add(known), len(column))
        has_hours = bool(np.ptp(_hours(known)))
        return cls(name=column.name, trend=trend, day_first=day_first, has_hours=has_hours)

    def numbers(self, column: Column) -> np.ndarray:
        if self.day_first is None:
            column.refuse(_is_ambiguous(column), f"{_EITHER_ORDER}; write dates as 2020-01-31")
        return days_of(column, self.day_first)

    def rescaled(self, known: ColumnMoments, rows: int) -> Self:
        return self.model_copy(update={"trend": self.trend.rescaled(known, rows)})

    @property
    def width(self) -> int:
        return self.trend.width + 7 + 12 + 24 * self.has_hours

    def describe(self) -> str:
        parts = "a trend, weekday, month" + ", hour" * self.has_hours
        order = f"; 1/2 is {'1 February' if self.day_first else 'January 2'}"
        return f"date ({parts})" + order * (self.day_first is not None)

    def transform(self, column: Column) -> sparse.csr_array:
        days = self.numbers(column)
        whole = np.floor(np.nan_to_num(days)).astype(int)
        months = whole.astype("datetime64[D]").astype("datetime64[M]").astype(int)
        cycles = [(whole + _WEEKDAY_OF_EPOCH, 7), (months, 12)]
        cycles += [(_hours(np.nan_to_num(days)), 24)] * self.has_hours
        places = (one_hot(np.where(np.isnan(days), -1, x % size), size) for x, size in cycles)
        return sparse.hstack([self.trend.standardised(days, column), *places], format="csr")

    def feature_name(self, position: int) -> str:
        if position < self.trend.width:
            return self.trend.feature_name(position)
        return f"{self.name}: {_CALENDAR[position - self.trend.width]}"


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(fold(cell)))


def settled_order(columns: Iterable[Column]) -> bool | None:
    """Whether the day comes first, if the columns show it and agree.

    A number past 12 is a day, and points are written in Europe, where the day comes first.
    """
    orders = set()
    for column in columns:
        starts = list(filter(None, map(_TWO_NUMBERS.match, column.distinct[0])))
        if any(int(x[1]) > 12 or x[2] == "." for x in starts):
            orders.add(True)
        elif any(int(x[3]) > 12 for x in starts):
            orders.add(False)
    return orders.pop() if len(orders) == 1 else None


def _is_ambiguous(column: Column) -> np.ndarray:
    """Whether each cell starts with two different numbers, whose order the column does not show."""
    cells, codes = column.distinct
    starts = map(_TWO_NUMBERS.match, cells)
    differ = np.array([x is not None and int(x[1]) != int(x[3]) for x in starts])[codes]
    return differ & (settled_order([column]) is None)


def guess_warning(column: Column) -> str | None:
    if not (is_ambiguous := _is_ambiguous(column)).any():
        return None
    part, other = ("day", "false") if has_day_first(column) else ("month", "true")
    doubt = column.error(int(is_ambiguous.argmax()), _EITHER_ORDER)
    return f"Warning: {doubt}. It is taken to be the {part}; if not, add data.day_first={other}"


def has_day_first(column: Column) -> bool | None:
    """As settled, or else in the order that spaces the days more evenly: 1/2, 1/3 ... are months.

    None if no date starts with two numbers.
    """
    if not any(map(_TWO_NUMBERS.match, column.distinct[0])):
        return None
    if (settled := settled_order([column])) is not None:
        return settled

    def unevenness(day_first: bool) -> float:
        days = days_of(column, day_first)
        gaps = np.diff(np.unique(np.floor(days[~np.isnan(days)])))
        return gaps.std() / gaps.mean() if len(gaps) else 0

    return bool(unevenness(True) < unevenness(False))


def days_of(column: Column, day_first: bool | None) -> np.ndarray:
    """Since 1970 by the local clock, with NaN for the missing. Any other cell is refused."""
    if ("days", day_first) not in column.memo:
        is_day_first = bool(has_day_first(column)) if day_first is None else day_first
        (cells, codes), days = column.distinct, list[float]()
        for cell in cells:
            if moment := _moment(cell, is_day_first):
                days.append((moment - _EPOCH) / timedelta(days=1))
            elif fold(cell) in MISSING:
                days.append(math.nan)
            else:
                order = f" with `day_first: {str(is_day_first).lower()}`"
                cause = "is not a date" + order * bool(_TWO_NUMBERS.match(cell))
                raise column.error(int(np.argmax(codes == len(days))), cause)
        column.memo["days", day_first] = np.array(days)[codes]
    return column.memo["days", day_first]


def _moment(cell: str, day_first: bool) -> datetime | None:
    with suppress(ValueError):
        return datetime.fromisoformat(cell).replace(tzinfo=None)
    parts, start = _DAY_AND_TIME.fullmatch(fold(cell)), _TWO_NUMBERS.match(cell)
    # dateutil would swap a day and a month that are in the other order.
    if not parts or (start and int(start[3 if day_first else 1]) > 12):
        return None
    with suppress(ValueError, OverflowError):
        day = _parsed(parts[1], day_first and bool(start))
        time = _parsed(f"{parts[2] or '0:00'} {parts[3] or ''}", False)
        return day + (time - datetime.min) if day.year > 1 else None
    return None


class _FixedCentury(parser.parserinfo):
    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """As POSIX reads two digits. dateutil's own reading moves with today's date."""
        return year if year > 99 or century_specified else 1969 + (year - 69) % 100


@functools.lru_cache(2**15)  # days and times recur, though not their pairs
def _parsed(text: str, day_first: bool) -> datetime:
    return parser.parse(text, _FixedCentury(day_first), default=datetime.min, ignoretz=True)


def _hours(days: np.ndarray) -> np.ndarray:
    return np.round(days * 86_400).astype(int) // 3600 % 24
