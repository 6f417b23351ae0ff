"""Evenly spaced periods, labelled as the input labels them."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from atlas_spark.arrays import IntArray
from atlas_spark.tags import stored

Freq = Literal["D", "W", "M"]
Labels = Literal["dates", "numbers", "year_weeks", "year_months"]

_PERIODS_A_SEASON = {"D": 7, "W": 52, "M": 12}
_NOUNS = {"D": "day", "W": "week", "M": "month"}


@stored("calendar")
class Calendar:
    """The evenly spaced periods of a panel, and their mapping to the input's dates or period numbers.

    Period `n` is at `first + n * step`, counted in days or in months since 1970, or in the input's numbers.
    """

    freq: Freq
    first: int
    step: int
    periods: int
    labelled: Labels = "dates"
    day_of_month: int = 1  # of a month's label; 31 is the last day of any month

    @property
    def season(self) -> int:
        """The number of periods in the main seasonal cycle: a week for daily data, and otherwise a year."""
        days_a_unit = 7 if self.freq == "W" else 1
        units = 1 if self.labelled == "numbers" else self.step // days_a_unit
        return max(1, round(_PERIODS_A_SEASON[self.freq] / units))

    @property
    def year(self) -> int:
        """The number of periods back to the same time last year; for daily data, to the same weekday."""
        return 364 if self.freq == "D" else self.season

    @property
    def noun(self) -> str:
        """The word for one period in messages: "day", "week", "month" or "period"."""
        plain = self.labelled != "numbers" and self.step == (7 if self.freq == "W" else 1)
        return _NOUNS[self.freq] if plain else "period"

    def until(self, periods: int) -> "Calendar":
        """Return the calendar with the same start and the given number of periods."""
        return replace(self, periods=periods)

    def dates(self, periods: IntArray) -> NDArray[np.datetime64] | None:
        """The day that labels each period, past or future. None if the input only numbers its periods."""
        if self.labelled == "numbers":
            return None
        ticks = self.first + np.asarray(periods, np.int64) * self.step
        if self.freq != "M":
            return ticks.astype("datetime64[D]")
        starts, next_starts = ((ticks + n).astype("datetime64[M]").astype("datetime64[D]") for n in (0, 1))
        days: NDArray[np.datetime64] = np.minimum(starts + (self.day_of_month - 1), next_starts - 1)
        return days

    def day_bounds(self, periods: IntArray) -> IntArray | None:
        """The first day, since 1970, that each past or future period covers. None if periods are plain numbers.

        Period `n` runs from its own bound up to, but not including, that of period `n + 1`.
        """
        days = self.dates(periods)
        if days is None:
            return None
        return (days.astype("datetime64[M]") if self.freq == "M" else days).astype("datetime64[D]").astype(np.int64)

    def labels(self, periods: IntArray) -> NDArray[Any]:
        """Return each period's label as the input writes it: a day, or a number such as 17, 202453 or 202412."""
        days = self.dates(periods)
        if days is None:
            return self.first + np.asarray(periods, np.int64) * self.step
        if self.labelled == "dates":
            return days
        index = pd.DatetimeIndex(days)
        year, part = (index.year, index.month) if self.freq == "M" else index.isocalendar().to_numpy().T[:2]
        return np.asarray(year, np.int64) * 100 + np.asarray(part, np.int64)

    def label(self, period: int) -> str:
        return str(self.labels(np.array([period]))[0])

    def locate(self, ticks: IntArray) -> IntArray:
        """The period, past or future, that holds each day since 1970 or each period number."""
        if self.freq == "M" and self.labelled != "numbers":
            ticks = ticks.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
        return (ticks - self.first) // self.step

    def offset_from(self, earlier: "Calendar") -> int | None:
        """How many periods after an earlier calendar this one starts. None if their periods differ."""
        offset, rest = divmod(self.first - earlier.first, self.step)
        alike = replace(earlier, first=self.first, periods=self.periods) == self
        return offset if alike and not rest else None
