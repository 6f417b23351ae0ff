"""The Python interface: `Atlas`, `AtlasModel` and `backtest`. The work itself is done in `workflows/`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeAlias

import pandas as pd
import pyarrow as pa
from typing_extensions import TypeVar, Unpack

from atlas_spark.engines.local import LocalBlocks
from atlas_spark.engines.runtime import Runtime
from atlas_spark.errors import SettingsError
from atlas_spark.forecasting.block_forecast import ForecastRequest
from atlas_spark.forecasting.prediction import Prediction
from atlas_spark.packing.inputs import InputTables
from atlas_spark.packing.pack import pack
from atlas_spark.packing.plans import Plan
from atlas_spark.packing.store_plans import StorePlan
from atlas_spark.progress import ProgressLog
from atlas_spark.reading import is_in_memory
from atlas_spark.report import notebook
from atlas_spark.settings.declaration import Settings
from atlas_spark.settings.keywords import AtlasKeywords, BacktestKeywords, LoadKeywords, PredictKeywords, SaveKeywords
from atlas_spark.settings.loading import make_settings, read_settings_file, shows_keywords
from atlas_spark.storage.destination import Destination, Rows
from atlas_spark.storage.runs import Run
from atlas_spark.storage.saved_model import SavedModel, open_model
from atlas_spark.storage.scratch import ScratchTables
from atlas_spark.storage.tables.effects_and_rivals import effects_table, rivals_table
from atlas_spark.storage.tables.forecasts import totals_table
from atlas_spark.workflows import forecast
from atlas_spark.workflows.backtest import score
from atlas_spark.workflows.context import check_extras, input_tables, running
from atlas_spark.workflows.predict import as_fitted, changes_under, predict_saved, store_plan_for

if TYPE_CHECKING:
    from pyspark.sql import DataFrame as SparkFrame
else:
    SparkFrame = Any  # pyspark is optional, and slow to import

PathLike = str | os.PathLike[str]
# Results are of the sales' own kind. For a path, that depends on its size, and editors are told to expect pandas.
FrameT = TypeVar("FrameT", bound=pd.DataFrame | SparkFrame, default=pd.DataFrame | Any)


class ArrowTable(Protocol):
    """A `pyarrow.Table`. PyArrow has no types, and beside an untyped class a checker cannot infer `FrameT`."""

    @property
    def num_rows(self) -> int: ...


class ArrowStream(Protocol):
    """A table with Arrow's stream interface. A Spark frame is one too, so beside `FrameT` this would hide its type."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


class PolarsFrame(Protocol):
    """A Polars frame, eager or lazy."""

    @property
    def width(self) -> int: ...


# A text is a path or the name of a catalog table.
TableLike: TypeAlias = pd.DataFrame | SparkFrame | pa.Table | ArrowStream | PolarsFrame | PathLike


