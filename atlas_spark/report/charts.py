"""The JSON data of the charts that assets/charts.js draws."""

import math
from typing import Any

import numpy as np

from atlas_spark.arrays import FloatArray
from atlas_spark.report.timelines import NOUNS, Timeline
from atlas_spark.report.words import amount, change, percent, period_labels
from atlas_spark.training.fitted import FittedModel

Json = dict[str, Any]

_DIGITS = 5  # significant digits kept of a series' largest value


def time_axis(fitted: FittedModel, timeline: Timeline) -> Json:
    """Return what all timeline charts of a forecast share: period labels, periods in a year and interval levels."""
    calendar = fitted.axes.calendar
    first, stop = calendar.periods - len(timeline.history), calendar.periods + len(timeline.forecast)
    return {"labels": period_labels(calendar, first, stop), "year": calendar.year, "levels": fitted.levels}


def timeline_chart(timeline: Timeline, year: int) -> Json:
    """Return one timeline's chart data and headline figures; `year` is the number of periods in a year."""
    changes = (change(timeline.expected, before) for before in (timeline.recent, timeline.last_year(year)))
    whole = timeline.forecast.sum()
    return {
        "kind": NOUNS[timeline.level],
        "name": timeline.name,
        "history": rounded(timeline.history),
        "forecast": rounded(timeline.forecast),
        "ends": [[rounded(end) for end in side] for side in timeline.ends],
        "figures": [amount(timeline.expected), *(None if c is None else percent(c, True) for c in changes)],
        "chance": round(timeline.expected / whole, 2) if whole > 0 else 1,
    }


def line(name: str, style: str, values: FloatArray) -> Json:
    return {"name": name, "style": style, "values": rounded(values)}


def rounded(values: FloatArray) -> list[float | int | None]:
    """Round values to a few digits, to keep the page small, with None for NaN and infinity, which JSON lacks."""
    values = np.asarray(values, np.float64)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    decimals = max(_DIGITS - 1 - math.floor(math.log10(largest)), 0) if largest else 0
    return [
        None if not math.isfinite(value) else int(value) if value.is_integer() else value
        for value in np.round(values, decimals).tolist()
    ]
