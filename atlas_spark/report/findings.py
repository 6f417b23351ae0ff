"""The data that a report is rendered from, and the limit on how many series fit in the page."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from atlas_spark.forecasting.recent_history import RecentHistory
from atlas_spark.report.timelines import Timeline
from atlas_spark.training.fitted import FittedModel

_NUMBERS = 1_100_000  # at up to 11 bytes each, the page stays under 15 MB
_NUMBERS_FOR_WORDS = 20  # the room that a timeline's name and sums take
MOVERS = 8  # how many of the largest rises are shown, and as many falls


@dataclass(frozen=True)
class RunRecord:
    """What the report uses of a run's row in the `runs` table.

    A run that has only just published has no row yet, and is known by its id alone.
    """

    id: str
    settings: dict[str, Any]
    understood: dict[str, str]
    warnings: list[str]


@dataclass(frozen=True)
class Scores:
    run: RunRecord
    metrics: pd.DataFrame


@dataclass(frozen=True)
class Findings:
    """All the data of one report: a forecast's run, model and timelines, and the latest backtest."""

    run: RunRecord
    fitted: FittedModel
    timelines: dict[str, list[Timeline]]  # by level, the largest first
    counts: dict[str, int]  # by level, of all that were forecast
    backtest: Scores | None


def within_room(recent_history: RecentHistory, fitted: FittedModel) -> RecentHistory:
    """Trim the recent history to as many series as fit in the page.

    Long histories and horizons leave room for fewer series. Each level then keeps its best sellers, and the pairs also
    keep their largest rises and falls.
    """
    each = recent_history.sales["chain"].shape[1] + fitted.horizon * (1 + 2 * len(fitted.levels)) + _NUMBERS_FOR_WORDS
    counts = np.array([len(members) for members in recent_history.members.values()])
    caps = np.arange(1, counts.max() + 1)
    most = caps[np.minimum(counts[:, None], caps).sum(axis=0) * each <= _NUMBERS].max(initial=1)
    kept = {
        level: np.sort(np.argsort(-np.nansum(sales, axis=1), kind="stable")[:most])
        for level, sales in recent_history.sales.items()
    }
    by_change = np.argsort(recent_history.notable.expected - recent_history.notable.recent, kind="stable")
    kept["pair"] = np.unique(np.concatenate([kept["pair"], by_change[:MOVERS], by_change[-MOVERS:]]))
    return replace(
        recent_history,
        members={level: recent_history.members[level][rows] for level, rows in kept.items()},
        sales={level: recent_history.sales[level][rows] for level, rows in kept.items()},
    )