class Atlas:
    """A forecaster of every product's sales in every store. It holds the settings, and `fit` gives a model.

    Example:
        >>> model = Atlas(covariates=["price"], horizon=4).fit(sales, stores)
        >>> forecasts = model.predict()
    """

    @shows_keywords(AtlasKeywords, defaults=True)
    def __init__(self, *, config: PathLike | None = None, **settings: Unpack[AtlasKeywords]) -> None:
        """Check the settings, and keep them for `fit`.

        Args:
            config: A YAML file of settings, which the keywords override.
            **settings: The settings of docs/settings.md, under the names that the flags have.

        Raises:
            SettingsError: A setting is unknown, has a wrong value, or contradicts another.
        """
        self._settings = make_settings({**(read_settings_file(config) if config else {}), **settings})

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting by name, with the defaults filled in."""
        return self._settings.model_dump()

    def fit(
        self,
        sales: FrameT | ArrowTable | PolarsFrame | PathLike | None = None,
        stores: TableLike | None = None,
        products: TableLike | None = None,
        *,
        store_covariances: TableLike | None = None,
        product_covariances: TableLike | None = None,
        events: TableLike | None = None,
        future: TableLike | None = None,
    ) -> AtlasModel[FrameT]:
        """Read the sales, validate on their earlier periods, and fit a model to all of them.

        It applies the guards of the `forecast` command; `drift` judges the forecast without a plan. It publishes
        nothing and reads no earlier model, so `warm_start` and `checkpoint_seconds` have no effect here.

        A table is a pandas, Polars, Arrow or Spark frame, a path or a catalog name. One that is left out is taken from
        the setting of its name.

        Args:
            sales: A row for each store, product and period, with the sales and any covariates.
            stores: A row for each store, with its region and any attributes.
            products: A row for each product, with its group and any attributes.
            store_covariances: Targets for the competition penalty, as `first`, `second` and `covariance`.
            product_covariances: The same for pairs of products.
            events: Recurring events, one-offs and closures, as `name`, `start`, `end`, `kind` and where they apply.
            future: A plan. Its past periods inform the fit, and `predict` uses it unless it is given another.

        Returns:
            The fitted model. Its forecasts are Spark frames if the sales were one, or were a path or a table that was
            fitted on Spark. Otherwise they are pandas frames.

        Raises:
            InputError: A table cannot be read, or cannot be forecast from.
            GuardError: A guard that `fail_on` names found the sales or their forecast suspect.
            SetupError: Java or an optional package is missing.

        Example:
            >>> model = Atlas(horizon=4).fit("sales.csv", stores="stores.csv")
        """
        run = Run("forecast", self._settings, ProgressLog())
        tables = sales, stores, products, store_covariances, product_covariances, events, future
        with _reading(run.settings, *tables) as (given, runtime):
            packed = forecast.read_sales(run, given, runtime)
            saved, unplanned = forecast.fit_and_forecast(run, runtime, ForecastRequest(run.settings.horizon))
        unplanned.forecasts.release()
        run.packed = replace(packed, blocks=LocalBlocks(()), panels={})  # `save` records it, and needs no rows
        frames = _Frames.for_sales(given.sales, packed.on_spark, runtime)
        return AtlasModel(saved, run, frames, future if future is None else packed.plan or future)


class AtlasModel(Generic[FrameT]):
    """A fitted model, from `Atlas.fit` or `AtlasModel.load`. It forecasts under any plan without a refit."""

    def __init__(self, saved: SavedModel, run: Run, frames: _Frames, future: object = None) -> None:
        self._saved, self._run, self._frames, self._future = saved, run, frames, future

    @shows_keywords(PredictKeywords)
    def predict(
        self,
        future: TableLike | None = None,
        *,
        store_plan: TableLike | None = None,
        **settings: Unpack[PredictKeywords],
    ) -> FrameT:
        """Forecast each store and product for each period of the horizon.

        Args:
            future: The planned covariates, by period and any of store, region, product and group. A value that it
                leaves out is forecast from its series' history.
            store_plan: Stores and rivals that might open or close, as in `store_changes`.
            **settings: Settings for this call alone, such as `quantiles`, `pairs`, `explain` or a shorter `horizon`.

        Returns:
            The `forecasts` table of docs/tables.md: the three keys, `origin`, `horizon`, `forecast`, `lo_` and `hi_`
            for each level, `q_` for each of `quantiles`, `chance` and `history_kind`.

        Raises:
            SettingsError: A setting needs a new fit, as a longer horizon does.
            InputError: The plan cannot be read.

        Example:
            >>> model.predict(future="plan.csv", explain=True)
        """
        own = self._settings_with(settings)
        prediction = self._predict(future, own, self._store_plan(store_plan, own))
        forecasts: FrameT = self._frames.of(forecast.forecast_rows(self._saved.fitted, prediction))
        return forecasts

    @shows_keywords(PredictKeywords)
    def totals(
        self,
        future: TableLike | None = None,
        *,
        store_plan: TableLike | None = None,
        **settings: Unpack[PredictKeywords],
    ) -> FrameT:
        """Add up the expected sales by store, product, region, product group, chain, and each of `totals_by`.

        Args:
            future: The planned covariates, as in `predict`.
            store_plan: Stores and rivals that might open or close, as in `store_changes`.
            **settings: Settings for this call alone, as in `predict`.

        Returns:
            The `totals` table of docs/tables.md. Its column `total_by` names the kind of total.

        Example:
            >>> model.totals().query("total_by == 'chain'")
        """
        own = self._settings_with(settings)
        with self._predict(future, own, self._store_plan(store_plan, own)) as prediction:
            totals: FrameT = self._frames.of(Rows.of(totals_table(self._saved.fitted, prediction)))
        return totals

    @shows_keywords(PredictKeywords)
    def store_changes(
        self, store_plan: TableLike, future: TableLike | None = None, **settings: Unpack[PredictKeywords]
    ) -> pd.DataFrame:
        """Tell what opening or closing some stores would do to each of them, to their neighbours and to the chain.

        Args:
            store_plan: A row for each store or rival that might open or close: its id, `start` or `end`, and for a
                new one its coordinates or region, and optionally `like` and `rival`.
            future: The planned covariates, as in `predict`.
            **settings: Settings for this call alone, as in `predict`.

        Returns:
            The `store_changes` table of docs/tables.md. Its first row is the chain's net gain over the horizon.

        Raises:
            SettingsError: The model was fitted without coordinates or regions, or is the paper's.
            InputError: The store plan cannot be read, or changes nothing.

        Example:
            >>> model.store_changes(pd.DataFrame({"store": [99], "like": [1], "region": ["R001"]}))
        """
        own = self._settings_with(settings)
        if (plan := self._store_plan(store_plan, own)) is None:
            raise SettingsError("store_changes needs a store plan. Pass a table of the stores that open or close.")
        planned = self._plan(future, own)
        with self._predict(planned, own, plan) as after:
            changes = changes_under(plan, after, self._saved, planned, self._frames.runtime, self._run.progress)
        return _to_pandas(changes)

    @shows_keywords(PredictKeywords)
    def plot(
        self,
        store: object = None,
        product: object = None,
        future: TableLike | None = None,
        **settings: Unpack[PredictKeywords],
    ) -> notebook.Plot:
        """Chart the recent sales and the forecast of the chain, a store, a product, or a product in a store.

        Args:
            store: A store's id, or a tuple for a key of several columns. Without it, the chart is of all stores.
            product: A product's id, likewise. Without it, the chart is of all products.
            future: The planned covariates, as in `predict`.
            **settings: Settings for this call alone, as in `predict`.

        Returns:
            A plot that a notebook draws. Its `frame` holds the figures, and its `html` a whole page.

        Raises:
            SettingsError: The id is unknown, or is not among those whose history the model keeps.

        Example:
            >>> model.plot(store=1)
        """
        fitted, history = self._saved.fitted, self._saved.recent_history
        level, member = notebook.locate(fitted, history, store, product)
        with self._predict(future, self._settings_with(settings)) as prediction:
            return notebook.plot(fitted, history, prediction, level, member)

    @shows_keywords(SaveKeywords)
    def save(self, output: PathLike, future: TableLike | None = None, **settings: Unpack[SaveKeywords]) -> None:
        """Publish the model with its forecasts as Delta tables, as the `forecast` command does. It needs Spark.

        Args:
            output: A folder, or `catalog.schema`. Forecasts of the same origin there are replaced.
            future: The planned covariates of the published forecasts, as in `predict`.
            **settings: Settings for this call alone: those of `predict`, and those of the guards.

        Raises:
            OutputError: The destination cannot be written, or holds someone else's tables.
            GuardError: A guard that `fail_on` names found the model's sales or this forecast suspect.

        Example:
            >>> model.save("saved", future="plan.csv")
        """
        own = self._settings_with(settings, SaveKeywords).model_copy(update={"output": os.fspath(output)})
        with running("forecast", own, self._run.progress, self._frames.runtime) as context:
            context.run.packed, context.run.fitted = self._run.packed, self._saved.fitted
            forecast.prepare(context, self._saved.fitted.keys, self._saved.fitted.axes)
            with self._predict(future, own) as prediction:
                forecast.publish(context, self._saved, prediction)

    @classmethod
    @shows_keywords(LoadKeywords)
    def load(cls, output: PathLike, **settings: Unpack[LoadKeywords]) -> AtlasModel[FrameT]:
        """Open the model of the latest origin that `save` or the `forecast` command has published.

        Args:
            output: A folder or `catalog.schema` of Delta tables, or the `model` folder of an MLflow run.
            **settings: Settings such as `engine`. Those that shaped the model come from the model.

        Returns:
            The model. Its forecasts are Spark frames if it is large or `engine` is "spark", and else pandas frames.

        Raises:
            OutputError: The place holds no model, or one of a newer format.

        Example:
            >>> AtlasModel.load("saved").predict()
        """
        given = make_settings({**settings, "output": output})
        destination = Destination(os.fspath(output), runtime := Runtime(given))
        runtime.scratch = ScratchTables(destination)
        saved = open_model(destination)
        run = Run("forecast", as_fitted(given, saved.fitted), ProgressLog())
        return cls(saved, run, _Frames(runtime, as_spark=not isinstance(saved.states, LocalBlocks)))

    def close(self) -> None:
        """Free what the model keeps in Spark. Neither it nor its Spark frames may be used afterwards."""
        self._frames.runtime.close()

    @property
    def effects(self) -> pd.DataFrame:
        """The `effects` table: each covariate's estimated effect on sales, with its standard error.

        Under the default model, it is how far the model's own forecasts move when the plan changes.
        """
        return _to_pandas(effects_table(self._saved.fitted))

    @property
    def anomalies(self) -> FrameT:
        """The `anomalies` table: each run of cells that the fit set aside, with what sold and what was expected."""
        anomalies: FrameT = self._frames.of(forecast.anomaly_rows(self._saved))
        return anomalies

    @property
    def rivals(self) -> pd.DataFrame:
        """The `rivals` table: the pairs of neighbouring stores, how their sales move together, and who would gain."""
        return _to_pandas(rivals_table(self._saved.fitted))

    @property
    def weights(self) -> pd.DataFrame:
        """The `weight` of each `member` of the default model, in the mean over the horizon."""
        return pd.DataFrame(self._saved.fitted.weight_records(), columns=["split", "member", "weight"])

    @property
    def candidates(self) -> pd.DataFrame:
        """The hyperparameters that validation tried, each with its error in the column `rmse`."""
        return pd.DataFrame(self._saved.fitted.candidate_records())

    @property
    def fits(self) -> pd.DataFrame:
        """Each factorization's hyperparameters, as set or chosen, and its losses."""
        return pd.DataFrame(self._saved.fitted.fit_records())

    @property
    def losses(self) -> list[float]:
        """The loss of the first factorization after each sweep."""
        return self._saved.fitted.losses

    @property
    def warnings(self) -> list[str]:
        """Every warning of the fit and of the forecasts so far."""
        return list(self._run.progress.warnings)

    def __repr__(self) -> str:
        facts = notebook.summary(self._saved.fitted, [])
        return f"<AtlasModel: {'; '.join(f'{name} {text}' for name, text in facts.items())}>"

    def _repr_html_(self) -> str:
        return notebook.summary_html(self._saved.fitted, self.warnings)

    def _settings_with(self, changes: Mapping[str, Any], allowed: type = PredictKeywords) -> Settings:
        settings = make_settings({**self._run.settings.model_dump(exclude_unset=True), **changes})
        if fixed := sorted(set(changes) - set(allowed.__annotations__)):
            raise SettingsError(f"{fixed[0]} is a setting of the fit. Pass it to Atlas, and fit again.")
        return as_fitted(settings, self._saved.fitted)

    def _predict(
        self, future: TableLike | Plan | None, settings: Settings, store_plan: StorePlan | None = None
    ) -> Prediction:
        plan = self._plan(future, settings)
        return predict_saved(self._saved, plan, settings, self._frames.runtime, self._run.progress, store_plan)

    def _plan(self, future: TableLike | Plan | None, settings: Settings) -> Plan | None:
        source = next((each for each in (future, self._future, settings.future) if each is not None), None)
        if isinstance(source, Plan):
            return source
        return forecast.plan_for(source, self._saved.fitted.axes, settings, self._frames.runtime, self._run.progress)

    def _store_plan(self, given: TableLike | None, settings: Settings) -> StorePlan | None:
        source = settings.store_plan if given is None else given
        return store_plan_for(source, self._saved.fitted, settings, self._frames.runtime, self._run.progress)


