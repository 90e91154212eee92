"""Dates as people write them, and the features of one: a trend, and its place in the calendar."""

import functools
import math
import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Literal, Self

import numpy as np
from scipy import sparse

from adaprox.core.schema import Schema
from adaprox.data.cells import Column
from adaprox.data.features.moments import Moments
from adaprox.data.features.one_column import Number, one_hot
from adaprox.data.spelling import MISSING, fold

_EPOCH, _WEEKDAY_OF_EPOCH = datetime(1970, 1, 1), 3
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{4}}([-/.]\d\d?){{2}}|(\d\d?[-/.]){{2}}\d{{4}}|(\d\d?/){{2}}\d\d"
    rf"|(\d\d?[ -]{_MONTH}|{_MONTH} \d\d?,?)[ -]\d{{4}})([ t]\d\d?:[-+\d:. apmz]+)?"
    r"|(19|20)\d\d-\d\d"
)
_DAY_AND_TIME = re.compile(r"(.{6,30}?)(?:[ t](\d\d?):(\d\d)[\d:.]* ?([ap]m)?[-+\d: z]*)?")
_TWO_NUMBERS = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.]")
_CLEAR_FORMS = "%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %m"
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
        trend = Number.of(column.name, Moments().add(known), len(column))
        has_hours = bool(np.ptp(_hours(known)))
        return cls(name=column.name, trend=trend, day_first=day_first, has_hours=has_hours)

    def numbers(self, column: Column) -> np.ndarray:
        if self.day_first is None and has_day_first(column) is False:
            _require_months_first(column)
        return days_of(column, self.day_first)

    def rescaled(self, known: Moments, rows: int) -> Self:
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


def has_day_first(column: Column) -> bool | None:
    """Whether some date starts with a number past 12, or is written with points, as in Europe.

    None if no date starts with two small numbers.
    """
    starts = list(filter(None, map(_TWO_NUMBERS.match, column.distinct[0])))
    return any(int(x[1]) > 12 or x[2] == "." for x in starts) if starts else None


def _require_months_first(column: Column) -> None:
    cells, codes = column.distinct
    starts = list(map(_TWO_NUMBERS.match, cells))
    if not any(int(x[3]) > 12 for x in starts if x):
        column.refuse(
            np.array([x is not None and int(x[1]) != int(x[3]) for x in starts])[codes],
            "could start with its day or its month; write dates as 2020-01-31",
        )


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
    parts = _DAY_AND_TIME.fullmatch(fold(cell))
    if not parts or not (day := _day(parts[1], day_first)):
        return None
    hour, minute = int(parts[2] or 0), int(parts[3] or 0)
    hour = hour % 12 + 12 * (parts[4] == "pm") if parts[4] else hour
    return day.replace(hour=hour, minute=minute) if hour < 24 and minute < 60 else None


@functools.lru_cache(2**14)
def _day(text: str, day_first: bool) -> datetime | None:
    words = re.sub(r"([a-z]{3})[a-z]*", r"\1", re.sub("[-/., ]+", " ", text))
    start = "%d %m" if day_first else "%m %d"
    for form in (f"{start} %Y", f"{start} %y", *_CLEAR_FORMS):
        with suppress(ValueError):
            return datetime.strptime(words, form)
    return None


def _hours(days: np.ndarray) -> np.ndarray:
    return np.round(days * 86_400).astype(int) // 3600 % 24
