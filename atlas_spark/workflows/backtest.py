"""`backtest`: score the model from rolling origins, beside simple methods."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from atlas_spark.evaluation.backtesting import run_backtest
from atlas_spark.evaluation.scoring import scored_request
from atlas_spark.packing.pack import PackedSales, pack
from atlas_spark.progress import ProgressLog
from atlas_spark.settings.declaration import Settings
from atlas_spark.storage import publishing
from atlas_spark.storage.destination import Rows
from atlas_spark.storage.tables.backtests import BacktestTables
from atlas_spark.workflows.context import Outcome, Sheet, check_extras, input_tables, running
from atlas_spark.workflows.tracking import track_backtest

_SHOWN = ("method", "rmse", "mae", "wape", "bias", "mase")


@dataclass(frozen=True)
class BacktestScores:
    metrics: pa.Table
    predictions: Rows
    origins: list[int]  # each window's periods of history
    cells: int


def backtest(settings: Settings, progress: ProgressLog) -> Outcome:
    check_extras(settings)
    tables = input_tables(settings)
    with running("backtest", settings, progress) as context:
        run, destination = context.run, context.destination
        run.packed = packed = pack(tables, settings, context.runtime, progress)
        with progress.stage("Open the output"):
            schema = BacktestTables(
                packed.keys, packed.axes, scored_request(settings), settings.model
            ).predictions_schema
            publishing.prepare(destination, publishing.BACKTEST, "backtests", schema, packed.keys, run)
        scores, calendar = score(packed, settings, progress), packed.axes.calendar
        with progress.stage("Write"):
            written = {"backtests": scores.predictions, "metrics": Rows.of(scores.metrics)}
            origin = publishing.origin_literal(packed.keys, calendar)
            publishing.publish(destination, publishing.BACKTEST, written, run, origin)
        run.rows_written = scores.cells
        publishing.conclude(destination, publishing.BACKTEST, run)
        if settings.mlflow_experiment:
            track_backtest(run, destination, scores.metrics)
    facts = {
        "origins": ", ".join(calendar.label(periods - 1) for periods in scores.origins),
        "cells scored": f"{scores.cells:,}",
        "table": destination.describe("metrics"),
        "run": run.id,
    }
    rows = scores.metrics.filter(pc.equal(scores.metrics["scope"], "overall")).select(_SHOWN).to_pylist()
    return Outcome(facts, [Sheet("Errors over all windows", _SHOWN, [tuple(row.values()) for row in rows])])


def score(packed: PackedSales, settings: Settings, progress: ProgressLog) -> BacktestScores:
    """Run the backtest and make its two tables. The command writes them, and `atlas_spark.backtest` returns them."""
    tables = BacktestTables(packed.keys, packed.axes, scored_request(settings), settings.model)
    schema = tables.predictions_schema  # before the work, since a key may have the name of an output column
    origins, scored, errors = run_backtest(packed, settings, progress)
    packed.blocks.release()
    cells = int(errors.overall["cells"][0])
    return BacktestScores(tables.metrics(errors, origins), Rows(schema, scored.map(tables.predictions)), origins, cells)
