"""Finds rows so far from the rest, in time or in size, that they can only be mistakes."""

from dataclasses import dataclass, replace

import numpy as np

from atlas_spark.arrays import IntArray
from atlas_spark.packing.slabs import RowFilter, ticks
from atlas_spark.packing.survey import Survey

_FEW_TIMES, _FEW_ROWS = 3, 0.1  # outliers have at most this many dates, and this share of the rows
_LATE_GAP = 26  # in usual time steps. A late outlier moves the origin; an early one only adds empty periods.
_EARLY_GAP = 260
_SIZE_GAP, _ABOVE_MEDIAN = 13, 20  # powers of two: about 8,000 times the next value, a million times the median
_EXPONENT_OF_ONE = 1023
_LARGEST_EXPONENT = _EXPONENT_OF_ONE + 60  # squares must fit float32


@dataclass(frozen=True)
class Outliers:
    """A description of some outlying rows, and the filter that leaves them out."""

    problem: str  # a sentence that names a row
    without: RowFilter


def find_outliers(survey: Survey, row_filter: RowFilter, times: IntArray) -> Outliers | None:
    """Return the first kind of outlier found, in time or else in sales, or None if there is none.

    `times` are the survey's distinct times on an even scale.
    """
    return _outlying_times(survey, row_filter, times) or _outlying_sales(survey, row_filter)


def _outlying_times(survey: Survey, row_filter: RowFilter, times: IntArray) -> Outliers | None:
    order = np.argsort(times)
    gaps, rows, labels = np.diff(times[order]), survey.times.rows[order], ticks(survey.times.values)[order]
    if len(gaps) < 2:
        return None
    step, span = np.sort(gaps)[(len(gaps) - 1) // 2], gaps.sum()
    for count in range(1, min(_FEW_TIMES, len(gaps) - 1) + 1):
        few = max(count, _FEW_ROWS * rows.sum())
        late, early = gaps[-count], gaps[count - 1]
        if late > max(_LATE_GAP * step, 60 * (step == 1)) and rows[-count:].sum() <= few:
            problem = _far("after", rows[-count:].sum(), survey, "latest")
            return Outliers(problem, replace(row_filter, last=int(labels[-count - 1])))
        if early > max(_EARLY_GAP * step, span - early) and rows[:count].sum() <= few:
            problem = _far("before", rows[:count].sum(), survey, "earliest")
            return Outliers(problem, replace(row_filter, first=int(labels[count])))
    return None


def _far(side: str, count: int, survey: Survey, extreme: str) -> str:
    rows = "One row is" if count == 1 else f"{count:,} rows are"
    return f"{rows} dated long {side} all the others ({survey.extremes[extreme][1]})."


def _outlying_sales(survey: Survey, row_filter: RowFilter) -> Outliers | None:
    exponents = np.flatnonzero(survey.magnitudes[1:]) + 1
    if not len(exponents):
        return None
    below = np.cumsum(survey.magnitudes[exponents])
    median = exponents[np.searchsorted(below, below[-1] / 2)]
    above = below[-1] - np.concatenate([[0], below[:-1]])
    apart = np.diff(exponents, prepend=exponents[0]) >= _SIZE_GAP
    wild = apart & (exponents >= median + _ABOVE_MEDIAN) & (above <= max(1, 0.01 * below[-1]))
    wild |= exponents > _LARGEST_EXPONENT
    if not wild.any():
        return None
    count = above[wild.argmax()]
    rows = "One row has" if count == 1 else f"{count:,} rows have"
    problem = f"{rows} sales far beyond all the others ({survey.extremes['largest'][1]})."
    return Outliers(problem, replace(row_filter, ceiling=2.0 ** int(exponents[wild.argmax()] - _EXPONENT_OF_ONE)))
