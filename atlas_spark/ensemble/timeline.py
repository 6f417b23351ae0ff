"""Everything that depends on time alone, as matrices that all series share."""

from functools import cached_property, lru_cache

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray
from atlas_spark.ensemble.holidays import holidays_around, like_days
from atlas_spark.panel.calendar import Calendar
from atlas_spark.tags import stored

HALF_LIVES = (0.7, 2.0, 5.0, 13.0, 52.0)  # of a series' levels, in weeks or their like
_YEARS_KEPT = {"D": 3.1, "W": 5.1, "M": 10.1}
_OTHER_YEARS = (-4, -3, -2, -1, 1, 2, 3, 4)
_YEAR_DISCOUNT = 0.7


@stored("timeline")
class Timeline:
    """The periods that the model looks at, from `start` to the origin, and then those that it forecasts."""

    calendar: Calendar
    horizon: int
    country: str | None = None
    follows_holidays: bool = True

    @property
    def year(self) -> int:
        return max(self.calendar.year, 2)

    @property
    def start(self) -> int:
        return max(0, self.calendar.periods - max(int(_YEARS_KEPT[self.calendar.freq] * self.year), 60))

    @property
    def periods(self) -> int:
        return self.calendar.periods - self.start

    @property
    def pace(self) -> float:
        """Periods that tell as much of a series' level as a week of weekly sales does."""
        return 3.0 if self.calendar.freq == "D" else max(0.5, self.year / 52)

    @property
    def reaches_a_year(self) -> bool:
        return self.periods + self.horizon > self.year

    def decay(self, half_life: float) -> FloatArray:
        """(periods,) weights that are one at the origin. The half-life is in periods."""
        return _halved(np.arange(self.periods)[::-1] / half_life)

    @cached_property
    def decays(self) -> FloatArray:
        """(periods, HALF_LIVES)"""
        return np.column_stack([self.decay(half_life * self.pace) for half_life in HALF_LIVES])

    def nearby(self, weeks: float) -> FloatArray:
        """(periods, periods) weights that halve at this distance on either side."""
        return _nearby(self.periods, weeks * self.pace)

    @cached_property
    def surrounding_year(self) -> FloatArray:
        """(periods, periods): a column marks the whole year of history that is best centred on its period."""
        period = np.arange(self.periods)
        first = np.clip(period - self.year // 2, 0, max(self.periods - self.year, 0))
        return ((period[:, None] >= first) & (period[:, None] < first + self.year)).astype(np.float32)

    @cached_property
    def likes(self) -> FloatArray:
        """(periods, periods + horizon): a column weighs the periods of other years that are like its own."""
        length = self.periods + self.horizon
        likes = np.zeros((self.periods, length), np.float32)
        days, owners = self.days() or (None, None)
        for years in _OTHER_YEARS:
            weight = _YEAR_DISCOUNT ** (abs(years) - 1)
            if days is None or owners is None or self.calendar.freq == "M":
                likes += weight * np.eye(self.periods, length, -years * self.year, np.float32)
                continue
            holidays = holidays_around(days, self.country) if self.follows_holidays else ()
            places = like_days(days, years, holidays) - days[0]
            known = (places >= 0) & (places < self.periods * self.calendar.step)
            np.add.at(likes, (owners[places[known]], owners[known]), weight / self.calendar.step)
        return likes

    @cached_property
    def has_likes(self) -> BoolArray:
        """(periods + horizon,)"""
        found: BoolArray = self.likes.sum(axis=0) > 0.4
        return found

    def days(self) -> tuple[IntArray, IntArray] | None:
        """Every day since 1970 that the timeline covers, and the place of its period. None without dates."""
        labels = self.calendar.dates(np.arange(self.start, self.calendar.periods + self.horizon + 1))
        if labels is None:
            return None
        starts = (labels.astype("datetime64[M]") if self.calendar.freq == "M" else labels).astype("datetime64[D]")
        bounds = starts.astype(np.int64)
        return np.arange(bounds[0], bounds[-1]), np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))


@lru_cache(maxsize=8)
def _nearby(periods: int, half_life: float) -> FloatArray:
    period = np.arange(periods)
    weights: FloatArray = _halved(period / half_life)[np.abs(period[:, None] - period)]
    return weights


def _halved(times: FloatArray) -> FloatArray:
    """The floor keeps products clear of subnormal numbers, which are many times slower."""
    weights: FloatArray = np.maximum(0.5**times, 1e-9).astype(np.float32)
    return weights
