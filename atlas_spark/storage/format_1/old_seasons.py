"""The products' seasonal indices, which format 1 worked out at each forecast and later formats store.

This is that release's calculation with its constants, kept apart on purpose. It must not follow changes to the seasons
and holidays of `ensemble/`, or old models would forecast new pairs differently.
"""

import re
from collections import defaultdict
from typing import Any

import numpy as np
from dateutil.easter import easter

from atlas_spark.arrays import FloatArray, IntArray

_Holiday = tuple[IntArray, int, int]  # its days since 1970, and the days before and after that move with it


def pace(timeline: Any) -> float:
    return 3.0 if timeline.calendar.freq == "D" else max(0.5, max(timeline.calendar.year, 2) / 52)


def halved(times: Any) -> FloatArray:
    weights: FloatArray = np.maximum(0.5**times, 1e-9).astype(np.float32)
    return weights


def product_indices(seasons: Any) -> FloatArray:
    """The (products, periods + horizon) indices of a format-1 `Seasons`."""
    timeline, period = seasons.timeline, np.arange(seasons.sales.shape[1])
    alignment = _alignment(timeline, len(period))
    blur = halved(np.abs(period[:, None] - period) / (1.5 * pace(timeline)))
    blur = blur / blur.sum(axis=0)
    itself = np.pad(blur * np.maximum(1 - alignment[:, period].sum(axis=0), 0), [(0, 0), (0, timeline.horizon)])
    group, ceilings = seasons.group_views[seasons.groups], seasons.ceilings[:, None]
    prior = 0.02 * seasons.norms.mean(axis=1, keepdims=True) + np.float32(1e-12)
    sharp, blurred = (
        np.clip((seasons.sales @ weights + prior * group) / (seasons.norms @ weights + prior), 0.02, 50.0)
        for weights in (alignment + itself, blur @ alignment + itself)
    )
    *weights, of_peaks = seasons.weights.T[:, :, None]
    index = 1 + of_peaks * np.maximum(sharp - ceilings, 0)
    for weight, estimate in zip(weights, (group, sharp, blurred, sharp, sharp, sharp), strict=True):
        index += weight * (np.minimum(estimate, ceilings) - 1)
    bounded: FloatArray = np.clip(index, 0.05, 50.0).astype(np.float32)
    return bounded


def _alignment(timeline: Any, periods: int) -> FloatArray:
    calendar, length = timeline.calendar, periods + timeline.horizon
    labels = calendar.dates(calendar.periods + np.arange(-periods, timeline.horizon + 1))
    weights = np.zeros((periods, length), np.float32)
    discounts = {years: 0.7 ** (abs(years) - 1) for years in (-4, -3, -2, -1, 1, 2, 3, 4)}
    if labels is None or calendar.freq == "M":
        for years, weight in discounts.items():
            weights += weight * np.eye(periods, length, -years * max(calendar.year, 2), np.float32)
        return weights
    bounds = _numbered(labels)
    days, owners = np.arange(bounds[0], bounds[-1]), np.repeat(np.arange(length), np.diff(bounds))
    holidays = _holidays(days, timeline.country) if timeline.follows_holidays else []
    for years, weight in discounts.items():
        places = _aligned_days(days, 7 * round(365.25 * years / 7), holidays) - days[0]
        known = (places >= 0) & (places < periods * calendar.step)
        np.add.at(weights, (owners[places[known]], owners[known]), weight / calendar.step)
    return weights


def _aligned_days(days: IntArray, shift: int, holidays: list[_Holiday]) -> IntArray:
    aligned = days + shift
    for dates, before, after in holidays:
        for day in dates:
            other = dates[np.abs(dates - day - shift).argmin()]
            move, near = int(other - day - shift), (days >= day - before) & (days <= day + after)
            if 3 < abs(move) <= 60:
                displaced = ~near & (aligned >= other - before) & (aligned <= other + after)
                aligned[displaced] -= np.sign(move) * 7 * -(-max(abs(move), before + after + 1) // 7)
            if abs(move) <= 60:
                aligned[near] = days[near] + other - day
    return aligned


def _holidays(days: IntArray, country: str | None) -> list[_Holiday]:
    years = range(max(int(days[0] / 365.25) + 1969, 1), min(int(days[-1] / 365.25) + 1971, 9999) + 1)
    easters = _numbered([easter(year) for year in years]), 13, 6
    christmases = _numbered([f"{year:04d}-12-25" for year in years]), 17, 9
    if country is None:
        return [easters, christmases]
    import holidays

    public, named = holidays.country_holidays(country, years=years, observed=False, language="en_US"), defaultdict(list)
    for date in sorted(public):
        for name in public.get_list(date):
            named[re.sub(r"\s*\(.*\)|\*.*", "", name)].append(date)
    found: list[_Holiday] = []
    for dates in map(_numbered, named.values()):
        firsts = dates[np.diff(dates, prepend=dates[0] - 99) > 60]
        moves = np.any(np.abs((np.diff(firsts) + 180) % 365.25 - 180) > 8)
        found.append((firsts, 13, 6) if moves else (firsts, 3, 3))
    if any(np.isin(christmases[0], dates).any() for dates, _, _ in found):
        has_easter = any(re.search("Easter|Good Friday", name) for name in named)
        found += [christmases] if has_easter else [easters, christmases]
    return sorted(found, key=lambda holiday: holiday[1])


def _numbered(dates: object) -> IntArray:
    return np.array(dates, "datetime64[D]").astype(np.int64)
