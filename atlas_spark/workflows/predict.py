"""`predict`: forecast from the saved model. The result goes to `scenarios`, apart from the official forecast."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from atlas_spark.engines.runtime import Runtime
from atlas_spark.errors import SettingsError
from atlas_spark.forecasting.block_forecast import ForecastRequest
from atlas_spark.forecasting.prediction import Prediction, make_forecasts
from atlas_spark.forecasting.what_if import stores_with_sales
from atlas_spark.packing.plans import Plan
from atlas_spark.packing.store_plans import StorePlan, read_store_plan
from atlas_spark.progress import ProgressLog
from atlas_spark.settings.declaration import FileSettings, Settings
from atlas_spark.sql import among
from atlas_spark.storage import publishing
from atlas_spark.storage.destination import Rows
from atlas_spark.storage.saved_model import SavedModel, latest_run, load_model
from atlas_spark.storage.tables.building import Column, table, texts
from atlas_spark.storage.tables.store_changes import store_changes_table
from atlas_spark.training.fitted import FittedModel
from atlas_spark.workflows.context import Outcome, Sheet, running
from atlas_spark.workflows.forecast import forecast_rows, outcome, plan_for

_SHOWN_CHANGES = 16


def predict(settings: Settings, progress: ProgressLog) -> Outcome:
    with running("predict", settings, progress) as context:
        run, runtime, destination = context.run, context.runtime, context.destination
        with progress.stage("Load the model"):
            source = latest_run(destination)
            saved = load_model(destination, source)
            destination.read(publishing.SCENARIOS)
        run.fitted = fitted = saved.fitted
        settings = as_fitted(settings, fitted)
        plan = plan_for(settings.future, fitted.axes, settings, runtime, progress)
        if store_plan := store_plan_for(settings.store_plan, fitted, settings, runtime, progress):
            destination.read(publishing.STORE_CHANGES)
        prediction = predict_saved(saved, plan, settings, runtime, progress, store_plan)
        changes = store_plan and changes_under(store_plan, prediction, saved, plan, runtime, progress)
        with progress.stage("Write"):
            origin = publishing.origin_literal(fitted.keys, fitted.axes.calendar)
            same = f"origin = {origin} and {among('scenario', [settings.scenario])}"
            if changes:
                rows = _named(Rows.of(changes), settings.scenario, source)
                destination.write(publishing.STORE_CHANGES, rows, run.id, "origin", same)
            rows = _named(forecast_rows(fitted, prediction), settings.scenario, source)
            destination.write(publishing.SCENARIOS, rows, run.id, "origin", same)
            if not changes:  # an earlier scenario of this name may have had a store plan
                destination.delete(publishing.STORE_CHANGES, same)
        run.rows_written = prediction.overview.cells
        publishing.record(destination, run)
        result = outcome(context, fitted, prediction, publishing.SCENARIOS)
        sheets = [*result.sheets, _sheet(changes)] if changes else result.sheets
        return replace(result, facts={**result.facts, "scenario": settings.scenario}, sheets=sheets)


def predict_saved(
    saved: SavedModel,
    plan: Plan | None,
    settings: Settings,
    runtime: Runtime,
    progress: ProgressLog,
    store_plan: StorePlan | None = None,
) -> Prediction:
    """Forecast from a model under the plan, if there is one. The settings have been through `as_fitted`."""
    request = ForecastRequest.of(settings)
    prediction = make_forecasts(saved.fitted, saved.states, request, plan, runtime, progress, store_plan)
    progress.warn(*prediction.warnings)
    return prediction


def changes_under(
    store_plan: StorePlan,
    prediction: Prediction,
    saved: SavedModel,
    plan: Plan | None,
    runtime: Runtime,
    progress: ProgressLog,
) -> pa.Table:
    """Compare the forecasts under a store plan with those without it, of which only the means are needed."""
    means_only = replace(prediction.request, explain=False, levels=(), quantiles=(), cumulative=False, totals_by=())
    with make_forecasts(saved.fitted, saved.states, means_only, plan, runtime, progress) as baseline:
        return store_changes_table(saved.fitted, store_plan, baseline, prediction)


def store_plan_for(
    source: Any, fitted: FittedModel, settings: Settings, runtime: Runtime, progress: ProgressLog
) -> StorePlan | None:
    """Read and check the store plan for a model, if one is given."""
    if source is None:
        return None
    return read_store_plan(source, fitted.axes, stores_with_sales(fitted), settings, runtime, progress)


def _sheet(changes: pa.Table) -> Sheet:
    shown = changes.drop_columns("origin").slice(0, _SHOWN_CHANGES)
    rows = [tuple(row.values()) for row in shown.to_pylist()]
    return Sheet("What the store plan changes over the horizon", tuple(shown.column_names), rows)


def as_fitted(settings: Settings, fitted: FittedModel) -> Settings:
    """Fill in the settings that are not given with the model's own, so that a plan is read as the sales were."""
    if "levels" in settings.model_fields_set and settings.levels != fitted.levels:
        levels = ",".join(map(str, fitted.levels))
        raise SettingsError(f'The model was calibrated for the levels "{levels}". Fit it again for others.')
    kept = set(fitted.settings) - settings.model_fields_set - set(FileSettings.model_fields)
    outputs = {"levels", "quantiles", "totals_by"} - settings.model_fields_set
    update = {name: fitted.settings[name] for name in kept} | {name: getattr(fitted, name) for name in outputs}
    return settings.model_copy(update=update)


def _named(rows: Rows, scenario: str, source: str) -> Rows:
    """Add the columns that `scenarios` has beyond those of `forecasts`."""

    def name(forecasts: pa.Table) -> pa.Table:
        same = np.zeros(forecasts.num_rows, np.int8)
        added = table(
            Column("scenario", texts([scenario], same), "The name that predict was given"),
            Column("model_run_id", texts([source], same), "The run that fitted the model"),
        )
        schema = pa.schema([*forecasts.schema, *added.schema])
        return pa.Table.from_arrays([*forecasts.columns, *added.columns], schema=schema)

    return Rows(name(rows.schema.empty_table()).schema, rows.parts.map(name))
