"""The `backtests` and `metrics` tables."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from atlas_spark.arrays import FloatArray
from atlas_spark.evaluation.error_sums import Errors, Sums
from atlas_spark.evaluation.scoring import SIMPLE_METHODS, Scored
from atlas_spark.forecasting.block_forecast import ForecastRequest
from atlas_spark.packing.inputs import Keys
from atlas_spark.panel import Axes
from atlas_spark.storage.tables.building import Column, ahead, key_output, origin, spread_columns, table, texts


@dataclass(frozen=True)
class BacktestTables:
    keys: Keys
    axes: Axes
    request: ForecastRequest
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
            *spread_columns(self.request, scored.spread),
            *(Column(name, values, "A simple method's forecast") for name, values in rivals),
        )

    @property
    def predictions_schema(self) -> pa.Schema:
        return self.predictions(Scored.nothing(1, self.request)).schema

    def metrics(self, errors: Errors, origins: list[int]) -> pa.Table:
        """Build `metrics`: each method's errors overall and by horizon, window, region and product group.

        The model also gets a row for each level of totals. `origins` holds each window's number of periods of history.
        """
        axes, sums, methods = self.axes, errors.sums, (self.model, *SIMPLE_METHODS)
        scopes: list[tuple[str, tuple[str | None, ...], Sums]] = [
            ("overall", (None,), errors.overall),
            ("horizon", tuple(str(step + 1) for step in range(len(sums["horizon"]["cells"]))), sums["horizon"]),
            ("window", tuple(axes.calendar.label(periods - 1) for periods in origins), sums["window"]),
        ]
        for scope, axis in (("region", axes.stores), ("product_group", axes.products)):
            if axis.group_names:
                scopes.append((scope, (*axis.group_names, None), sums[scope]))
        parts = [self._rows(scope, names, columns, methods) for scope, names, columns in scopes]
        parts += [self._rows(f"{level}_total", (None,), own, methods[:1]) for level, own in errors.of_totals.items()]
        return pa.concat_tables(parts)

    def _rows(self, scope: str, names: tuple[str | None, ...], sums: Sums, methods: tuple[str, ...]) -> pa.Table:
        scored = np.flatnonzero(sums["cells"])
        rows, method = np.indices((len(scored), len(methods))).reshape(2, -1)
        member, is_model, calendar = scored[rows], method == 0, self.axes.calendar

        def of(name: str) -> FloatArray:
            """A sum for each row. Totals lack some, which are then zero."""
            values = sums.get(name, 0 * sums["cells"])
            found: FloatArray = values[member] if values.ndim == 1 else values[member, method]
            return found

        def share(part: FloatArray, whole: FloatArray) -> pa.Array:
            return pa.array(part / np.where(whole > 0, whole, 1), mask=(whole <= 0) | np.isnan(part))

        cells, size, series = of("cells"), of("size"), of("series")
        is_last_year = np.array(methods)[method] == "last_year"
        return table(
            Column("method", texts(methods, method), "The model, or a simple method"),
            Column("scope", texts([scope], 0 * rows), "overall, horizon, window, region, product_group, or a total"),
            Column("member", texts(names, member), "The horizon, the window's origin, the region or the group"),
            Column("cells", cells.astype(np.int64), "How many were scored"),
            Column("rmse", np.sqrt(of("squared") / cells), "The root mean squared error"),
            Column("mae", of("absolute") / cells, "The mean absolute error"),
            Column("wape", share(of("absolute"), size), "Absolute errors, as a share of sales"),
            Column("bias", share(of("signed"), size), "Signed errors, as a share of sales; above zero is too high"),
            *(
                Column(
                    f"coverage_{level}",
                    share(sums["hits"][member, number], cells * is_model),
                    f"The share of sales inside the model's {level}% interval",
                )
                for number, level in enumerate(self.request.levels)
            ),
            Column("mase", share(of("mase"), series), "Each series' MAE over its naive forecast's, in the mean"),
            Column("rmsse", share(of("rmsse"), series), "Each series' RMSE over its naive forecast's, in the mean"),
            Column(
                "scaled_pinball",
                share(of("scaled_pinball"), series * is_model),
                "Twice the pinball loss of the model's nine deciles, scaled as mase is",
            ),
            Column(
                "weighted_pinball",
                share(of("pinball"), size * is_model * ("pinball" in sums)),
                "The same loss, as a share of sales",
            ),
            Column(
                "out_of_stock_cells", of("out_of_stock").astype(np.int64), "How many were left out for a lack of stock"
            ),
            Column(
                "fallback_cells",
                (of("no_last_year") * is_last_year).astype(np.int64),
                "For last_year, how many had no row a year before, and got the exponential mean",
            ),
            origin(self.keys, calendar, calendar.periods, len(rows)),
        )
