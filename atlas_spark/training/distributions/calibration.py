"""All the predictive distributions of one model, and their calibration."""

import numpy as np

from atlas_spark.panel import TOTAL_LEVELS, Axes, Grouping, all_groupings
from atlas_spark.tags import stored
from atlas_spark.training.distributions.holdouts import HoldoutSales
from atlas_spark.training.distributions.of_cells import CellCalibration, calibrate_cells
from atlas_spark.training.distributions.of_sums import SerialCorrelation, calibrate_sums
from atlas_spark.training.distributions.of_totals import CellMoments, TotalDistributions, calibrate_totals
from atlas_spark.training.series_summary import SeriesSummary

_NEARLY_ALL = 0.9


@stored("calibration")
class Calibration:
    cells: CellCalibration
    sums: SerialCorrelation
    totals: dict[str, TotalDistributions]  # by the keys of `all_groupings`; a model of format 1 has only the levels

    def of_totals(self, key: str) -> TotalDistributions:
        return self.totals.get(key) or self.totals["region" if key.startswith("store") else "product_group"]


def calibrate(
    samples: list[list[HoldoutSales]], summary: SeriesSummary, axes: Axes, horizon: int, seed: int
) -> Calibration:
    """Calibrate the cells on every sample's holdouts, and from those the sums over periods and the totals."""
    holdouts = [holdout for sample in samples for holdout in sample]
    cells, planned = calibrate_cells(holdouts, summary, seed), np.zeros((1, 1), bool)
    each = [cells(holdout.history, holdout.forecast, planned).happening(holdout.chance) for holdout in holdouts]
    moments = [CellMoments.of(one.chance * one.forecast.mean, own) for one, own in zip(holdouts, each, strict=True)]
    totals: dict[str, TotalDistributions] = {}
    for key, grouping in all_groupings(axes).items():
        # A column such as a name or a latitude sets nearly every id apart, and adds up as the ids do.
        as_ids = totals.get("store" if grouping.of_stores else "product") if key not in TOTAL_LEVELS else None
        if as_ids and len(np.unique(grouping.codes)) > _NEARLY_ALL * len(grouping.codes):
            totals[key] = as_ids
            continue
        fullest = int(np.argmax([_series_a_total(grouping, sample) for sample in samples]))
        first = sum(map(len, samples[:fullest]))
        totals[key] = calibrate_totals(grouping, samples[fullest], moments[first:][: len(samples[fullest])], horizon)
    return Calibration(cells, calibrate_sums(holdouts, each), totals)


def _series_a_total(grouping: Grouping, holdouts: list[HoldoutSales]) -> float:
    """The more series a sample has of each total, the better it shows what they share."""
    if not holdouts:
        return 0
    members = grouping.members(holdouts[0].history.stores, holdouts[0].history.products)
    return len(members) / max(len(np.unique(members)), 1)