@dataclass(frozen=True)
class Backtest(Generic[FrameT]):
    """The result of `backtest`.

    Attributes:
        metrics: The `metrics` table: each method's errors, overall and by horizon, window, region and product group.
        predictions: The `backtests` table: each scored cell, with its actual sales and every method's forecast.
        warnings: Everything that deserves a look.
    """

    metrics: pd.DataFrame
    predictions: FrameT
    warnings: list[str] = field(repr=False)


@shows_keywords(BacktestKeywords, defaults=True)
def backtest(
    sales: FrameT | ArrowTable | PolarsFrame | PathLike | None = None,
    stores: TableLike | None = None,
    products: TableLike | None = None,
    *,
    store_covariances: TableLike | None = None,
    product_covariances: TableLike | None = None,
    events: TableLike | None = None,
    future: TableLike | None = None,
    config: PathLike | None = None,
    **settings: Unpack[BacktestKeywords],
) -> Backtest[FrameT]:
    """Score the model from rolling origins, beside simple methods. Each window is fitted on its own past alone.

    It writes no table and logs nothing to MLflow; the `backtest` command does both.

    Args:
        sales: The sales, as in `Atlas.fit`.
        stores: The store table.
        products: The product table.
        store_covariances: Targets for the competition penalty.
        product_covariances: The same for pairs of products.
        events: Recurring events, one-offs and closures.
        future: A price list or a promotion calendar of the past periods.
        config: A YAML file of settings, which the keywords override.
        **settings: The settings of `Atlas`. `windows` is the number of origins, which are one `horizon` apart.

    Returns:
        The errors and the scored cells.

    Raises:
        InputError: A table cannot be read, or the history is too short to hold any of it out.

    Example:
        >>> backtest(sales, windows=2, horizon=4).metrics.query("scope == 'overall'")
    """
    made, progress = Atlas(config=config, **settings)._settings, ProgressLog()
    with _reading(made, sales, stores, products, store_covariances, product_covariances, events, future) as (
        given,
        runtime,
    ):
        packed = pack(given, made, runtime, progress)
        scores = score(packed, made, progress)
    predictions = _Frames.for_sales(given.sales, packed.on_spark, runtime).of(scores.predictions)
    return Backtest(_to_pandas(scores.metrics), predictions, progress.warnings)


