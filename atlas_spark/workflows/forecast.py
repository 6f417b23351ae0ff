"""`forecast`: fit, forecast, and write the tables."""

from functools import partial

from atlas_spark.forecasting.guards import guard_forecast, guard_input
from atlas_spark.forecasting.plans import read_plan
from atlas_spark.forecasting.prediction import Prediction, check_size, make_forecasts, request_of
from atlas_spark.forecasting.recent_history import recent_history
from atlas_spark.packing.keys import Keys
from atlas_spark.packing.pack import PackedSales, pack
from atlas_spark.panel.panel import Axes, Panel
from atlas_spark.progress import ProgressLog
from atlas_spark.settings import Settings
from atlas_spark.storage import publishing
from atlas_spark.storage.checkpoints import DeltaCheckpoints, fingerprint
from atlas_spark.storage.destination import Rows
from atlas_spark.storage.saved_model import MODELS, SavedModel, load_part, model_rows, published
from atlas_spark.storage.tables.effects_and_rivals import effects_table, rivals_table
from atlas_spark.storage.tables.forecasts import ForecastTable, totals_table
from atlas_spark.training.all_splits import fit_all, shaping_settings
from atlas_spark.training.fitted import FittedModel
from atlas_spark.workflows.context import Context, check_extras, given_tables, running
from atlas_spark.workflows.outcome import Outcome, Sheet
from atlas_spark.workflows.tracking import track_forecast


def forecast(settings: Settings, progress: ProgressLog) -> Outcome:
    check_extras(settings)
    given, request = given_tables(settings), request_of(settings)
    with running("forecast", settings, progress) as context:
        run, runtime = context.run, context.runtime
        run.packed = packed = pack(given, settings, runtime, progress)
        axes, calendar = packed.axes, packed.axes.calendar
        check_size(request, len(axes.stores), len(axes.products))
        plan = read_plan(settings.future, axes, settings, runtime, progress) if settings.future else None
        guard_input(calendar, packed.stats, settings.as_of, settings, progress)
        with progress.stage("Open the output"):
            prepare(context, packed.keys, axes)
            earlier = _earlier_model(context, packed) if settings.warm_start else None
        fit = fit_all(packed, settings, progress, earlier, partial(_checkpoints, context))
        run.fitted = fit.fitted
        prediction = make_forecasts(fit.fitted, fit.states, request, plan, runtime, progress)
        guard_forecast(calendar, packed.stats, prediction.overview.totals["chain"].expected[0], settings, progress)
        history = recent_history(axes, [panel.blocks for panel in fit.panels], prediction.overview)
        publish(context, SavedModel(fit.fitted, history, fit.states), prediction)
        return outcome(context, fit.fitted, prediction, "forecasts")


def prepare(context: Context, keys: Keys, axes: Axes) -> None:
    schema = ForecastTable(keys, axes, (), explain=True).schema
    publishing.prepare(context.destination, publishing.FORECAST, "forecasts", schema, keys, context.run)


def publish(context: Context, saved: SavedModel, prediction: Prediction) -> None:
    run, destination, fitted = context.run, context.destination, saved.fitted
    with run.progress.stage("Write"):
        insights = {"effects": effects_table(fitted), "rivals": rivals_table(fitted)}
        tables = {
            MODELS: model_rows(saved, destination),
            "totals": Rows.of(totals_table(fitted, prediction)),
            **{name: Rows.of(table) for name, table in insights.items() if table.num_rows},
            "forecasts": forecast_rows(fitted, prediction),
        }
        origin = publishing.origin_literal(fitted.keys, fitted.axes.calendar)
        publishing.publish(destination, publishing.FORECAST, tables, run, origin)
        run.rows_written = prediction.overview.cells
    publishing.conclude(destination, publishing.FORECAST, run)
    if run.settings.mlflow_experiment:
        track_forecast(run, destination, fitted, prediction.overview)


def forecast_rows(fitted: FittedModel, prediction: Prediction) -> Rows:
    tabulate = ForecastTable(fitted.keys, fitted.axes, fitted.levels, prediction.request.explain)
    return Rows(tabulate.schema, prediction.forecasts.map(tabulate))


def outcome(context: Context, fitted: FittedModel, prediction: Prediction, table: str) -> Outcome:
    calendar, overview, horizon = fitted.axes.calendar, prediction.overview, prediction.request.horizon
    facts = {
        "model": fitted.description,
        "history": f"{calendar.periods:,} {calendar.noun}s to {calendar.label(calendar.periods - 1)}",
        "forecasts": f"{overview.cells:,}: {overview.cells // horizon:,} pairs x {horizon} {calendar.noun}s",
        "table": context.destination.describe(table),
        "run": context.run.id,
    }
    expected = overview.totals["chain"].expected[0]
    rows: list[tuple[object, ...]] = [
        (calendar.label(calendar.periods + step), expected[step]) for step in range(min(horizon, 12))
    ]
    return Outcome(facts, [Sheet("Expected sales of the chain", (calendar.noun, "forecast"), rows)])


def _earlier_model(context: Context, packed: PackedSales) -> FittedModel | None:
    """Only of an earlier origin, so that a rerun or a backfill never starts from its own future."""
    before = f"origin < {publishing.origin_literal(packed.keys, packed.axes.calendar)}"
    runs = published(context.destination, where=before)
    earlier: FittedModel | None = load_part(context.destination, runs[-1], "fitted") if runs else None
    return earlier


def _checkpoints(context: Context, panel: Panel) -> DeltaCheckpoints:
    settings = context.run.settings
    job = fingerprint(panel, shaping_settings(settings))
    return DeltaCheckpoints(context.destination, context.run.id, job, settings.checkpoint_seconds)
