"""The `forecasts` and `totals` tables."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from atlas_spark.atlas.interface import PARTS
from atlas_spark.forecasting.block_forecast import KINDS, Forecast, PlanUse
from atlas_spark.forecasting.prediction import Prediction
from atlas_spark.packing.inputs import Keys
from atlas_spark.panel import TOTAL_LEVELS, Axes
from atlas_spark.storage.tables.building import Column, ahead, intervals, key_output, table, texts
from atlas_spark.training.fitted import FittedModel


@dataclass(frozen=True)
class ForecastTable:
    """Turns a block's forecasts into rows of `forecasts`."""

    keys: Keys
    axes: Axes
    levels: tuple[int, ...]
    explain: bool

    def __call__(self, forecast: Forecast) -> pa.Table:
        keys, axes = self.keys, self.axes
        pairs, steps = np.indices(forecast.mean.shape, np.int32).reshape(2, -1)
        parts = [] if forecast.parts is None else zip(PARTS, forecast.parts, strict=True)
        return table(
            *key_output(keys, axes, "store", forecast.stores[pairs], "The store"),
            *key_output(keys, axes, "product", forecast.products[pairs], "The product"),
            *ahead(keys, axes.calendar, axes.calendar.periods, steps),
            Column("forecast", forecast.mean.ravel(), "Mean sales, given that the cell has a row"),
            *intervals(self.levels, forecast.ends),
            Column("chance", forecast.chance.ravel(), "That the cell has a row; times forecast, expected sales"),
            Column("history_kind", texts(KINDS, forecast.kinds[pairs]), f"One of {', '.join(KINDS)}"),
            *(Column(f"part_{name}", part.ravel(), "One of the parts that add up to forecast") for name, part in parts),
        )

    @property
    def schema(self) -> pa.Schema:
        none, cells = np.zeros(0, np.int32), np.zeros((0, 1))
        ends, parts = np.zeros((2, len(self.levels), 0, 1)), np.zeros((len(PARTS), 0, 1)) if self.explain else None
        return self(Forecast(0, none, none, none, cells[:, 0], cells, cells, cells, ends, parts, PlanUse())).schema


def totals_table(fitted: FittedModel, prediction: Prediction) -> pa.Table:
    keys, axes, parts = fitted.keys, fitted.axes, []
    least = -np.inf if prediction.request.allow_negative else 0
    freedom = min(split.shared_error_freedom for split in fitted.splits)
    for level in TOTAL_LEVELS:
        sums = prediction.overview.totals[level]
        names = {"region": axes.stores.group_names, "product_group": axes.products.group_names}.get(level)
        if names == () or (level == "store" and not keys.names("store")):  # the only store is the chain
            continue
        present = np.flatnonzero(sums.pairs)
        rows, steps = np.indices((len(present), sums.expected.shape[1])).reshape(2, -1)
        of = {name: present[rows] if name == level else np.full(len(rows), -1) for name in TOTAL_LEVELS}
        columns = [
            Column("total_by", texts([level], np.zeros(len(rows), int)), f"One of {', '.join(TOTAL_LEVELS)}"),
            *key_output(keys, axes, "store", of["store"], "The store, for a store's total"),
            *key_output(keys, axes, "product", of["product"], "The product, for a product's total"),
            Column("group_name", texts(names or (), present[rows]), "The region or product group; null for none"),
            *ahead(keys, axes.calendar, axes.calendar.periods, steps),
            Column("forecast", sums.expected[present].ravel(), "Expected sales: the sum of forecast times chance"),
            *intervals(fitted.levels, sums.ends(fitted.levels, freedom, least)[:, :, present]),
        ]
        parts.append(table(*columns))
    return pa.concat_tables(parts)
