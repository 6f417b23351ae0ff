"""Read what a report needs from a destination. Spark filters, so the driver gets only what the page shows."""

from __future__ import annotations

import json
from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa

from atlas_spark.errors import OutputError
from atlas_spark.forecasting.recent_history import RecentHistory
from atlas_spark.panel.series import split_keys
from atlas_spark.report.findings import Findings, RunRecord, Scores, within_room
from atlas_spark.report.timelines import Timeline, axis_of, timelines, totals_timelines
from atlas_spark.sql import among
from atlas_spark.storage.destination import Destination
from atlas_spark.storage.runs import RUNS
from atlas_spark.storage.saved_model import latest_run, load_part, published
from atlas_spark.storage.selecting import rows_of, with_ids
from atlas_spark.training.fitted import FittedModel

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


def gather(destination: Destination, run_id: str | None = None) -> Findings:
    """Read the report's data for one published forecast, by default the latest, and for the latest backtest."""
    run_id = run_id or latest_run(destination)
    fitted: FittedModel = load_part(destination, run_id, "fitted")
    recent_history = within_room(load_part(destination, run_id, "digest"), fitted)
    totals, forecasts = (rows_of(destination, name, run_id) for name in ("totals", "forecasts"))
    counts = dict(totals.where("horizon = 1").groupBy("total_by").count().collect())
    counts["pair"] = forecasts.count() // fitted.horizon
    shown = _timelines(destination, fitted, recent_history, totals, forecasts)
    if not shown["chain"]:
        raise OutputError(f"A newer run replaced the forecast in {destination.name} meanwhile. Try again.")
    return Findings(_record(destination, run_id), fitted, shown, counts, _backtest(destination))


def _timelines(
    destination: Destination,
    fitted: FittedModel,
    recent_history: RecentHistory,
    totals: DataFrame,
    forecasts: DataFrame,
) -> dict[str, list[Timeline]]:
    keys, axes = fitted.keys, fitted.axes

    only = partial(with_ids, destination.runtime)
    chosen = totals.where("total_by not in ('store', 'product')")
    for level, column in (("store", keys.store), ("product", keys.product)):
        chosen = chosen.unionByName(
            only(totals, {column: axis_of(axes, level).ids.take(recent_history.members[level])})
        )
    stores, products = split_keys(recent_history.members["pair"])
    pairs = only(forecasts, {keys.store: axes.stores.ids.take(stores), keys.product: axes.products.ids.take(products)})
    total_rows, pair_rows = (_collected(frame.drop(keys.time)) for frame in (chosen, pairs))
    return {
        level: timelines(fitted, recent_history, level, pair_rows)
        if level == "pair"
        else totals_timelines(fitted, recent_history, level, total_rows)
        for level in recent_history.members
    }


def _collected(frame: DataFrame) -> pa.Table:
    frame = frame.drop("origin", "run_id")
    rows = frame.collect()
    columns = {name: [row[place] for row in rows] for place, name in enumerate(frame.columns)}
    return pa.table({name: pa.array(values, None if rows else pa.string()) for name, values in columns.items()})


def _record(destination: Destination, run_id: str) -> RunRecord:
    runs = destination.read(RUNS)
    row = None if runs is None else runs.where(among("run_id", [run_id])).first()
    if row is None:
        return RunRecord(run_id, {}, {}, [])
    return RunRecord(run_id, json.loads(row.settings), json.loads(row.understood), list(row.warnings))


def _backtest(destination: Destination) -> Scores | None:
    if not (runs := published(destination, "metrics")):
        return None
    metrics = rows_of(destination, "metrics", runs[-1]).where("scope not in ('region', 'product_group')")
    return Scores(_record(destination, runs[-1]), _collected(metrics).to_pandas())
