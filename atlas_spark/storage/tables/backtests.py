"""The `backtests` and `metrics` tables."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from atlas_spark.arrays import FloatArray
from atlas_spark.evaluation.scoring import COUNTS, SIMPLE_METHODS, Errors, Scored, error_columns
from atlas_spark.packing.inputs import Keys
from atlas_spark.panel import Axes
from atlas_spark.storage.tables.building import Column, ahead, intervals, key_output, origin, table, texts


@dataclass(frozen=True)
class BacktestTables:
    keys: Keys
    axes: Axes
    levels: tuple[int, ...]
    model: str

    def predictions(self, scored: Scored) -> pa.Table:
        """Build rows of `backtests`: each scored cell's actual sales, with the model's and baselines' forecasts."""
        keys, axes = self.keys, self.axes
        rivals = zip(SIMPLE_METHODS, scored.forecasts[1:], strict=True)
        return table(
            *key_output(keys, axes, "store", scored.stores, "The store"),
            *key_output(keys, axes, "product", scored.products, "The product"),
            *ahead(keys, axes.calendar, scored.periods, scored.steps),
            Column("actual", scored.actual, "The sales that came"),
            Column("forecast", scored.forecasts[0], "The model's forecast, made at the origin"),
            *intervals(self.levels, scored.ends),
            *(Column(name, values, "A simple method's forecast") for name, values in rivals),
        )

    @property
    def predictions_schema(self) -> pa.Schema:
        return self.predictions(Scored.nothing(1, 1, len(self.levels))).schema

    def metrics(self, errors: Errors, origins: list[int]) -> pa.Table:
        """Build `metrics`: each method's errors overall and by horizon, window, region and product group.

        The model also gets a row for the chain's total. `origins` holds each window's number of periods of history.
        """
        axes, sums, methods = self.axes, errors.sums, (self.model, *SIMPLE_METHODS)
        scopes: list[tuple[str, tuple[str | None, ...], FloatArray]] = [
            ("overall", (None,), sums["horizon"].sum(axis=0, keepdims=True)),
            ("horizon", tuple(str(step + 1) for step in range(len(sums["horizon"]))), sums["horizon"]),
            ("window", tuple(axes.calendar.label(periods - 1) for periods in origins), sums["window"]),
        ]
        for scope, axis in (("region", axes.stores), ("product_group", axes.products)):
            if axis.group_names:
                scopes.append((scope, (*axis.group_names, None), sums[scope]))
        expected, actual = (errors.totals[:, side].ravel() for side in (0, 1))
        traded = actual != 0  # a period without any row is not scored
        of_totals = error_columns(expected[None, traded], actual[traded], np.zeros((0, traded.sum())))
        parts = [self._rows(scope, names, columns, methods) for scope, names, columns in scopes]
        parts.append(self._rows("chain_total", (None,), of_totals.sum(axis=0, keepdims=True), methods[:1]))
        return pa.concat_tables(parts)

    def _rows(self, scope: str, names: tuple[str | None, ...], sums: FloatArray, methods: tuple[str, ...]) -> pa.Table:
        scored = np.flatnonzero(sums[:, 0])
        rows, method = np.indices((len(scored), len(methods))).reshape(2, -1)
        member = scored[rows]
        (cells, out_of_stock, no_last_year), size, first = (
            sums[member, : len(COUNTS)].T,
            sums[member, len(COUNTS)],
            len(COUNTS) + 1,
        )
        squared, absolute, signed = (sums[member, first + 3 * method + part] for part in range(3))
        hits = sums[member, first + 3 * len(methods) :]

        def share(part: FloatArray, whole: FloatArray) -> pa.Array:
            return pa.array(part / np.where(whole > 0, whole, 1), mask=whole <= 0)

        calendar = self.axes.calendar
        return table(
            Column("method", texts(methods, method), "The model, or a simple method"),
            Column("scope", texts([scope], 0 * rows), "overall, horizon, window, region, product_group or chain_total"),
            Column("member", texts(names, member), "The horizon, the window's origin, the region or the group"),
            Column("cells", cells.astype(np.int64), "How many were scored"),
            Column("rmse", np.sqrt(squared / cells), "The root mean squared error"),
            Column("mae", absolute / cells, "The mean absolute error"),
            Column("wape", share(absolute, size), "Absolute errors, as a share of sales"),
            Column("bias", share(signed, size), "Signed errors, as a share of sales; above zero is too high"),
            *(
                Column(
                    f"coverage_{level}",
                    share(hits[:, number], cells * (method == 0)) if hits.size else pa.nulls(len(rows), pa.float64()),
                    f"The share of sales inside the model's {level}% interval",
                )
                for number, level in enumerate(self.levels)
            ),
            Column("out_of_stock_cells", out_of_stock.astype(np.int64), "How many were left out for a lack of stock"),
            Column(
                "fallback_cells",
                (no_last_year * (np.array(methods)[method] == "last_year")).astype(np.int64),
                "For last_year, how many had no row a year before, and got the exponential mean",
            ),
            origin(self.keys, calendar, calendar.periods, len(rows)),
        )
