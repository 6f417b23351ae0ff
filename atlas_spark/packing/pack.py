"""Read, check and pack the sales."""

import datetime
import operator
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from atlas_spark.engines.blocks import Blocks
from atlas_spark.engines.runtime import Runtime
from atlas_spark.errors import InputError, SettingsError
from atlas_spark.packing.assembly import assemble, count_series
from atlas_spark.packing.axes import build_axes
from atlas_spark.packing.block_layout import BLOCK_VALUES, BlockLayout, ensemble_load, forecast_load, lay_out
from atlas_spark.packing.completion import Completion, with_stock
from atlas_spark.packing.description import describe, input_warnings
from atlas_spark.packing.fiscal import fiscal_warnings, oriented
from atlas_spark.packing.inputs import InputTables, Keys, found_columns, open_inputs
from atlas_spark.packing.one_store import check_one_store
from atlas_spark.packing.outliers import find_outliers
from atlas_spark.packing.periods import even_times, infer_calendar, number_labels, spaced_times
from atlas_spark.packing.plans import Plan
from atlas_spark.packing.slabs import RowFilter, Slab, SlabMaker, scan, ticks
from atlas_spark.packing.survey import Survey
from atlas_spark.packing.told import Told
from atlas_spark.panel import Axes, Block, Labels, Panel, PanelStatistics
from atlas_spark.progress import ProgressLog
from atlas_spark.reading.source import Source
from atlas_spark.settings.declaration import InputSettings, Settings


@dataclass(frozen=True)
class PackedSales:
    """The result of `pack`: a panel for each split, with the axes, the statistics and how the input was read."""

    keys: Keys
    axes: Axes
    layout: BlockLayout
    blocks: Blocks[Block]  # of all splits
    panels: dict[int, Panel]  # by split, for those with rows
    stats: PanelStatistics
    source: str
    version: str
    understood: dict[str, str]
    on_spark: bool
    columns: dict[str, str | tuple[str, ...]]  # the settings for the keys and the target, as they were found
    plan: Plan | None = None  # of `future`, if there are covariates
    unfilled: Plan | None = None  # the rows of the sales whose target is empty


