"""What a report is made from, and how much of it a page has room for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from atlas_spark.forecasting.recent_history import RecentHistory
from atlas_spark.report.timelines import Timeline
from atlas_spark.training.fitted import FittedModel

_NUMBERS = 1_100_000  # at up to 11 bytes each, the page stays under 15 MB
_NUMBERS_FOR_WORDS = 20  # the room that a timeline's name and sums take
MOVERS = 8  # each way


@dataclass(frozen=True)
class RunRecord:
    """A row of `runs`. A run that has only just published has none yet, and is known by its id alone."""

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
    run: RunRecord
    fitted: FittedModel
    timelines: dict[str, list[Timeline]]  # by level, the largest first
    counts: dict[str, int]  # by level, of all that were forecast
    backtest: Scores | None


def within_room(recent_history: RecentHistory, fitted: FittedModel) -> RecentHistory:
    """Long histories and horizons leave room for fewer series. Each level then keeps its best sellers."""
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