@dataclass(frozen=True)
class _Frames:
    """Turns result tables into the kind of frame that the user expects."""

    runtime: Runtime
    as_spark: bool

    @classmethod
    def for_sales(cls, sales: object, on_spark: bool, runtime: Runtime) -> _Frames:
        return cls(runtime, as_spark=not is_in_memory(sales) and (on_spark or hasattr(sales, "sparkSession")))

    def of(self, rows: Rows) -> Any:
        if self.as_spark:
            return self.runtime.engine.frame(rows.parts, rows.schema)
        return _to_pandas(pa.concat_tables(rows.parts.collect()))


@contextmanager
def _reading(settings: Settings, *frames: TableLike | None) -> Iterator[tuple[InputTables, Runtime]]:
    """Give the input tables and a runtime for them. If the work fails, Spark's caches are freed."""
    check_extras(settings)
    given = input_tables(settings, *frames)
    runtime = Runtime(
        settings, session=None if is_in_memory(given.sales) else getattr(given.sales, "sparkSession", None)
    )
    if settings.output:
        runtime.scratch = ScratchTables(Destination(settings.output, runtime))
    try:
        yield given, runtime
    except Exception:
        runtime.close()
        raise


def _to_pandas(table: pa.Table) -> pd.DataFrame:
    """Convert so that whole-number ids stay whole beside nulls, and times are in the unit that pandas joins on."""
    frame = table.to_pandas(date_as_object=False, coerce_temporal_nanoseconds=True)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count:
            frame[name] = pd.array(column.to_pylist(), dtype="Int64")
    return frame
