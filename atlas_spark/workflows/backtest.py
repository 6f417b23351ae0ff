"""`backtest`: rolling-origin errors beside simple methods."""

import pyarrow as pa
import pyarrow.compute as pc

from atlas_spark.evaluation.backtesting import run_backtest
from atlas_spark.packing.pack import pack
from atlas_spark.progress import ProgressLog
from atlas_spark.settings import Settings
from atlas_spark.storage import publishing
from atlas_spark.storage.destination import Rows
from atlas_spark.storage.tables.backtests import BacktestTables
from atlas_spark.workflows.context import check_extras, given_tables, running
from atlas_spark.workflows.outcome import Outcome, Sheet
from atlas_spark.workflows.tracking import track_backtest

_SHOWN = ("method", "rmse", "mae", "wape", "bias")


def backtest(settings: Settings, progress: ProgressLog) -> Outcome:
    check_extras(settings)
    given = given_tables(settings)
    with running("backtest", settings, progress) as context:
        run, destination = context.run, context.destination
        run.packed = packed = pack(given, settings, context.runtime, progress)
        tables = BacktestTables(packed.keys, packed.axes, settings.levels, settings.model)
        with progress.stage("Open the output"):
            publishing.prepare(
                destination, publishing.BACKTEST, "backtests", tables.predictions_schema, packed.keys, run
            )
        result = run_backtest(packed, settings, progress)
        metrics = tables.metrics(result.errors, result.origins)
        with progress.stage("Write"):
            predictions = Rows(tables.predictions_schema, result.scored.map(tables.predictions))
            origin = publishing.origin_literal(packed.keys, packed.axes.calendar)
            written = {"backtests": predictions, "metrics": Rows.of(metrics)}
            publishing.publish(destination, publishing.BACKTEST, written, run, origin)
        run.rows_written = int(result.errors.sums["window"][:, 0].sum())
        publishing.conclude(destination, publishing.BACKTEST, run)
        if settings.mlflow_experiment:
            track_backtest(run, destination, metrics)
        facts = {
            "origins": ", ".join(packed.axes.calendar.label(periods - 1) for periods in result.origins),
            "cells scored": f"{run.rows_written:,}",
            "table": destination.describe("metrics"),
            "run": run.id,
        }
        return Outcome(facts, [_overall(metrics)])


def _overall(metrics: pa.Table) -> Sheet:
    rows = metrics.filter(pc.equal(metrics["scope"], "overall")).select(_SHOWN).to_pylist()
    return Sheet("Errors over all windows", _SHOWN, [tuple(row.values()) for row in rows])
