"""The Python interface: `Atlas`, `AtlasModel` and `backtest`.

Settings are keywords with the names of docs/settings.md. A table is a Spark, pandas or Arrow frame, a path or a
catalog name. Results are Spark frames for sales that were given as one or were fitted on Spark, and pandas frames
otherwise.
"""

from __future__ import annotations

import dataclasses
import os
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from atlas_spark.engines.local import LocalBlocks
from atlas_spark.engines.runtime import Runtime
from atlas_spark.errors import SettingsError
from atlas_spark.evaluation.backtesting import run_backtest
from atlas_spark.forecasting.block_forecast import ForecastRequest
from atlas_spark.forecasting.plans import read_plan
from atlas_spark.forecasting.prediction import Prediction, make_forecasts, request_of
from atlas_spark.forecasting.recent_history import recent_history
from atlas_spark.packing.pack import PackedSales, pack
from atlas_spark.progress import ProgressLog
from atlas_spark.report import notebook
from atlas_spark.settings import Settings, make_settings, read_settings_file
from atlas_spark.settings.declaration import FileSettings, ForecastSettings
from atlas_spark.storage.destination import Destination, Rows
from atlas_spark.storage.saved_model import SavedModel, holds_model_files, latest_run, load_model, read_model_files
from atlas_spark.storage.scratch import ScratchTables
from atlas_spark.storage.tables.backtests import BacktestTables
from atlas_spark.storage.tables.effects_and_rivals import effects_table, rivals_table
from atlas_spark.storage.tables.forecasts import totals_table
from atlas_spark.training.all_splits import fit_all
from atlas_spark.workflows import forecast as forecasting
from atlas_spark.workflows.context import check_extras, given_tables, open_context
from atlas_spark.workflows.predict import as_fitted

Path = str | os.PathLike[str]

_OF_A_PREDICTION = {"horizon", *ForecastSettings.model_fields, *FileSettings.model_fields}


class Atlas:
    """The settings of a fit. `config` is a YAML file of them, which keywords override."""

    def __init__(self, *, config: Path | None = None, **settings: Any) -> None:
        self._settings = make_settings({**(read_settings_file(config) if config else {}), **settings})

    @property
    def settings(self) -> dict[str, Any]:
        return self._settings.model_dump()

    def fit(
        self,
        sales: Any = None,
        stores: Any = None,
        products: Any = None,
        *,
        store_covariances: Any = None,
        product_covariances: Any = None,
    ) -> AtlasModel:
        """Nothing is written. A table that is not given is taken from the settings."""
        settings, progress = self._settings, ProgressLog()
        tables = {"store_covariances": store_covariances, "product_covariances": product_covariances}
        packed, frames = _pack(settings, progress, sales=sales, stores=stores, products=products, **tables)
        fit = fit_all(packed, settings, progress)
        usual = make_forecasts(
            fit.fitted, fit.states, ForecastRequest(settings.horizon), None, frames.runtime, progress.without_warnings()
        )
        history = recent_history(packed.axes, [panel.blocks for panel in fit.panels], usual.overview)
        usual.forecasts.release()
        for blocks in (packed.blocks, *(panel.blocks for panel in fit.panels)):
            blocks.release()
        return AtlasModel(SavedModel(fit.fitted, history, fit.states), settings, frames, progress)


