"""Reads the time column as days, or as period numbers."""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc

from atlas_spark.reading.cells import Converted, is_missing, is_whole, through_distinct
from atlas_spark.reading.values.labels import id_text

EXCEL = "excel"
_EXCEL_EPOCH = date(1899, 12, 30)
_CLOCK = (
    r"(?i)(?:t|,?\s+)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]m)?"
    r"\s*(?:z|utc|[a-z]{2,3}t)?(?:[-+]\d\d:?(?:\d\d)?)?$"
)
_PUNCTUATION = re.compile(r"[\s/.,_'年月日-]+")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]* ")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")
_PERIOD = r"(?i)^(?:(?:d|day|w|wk|week|kw|m|month|p|period|t)[ _.-]*)?(-?\d{1,15})(?:[.,]0+)?$"
_DIGITS = {"%Y": 4, "%G": 4, "%y": 2, "%m": 2, "%d": 2, "%V": 2, "%j": 3}


@dataclass(frozen=True)
class Periods:
    """Reads 7, 7.0, "7" or "week 7" as int64."""

    type = pa.int64()

    def problem(self, cell: str) -> str:
        return "is not a period number"

    def __call__(self, cells: pa.Array) -> Converted:
        if pa.types.is_integer(cells.type):
            return _never_null(cells.cast(pa.int64(), safe=False))
        if pa.types.is_floating(cells.type):
            cells = cells.cast(pa.float64())
            return _never_null(pc.if_else(is_whole(cells), cells, None).cast(pa.int64()))
        return through_distinct(cells, self._read)

    def _read(self, cells: pa.Array) -> Converted:
        text = pc.utf8_trim_whitespace(id_text(cells))
        text = pc.if_else(pc.match_substring_regex(text, _PERIOD), text, None)
        return _never_null(pc.replace_substring_regex(text, _PERIOD, r"\1").cast(pa.int64()))


@dataclass(frozen=True)
class TypedDates:
    """Reads dates or timestamps as days. `zone` is the time zone in which a timestamp's day is taken."""

    zone: str | None = None
    type = pa.date32()

    def problem(self, cell: str) -> str:
        return "is not a date"

    def __call__(self, cells: pa.Array) -> Converted:
        if pa.types.is_integer(cells.type):  # Spark hands Parquet's nanosecond timestamps over as integers
            cells = cells.cast(pa.timestamp("ns", "UTC"))
        if pa.types.is_timestamp(cells.type):
            cells = cells.view(pa.timestamp(cells.type.unit))
            if zone := None if self.zone == "UTC" else self.zone:
                return through_distinct(cells, lambda instants: _days(wall_clock(instants, zone)))
        return _days(cells)


@dataclass(frozen=True)
class WrittenDates:
    """Reads dates by one strptime pattern, or as Excel's serial days. A time of day is dropped as written."""

    pattern: str
    type = pa.date32()

    def problem(self, cell: str) -> str:
        return f"is not a date written as {self}"

    def __str__(self) -> str:
        if self.pattern == EXCEL:
            return "Excel serial days"
        words = {"%Y": "YYYY", "%G": "YYYY", "%y": "YY", "%m": "MM", "%b": "MMM", "%B": "MMMM"}
        words |= {"%d": "DD", "%V": "ww"}
        return re.sub("%.", lambda field: words.get(field[0], field[0]), self.pattern)

    def __call__(self, cells: pa.Array) -> Converted:
        return through_distinct(cells, self._read)

    def _read(self, cells: pa.Array) -> Converted:
        text = id_text(cells)
        has_clock = "%H" in self.pattern or "%I" in self.pattern
        return through_distinct(text if has_clock else without_clock(text), self._read_days)

    def _read_days(self, text: pa.Array) -> Converted:
        days = [read_day(value, self.pattern) if value else None for value in text.to_pylist()]
        return _never_null(pa.array(days, pa.date32()))


TimeConverter = Periods | TypedDates | WrittenDates


