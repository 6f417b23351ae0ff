"""Works out the one format in which a column's times are written."""

import os
import re
from contextlib import suppress
from datetime import date
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from atlas_spark.errors import InputError
from atlas_spark.reading.bad_rows import quoted
from atlas_spark.reading.cells import is_missing
from atlas_spark.reading.values import times
from atlas_spark.reading.values.labels import id_text
from atlas_spark.reading.values.times import EXCEL, Periods, TypedDates, WrittenDates

_PATTERNS = (
    *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d"),
    *("%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%b %d, %y", "%Y-%b-%d", "%d%b%Y", "%d%b%y"),
    *("%G-W%V", "W%V %G", "%Y-%m", "%G-%V", "%m/%Y", "%V/%G", "%b %Y", "%b-%y", "%Y-%b", "%YM%m"),
    *("%Y%m%d", "%d%m%Y", "%m%d%Y", EXCEL),
)
# 2020-03 is a month, unless other values such as 2020-37 show that the column counts weeks.
_YIELDS_TO = {"%G-%V": "%Y-%m", "%V/%G": "%m/%Y"}
# A bare number is a date only if it lands in these years; otherwise it counts periods.
# 202653 stays a number too: the calendar continues it as a year and a week, in the input's own spelling.
_LIKELY_YEARS = range(1980, 2070)
_PROBES = 40
_MOST_VALUES = 20_000


class AmbiguousError(InputError):
    """The sampled values can be read in two ways. A larger sample might decide between them."""


def time_format(cells: pa.Array, given: str | None, where: str) -> Periods | TypedDates | WrittenDates | None:
    """Choose the converter for a time column, or return None if its cells are not times.

    `given` is the user's date format, if any. `where` names the column in an error.
    """
    if pa.types.is_timestamp(cells.type):
        return TypedDates(_zone(cells))
    if pa.types.is_date(cells.type):
        return TypedDates()
    if cells.type == pa.int64() and (pc.quantile(cells)[0].as_py() or 0) > 10**17:
        return TypedDates()  # nanoseconds since 1970
    if given:
        return Periods() if given == "period" else WrittenDates(given)
    text = pc.unique(times.without_clock(id_text(pc.unique(cells))))
    text = text.filter(pc.invert(is_missing(text)))
    text = text[:: len(text) // _MOST_VALUES + 1]
    values = text.to_pylist()
    periods = len(text) - Periods()(text).values.null_count
    readings = _best_readings(values)
    dates = max((sum(day is not None for day in days) for days in readings.values()), default=0)
    # One mistyped 20101345 must not turn a column of dates into period numbers.
    if periods > 2 * dates or not values:
        return Periods()
    if not dates:
        return None
    return WrittenDates(_only_reading(readings, values, where))


def _zone(instants: pa.Array) -> str | None:
    """Return the time zone in which timestamps are cut to days.

    It is the column's own, unless its values are plainly dates that were stored as midnight in another.
    """
    own: str | None = instants.type.tz
    if own is None:
        return None
    instants = pc.unique(instants)
    # Spark stores a session's midnight as UTC, and a session's zone is by default the machine's.
    machine = os.environ.get("TZ") or str(Path("/etc/localtime").resolve()).rpartition("zoneinfo/")[2]
    for zone in (own, "UTC", machine):
        with suppress(pa.ArrowInvalid):  # a machine that does not name its zone
            clock = times.wall_clock(instants, zone)
            if pc.all(pc.equal(pc.floor_temporal(clock, unit="day"), clock)).as_py():
                return zone
    return own


def _best_readings(values: list[str]) -> dict[str, list[date | None]]:
    """The patterns that read the most values, each with the days that it gives."""
    probes = values[:: len(values) // _PROBES + 1]
    readings = {
        pattern: [_likely_day(value, pattern) for value in values]
        for pattern in _PATTERNS
        if any(_likely_day(value, pattern) for value in probes)
    }
    fewest = min((days.count(None) for days in readings.values()), default=0)
    return {pattern: days for pattern, days in readings.items() if days.count(None) == fewest}


def _likely_day(value: str, pattern: str) -> date | None:
    day = times.read_day(value, pattern)
    bare = pattern == EXCEL or value.isdigit()
    return None if day and bare and day.year not in _LIKELY_YEARS else day


def _only_reading(readings: dict[str, list[date | None]], values: list[str], where: str) -> str:
    spans = {pattern: _span(days) for pattern, days in readings.items()}
    # Taking the day of 26/10/12 for its year scatters a few years of sales over three decades.
    patterns = [pattern for pattern in readings if spans[pattern] <= min(spans.values()) + 2 * 366]
    for weeks, months in _YIELDS_TO.items():
        if weeks in patterns and months in patterns:
            patterns.remove(weeks)
    first = patterns[0]
    for other in patterns[1:]:
        for value, one, another in zip(values, readings[first], readings[other], strict=True):
            if one != another:
                found = f"could be {one} or {another}" if one and another else "is not written like the others"
                raise AmbiguousError(
                    f"{where}: {quoted(value)} {found}, and the column does not show which format is meant. "
                    f'Pass --date-format "{_as_written(first, value)}" or '
                    f'--date-format "{_as_written(other, value)}".'
                )
    return _as_written(first, next(value for value, day in zip(values, readings[first], strict=True) if day))


def _span(days: list[date | None]) -> int:
    known = [day for day in days if day]
    return (max(known) - min(known)).days


def _as_written(pattern: str, value: str) -> str:
    """Rewrite a date pattern with the file's own punctuation, so that the user recognises it."""
    mark = re.match(r"\d+([-/.])", value)
    return re.sub("[-/]", mark[1], pattern) if mark else pattern