class AtlasModel:
    """A fitted model. It comes from `Atlas.fit` or `AtlasModel.load`."""

    def __init__(self, saved: SavedModel, settings: Settings, frames: _Frames, progress: ProgressLog) -> None:
        self._saved, self._settings, self._frames, self._journal = saved, settings, frames, progress

    def predict(self, future: Any = None, **settings: Any) -> Any:
        """The `forecasts` table. `future` plans covariates; settings such as `pairs` hold for this call."""
        return self._frames.of(forecasting.forecast_rows(self._saved.fitted, self._predict(future, settings)))

    def totals(self, future: Any = None, **settings: Any) -> Any:
        """The `totals` table: expected sales by store, product, region, product group and chain."""
        prediction = self._predict(future, settings)
        prediction.forecasts.release()
        return self._frames.of(Rows.of(totals_table(self._saved.fitted, prediction)))

    def plot(self, store: Any = None, product: Any = None, future: Any = None, **settings: Any) -> notebook.Plot:
        """Recent sales and the forecast of the chain, a store, a product, or with both a pair."""
        fitted, history = self._saved.fitted, self._saved.recent_history
        level, member = notebook.locate(fitted, history, store, product)
        prediction = self._predict(future, settings)
        try:
            return notebook.plot(fitted, history, prediction, level, member)
        finally:
            prediction.forecasts.release()

    def save(self, output: Path, future: Any = None, **settings: Any) -> None:
        """Publish the model with its forecasts, as the `forecast` command does."""
        own = self._settings.model_copy(update={"output": os.fspath(output)})
        context = open_context("forecast", own, self._journal, self._frames.runtime)
        context.run.fitted = fitted = self._saved.fitted
        forecasting.prepare(context, fitted.keys, fitted.axes)
        prediction = self._predict(future, settings)
        forecasting.publish(context, self._saved, prediction)
        prediction.forecasts.release()

    @classmethod
    def load(cls, output: Path, **settings: Any) -> AtlasModel:
        """The model of the latest origin in a folder or a catalog schema, or a `model` folder from MLflow."""
        given, progress = make_settings({**settings, "output": output}), ProgressLog()
        runtime = Runtime(given)
        destination = Destination(os.fspath(output), runtime)
        runtime.scratch = ScratchTables(destination)
        if destination.folder and holds_model_files(destination.folder):
            saved = read_model_files(destination.folder)
        else:
            saved = load_model(destination, latest_run(destination))
        frames = _Frames(runtime, as_spark=not isinstance(saved.states, LocalBlocks))
        return cls(saved, as_fitted(given, saved.fitted), frames, progress)

    def close(self) -> None:
        """Free what the model keeps in Spark. Neither it nor its Spark frames may be used afterwards."""
        self._frames.runtime.close()

    @property
    def effects(self) -> pd.DataFrame:
        return _to_pandas(effects_table(self._saved.fitted))

    @property
    def rivals(self) -> pd.DataFrame:
        return _to_pandas(rivals_table(self._saved.fitted))

    @property
    def candidates(self) -> pd.DataFrame:
        """The settings that validation tried, each with its RMSE."""
        return pd.DataFrame(self._saved.fitted.candidate_records())

    @property
    def fits(self) -> pd.DataFrame:
        """Each factorization's settings, as set or chosen, and its losses."""
        return pd.DataFrame(self._saved.fitted.fit_records())

    @property
    def losses(self) -> list[float]:
        """Of the first factorization, after each sweep."""
        return self._saved.fitted.losses

    @property
    def warnings(self) -> list[str]:
        return list(self._journal.warnings)

    def __repr__(self) -> str:
        facts = notebook.summary(self._saved.fitted, [])
        return f"<AtlasModel: {'; '.join(f'{name} {text}' for name, text in facts.items())}>"

    def _repr_html_(self) -> str:
        return notebook.summary_html(self._saved.fitted, self.warnings)

    def _predict(self, future: Any, changes: dict[str, Any]) -> Prediction:
        fitted, runtime = self._saved.fitted, self._frames.runtime
        settings = as_fitted(make_settings({**self._settings.model_dump(exclude_unset=True), **changes}), fitted)
        if fixed := sorted(set(changes) - _OF_A_PREDICTION):
            raise SettingsError(f"{fixed[0]} is a setting of the fit. Pass it to Atlas, and fit again.")
        future = settings.future if future is None else future
        plan = None if future is None else read_plan(future, fitted.axes, settings, runtime, self._journal)
        return make_forecasts(fitted, self._saved.states, request_of(settings), plan, runtime, self._journal)


@dataclass(frozen=True)
class Backtest:
    metrics: pd.DataFrame
    predictions: Any
    warnings: list[str] = dataclasses.field(repr=False)


def backtest(
    sales: Any = None, stores: Any = None, products: Any = None, *, config: Path | None = None, **settings: Any
) -> Backtest:
    """The `metrics` and `backtests` tables of rolling origins. Nothing is written."""
    frames = {name: settings.pop(name, None) for name in ("store_covariances", "product_covariances")}
    made, progress = Atlas(config=config, **settings)._settings, ProgressLog()
    packed, results = _pack(made, progress, sales=sales, stores=stores, products=products, **frames)
    tables = BacktestTables(packed.keys, packed.axes, made.levels, made.model)
    result = run_backtest(packed, made, progress)
    packed.blocks.release()
    predictions = results.of(Rows(tables.predictions_schema, result.scored.map(tables.predictions)))
    return Backtest(_to_pandas(tables.metrics(result.errors, result.origins)), predictions, progress.warnings)


@dataclass(frozen=True)
class _Frames:
    runtime: Runtime
    as_spark: bool

    def of(self, rows: Rows) -> Any:
        if self.as_spark:
            return self.runtime.engine.frame(rows.parts, rows.schema)
        return _to_pandas(pa.concat_tables(rows.parts.collect()))


def _pack(settings: Settings, progress: ProgressLog, **frames: Any) -> tuple[PackedSales, _Frames]:
    check_extras(settings)
    given = given_tables(settings, **frames)
    in_memory = isinstance(given.sales, pd.DataFrame | pa.Table)
    runtime = Runtime(settings, session=None if in_memory else getattr(given.sales, "sparkSession", None))
    from_spark = runtime.session is not None
    if settings.output:
        runtime.scratch = ScratchTables(Destination(settings.output, runtime))
    packed = pack(given, settings, runtime, progress)
    return packed, _Frames(runtime, as_spark=from_spark or (packed.on_spark and not in_memory))


def _to_pandas(table: pa.Table) -> pd.DataFrame:
    """Whole-number ids stay whole beside nulls, and times are in the unit that pandas joins on."""
    frame = table.to_pandas(date_as_object=False, coerce_temporal_nanoseconds=True)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count:
            frame[name] = pd.array(column.to_pylist(), dtype="Int64")
    return frame