@dataclass(frozen=True)
class TimesOrBlanks:
    """Reads times as `times` does, except that a blank cell is null and not bad."""

    times: TimeConverter

    @property
    def type(self) -> pa.DataType:
        return self.times.type

    def problem(self, cell: str) -> str:
        return self.times.problem(cell)

    def __call__(self, cells: pa.Array) -> Converted:
        values, bad = self.times(cells)
        return Converted(values, None if bad is None else pc.and_not(bad, is_blank(cells)))


def is_blank(cells: pa.Array) -> pa.Array:
    """Return a mask of the cells that hold no time: nulls, and text that stands for a missing value."""
    return is_missing(cells) if pa.types.is_string(cells.type) else cells.is_null(nan_is_null=True)


def wall_clock(instants: pa.Array, zone: str) -> pa.Array:
    """Convert instants to the local time in a zone, as timestamps without a zone."""
    unit = instants.type.unit
    if re.fullmatch(r"[-+]\d\d:?\d\d", zone):  # PyArrow 14 knows zones only by name
        offset = pa.scalar(datetime.strptime(zone, "%z").utcoffset(), pa.duration(unit))
        return pc.add(instants.view(pa.timestamp(unit)), offset)
    return pc.local_timestamp(instants.view(pa.timestamp(unit, zone)))


def without_clock(text: pa.Array) -> pa.Array:
    """Strip a trailing time of day, and any time zone after it, from written dates."""
    return pc.replace_substring_regex(pc.utf8_trim_whitespace(text), _CLOCK, "")


@lru_cache(maxsize=2**15)  # every batch of a large table brings the same few dates
def read_day(text: str, pattern: str) -> date | None:
    """Parse a date by a pattern, whatever punctuation it has, or return None if it does not match.

    A week or a month gives its first day.
    """
    if len(text) > 60:
        return None
    try:
        if pattern == EXCEL:
            serial = re.fullmatch(r"(\d{5})(?:[.,]\d+)?", text)
            return _EXCEL_EPOCH + timedelta(int(serial[1])) if serial else None
        if "%H" in pattern or "%I" in pattern:
            return datetime.strptime(text.strip(), pattern).date()
        return _by_pattern(_plain(text.lower()), _plain(re.sub(r"^%[aA]", "", pattern)))
    except ValueError:
        return None


def _plain(text: str) -> str:
    text = _PUNCTUATION.sub(" ", text).strip()
    return _ORDINAL.sub("", _WEEKDAY.sub("", text)).replace("sept ", "sep ")


def _by_pattern(text: str, pattern: str) -> date | None:
    fields = re.findall("%.", pattern)
    # With nothing between the fields, strptime would take 2010111 for either of two days.
    only_digits = "".join(fields) == pattern and all(field in _DIGITS for field in fields)
    if only_digits and len(text) != sum(_DIGITS[field] for field in fields):
        return None
    if "%V" in pattern:
        return _monday(text, pattern)
    try:
        return datetime.strptime(text, pattern).date()
    except ValueError:
        return datetime.strptime(text, pattern.replace("%b", "%B")).date() if "%b" in pattern else None


def _monday(text: str, pattern: str) -> date | None:
    # strptime rolls week 53 of a 52-week year into the next year, where two weeks would merge.
    shape = re.escape(pattern.replace(" W", "W")).replace("%V", r"(?P<week>\d\d?)")
    shape = re.sub("%[GYy]", lambda field: rf"(?P<year>\d{{{_DIGITS[field[0]]}}})", shape)
    found = re.fullmatch(shape.replace("W", " ?(?:w|wk|week|kw|cw) ?"), text)
    if not found:
        return None
    year = int(found["year"]) + (2000 if "%y" in pattern else 0)
    return date.fromisocalendar(year, int(found["week"]), 1)


def _days(cells: pa.Array) -> Converted:
    return _never_null(cells.cast(pa.date32(), safe=False))


def _never_null(values: pa.Array) -> Converted:
    return Converted(values, pc.is_null(values) if values.null_count else None)