def pack(given: InputTables, settings: Settings, runtime: Runtime, progress: ProgressLog) -> PackedSales:
    """Read and check the input tables, and pack the sales into cached blocks, with one panel for each split."""
    with progress.stage("Read"):
        inputs = open_inputs(given, settings, runtime)
        progress.warn(*inputs.sales.warnings, *(warning for table in inputs.tables for warning in table.warnings))
        scanned, survey, labelled = scan_sales(inputs.sales, inputs.keys, inputs.labels, settings, runtime, progress)
        target, found = settings.target_col, found_columns(inputs, settings)
        settings = settings.replace(**found)  # so that plans and events are read as the sales were
        if inputs.assumes_one_store:
            check_one_store(inputs.sales, scanned, survey)
    with progress.stage("Pack"):
        times = even_times(ticks(survey.times.values), labelled)
        calendar, unfinished = infer_calendar(times, labelled, settings.freq)
        calendar = oriented(calendar, inputs.sales.spelling[inputs.keys[2]], survey.time_sales)
        progress.warn(*unfinished, *fiscal_warnings(calendar))
        built = build_axes(inputs, survey, settings, progress)
        told = Told(given, inputs, survey, settings, runtime, progress)
        axes, fixed, plan = told.on(Axes(built.stores, built.products, calendar))
        on_spark = runtime.on_spark(survey.rows)
        slabs, cells = runtime.place(scanned, on_spark), built.store_rows
        if settings.absent == "zero":
            cells = count_series(slabs, axes, survey.rows // BLOCK_VALUES + 1) * calendar.periods
            if not on_spark and runtime.on_spark(int(cells.sum())):
                on_spark, slabs = True, runtime.place(scanned, True)
        further = len(axes.covariates) + axes.has_stock
        cores, values = runtime.engine.cores() if on_spark else 1, cells * (1.0 + further)
        if on_spark:
            series = cells * (
                1 / calendar.periods if settings.absent == "zero" else survey.pairs.estimate / survey.rows
            )
            is_cached = runtime.engine.may_cache
            values = np.maximum(values, forecast_load(series, len(axes.products), settings, is_cached))
            if settings.model == "auto":
                values = np.maximum(values, ensemble_load(series, cells, *axes.shape[1:], further, is_cached))
        layout = lay_out(built.splits, axes.stores.groups, values, built.product_rows, cores, runtime.settings.blocks)
        layout = layout.beside(axes.schedule.stores.likes) if axes.schedule else layout
        blocks = assemble(slabs, with_stock(axes, settings.in_stock_col), fixed, layout, settings.absent == "zero")
        unfilled = _unfilled(inputs.sales, scanned, survey, settings)
        completion = Completion(axes, layout, settings.in_stock_col, settings.price_col)
        blocks = completion.apply(blocks.cache(), [each for each in (plan, unfilled) if each], runtime, progress)
        panels = _panels(axes, layout, blocks)
        scanned.release()

    stats, periods = reduce(operator.add, (panel.stats for panel in panels.values())), calendar.locate(times)
    packed_rows = int(survey.times.rows[(periods >= 0) & (periods < calendar.periods)].sum())
    planned_rows = unfilled.rows_in(calendar, range(calendar.periods, 2**62)) if unfilled else 0
    progress.warn(*input_warnings(axes, stats, survey, packed_rows, planned_rows))
    source = inputs.sales
    columns = ", ".join(source.spelling[name] or "no store" for name in (*inputs.keys, target))
    understood = {**source.understood, "columns": columns, **describe(axes, stats, survey)}
    keys = Keys.of(source, inputs.keys)
    return PackedSales(
        keys,
        axes,
        layout,
        blocks,
        panels,
        stats,
        source.name,
        source.version,
        understood,
        on_spark,
        found,
        plan,
        unfilled,
    )


def scan_sales(
    source: Source,
    keys: tuple[str, str, str],
    labels: tuple[tuple[str, str], ...],
    settings: InputSettings,
    runtime: Runtime,
    progress: ProgressLog,
) -> tuple[Blocks[Slab], Survey, Labels]:
    """Scan and check the sales, and return the slabs, their survey and how the periods are labelled.

    It takes one pass over the rows, unless outliers are to be skipped. `keys` and `labels` are as in `Inputs`.
    """
    covariates = tuple(
        name for name in (*settings.covariates, settings.in_stock_col) if name and name in source.spelling
    )
    row_filter = RowFilter(last=_last_time(settings.as_of, source))
    maker = SlabMaker(source.parser, keys, settings.target_col, covariates, labels, row_filter)
    while True:
        slabs, survey = scan(source, maker, runtime)
        progress.warn(*survey.bad.settle(source.name, settings.bad_rows))
        _check_counts(survey, source, keys)
        times = ticks(survey.times.values)
        labelled = number_labels(times, settings.freq) if source.time_type == "period" else "dates"
        outliers = find_outliers(survey, maker.row_filter, spaced_times(times, labelled))
        if outliers is None:
            return slabs, survey, labelled
        slabs.release()
        if settings.bad_rows == "fail":
            raise InputError(f"{source.name}: {outliers.problem} Correct that, or pass --bad-rows skip.")
        progress.warn(f"{source.name}: {outliers.problem} That was left out.")
        maker = replace(maker, row_filter=outliers.without)


def _unfilled(source: Source, slabs: Blocks[Slab], survey: Survey, settings: InputSettings) -> Plan | None:
    """The rows whose target is empty, as a plan that outlives the slabs."""
    if not (survey.empty and survey.facts):
        return None
    rows = slabs.map(operator.attrgetter("unfilled")).cache()
    return Plan(source.name, rows, rows.total(operator.attrgetter("survey")), settings, is_whole=False)


def _last_time(as_of: datetime.date | int | None, source: Source) -> int | None:
    if as_of is None:
        return None
    if isinstance(as_of, int) != (source.time_type == "period"):
        kind = "a period number" if source.time_type == "period" else "a date such as 2024-12-31"
        raise SettingsError(f"--as-of must be {kind}, as the times of {source.name} are.")
    return as_of if isinstance(as_of, int) else int(np.datetime64(as_of, "D").astype(np.int64))


def _check_counts(survey: Survey, source: Source, keys: tuple[str, str, str]) -> None:
    if not survey.rows:
        remedy = "Check --as-of." if survey.outside else "Check the table and --target-col."
        raise InputError(f"{source.name} has no rows with sales. {remedy}")
    store, product, time = (source.spelling[name] for name in keys)
    survey.stores.check(source.name, store, "That is the limit: check --store-col.")
    survey.products.check(source.name, product, "That is the limit: check --product-col.")
    survey.times.check(source.name, time, "That is the limit: check --time-col.")


def _panels(axes: Axes, layout: BlockLayout, blocks: Blocks[Block]) -> dict[int, Panel]:
    """Return the panel of each split that has rows. One pass computes the statistics of all of them."""
    block_stats, panels = blocks.map(partial(PanelStatistics.of_block, axes.shape)).collect(), {}
    for split in range(len(layout.splits.names)):
        numbers = layout.numbers(split)
        stats = PanelStatistics.total(len(axes.products), (block_stats[number] for number in numbers))
        if stats.rows:
            panels[split] = Panel(axes, blocks.only(numbers) if len(numbers) < layout.count else blocks, stats)
    return panels
