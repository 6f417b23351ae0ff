"""Planned covariates, sent to the blocks whose forecasts they change."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from atlas_spark.engines.blocks import Blocks
from atlas_spark.engines.local import LocalBlocks
from atlas_spark.engines.runtime import Runtime
from atlas_spark.errors import InputError, SettingsError
from atlas_spark.forecasting.block_forecast import PlanUse
from atlas_spark.packing.assembly import Piece, by_block, join, locate
from atlas_spark.packing.inputs import key_columns, read_options
from atlas_spark.packing.slabs import Slab, SlabMaker, scan
from atlas_spark.panel import Axes, Series
from atlas_spark.progress import ProgressLog
from atlas_spark.reading.columns import InputColumn
from atlas_spark.reading.opening import open_table
from atlas_spark.settings.declaration import InputSettings
from atlas_spark.training.fitted import BlockState, FittedModel


@dataclass(frozen=True)
class Plan:
    """The rows of a `--future` table."""

    slabs: Blocks[Slab]
    rows: int

    def warnings(self, use: PlanUse) -> list[str]:
        found = (
            (self.rows - use.cells, "rows of the plan met no forecast cell of their own. Check their dates and ids."),
            (use.missing, "planned values are missing, and took their series' usual value."),
            (use.clipped, "planned values are far outside what their product has had, and were bounded."),
        )
        return [f"{count:,} {what}" for count, what in found if count]


def read_plan(source: Any, axes: Axes, settings: InputSettings, runtime: Runtime, progress: ProgressLog) -> Plan | None:
    """Read and check a table of planned covariates, if one is given."""
    if source is None:
        return None
    if not axes.covariates:
        raise SettingsError("--future plans covariates, and this model has none. Fit one with --covariates.")
    store, product, time = keys = key_columns(settings)
    kinds = {
        c.column: InputColumn(c.column, "label" if c.level else "number", "--covariates", False)
        for c in axes.covariates
    }
    plan = open_table(source, [*keys, *kinds.values()], read_options(settings, own=False), runtime.spark)
    planned = tuple(name for name in kinds if name in plan.spelling)
    if not planned:
        raise InputError(f"{plan.name} has none of the covariates ({', '.join(kinds)}). Add a column for one of them.")
    if (plan.time_type == "period") == (axes.calendar.labelled == "dates"):
        example = axes.calendar.label(axes.calendar.periods)
        raise InputError(f'{plan.name}: give "{settings.time_col}" as the sales do, such as {example}.')
    maker = SlabMaker(plan.parser, (store.name, product.name, time.name), None, planned)
    slabs, survey = scan(plan, maker, runtime)
    progress.warn(*plan.warnings, *survey.bad.settle(plan.name, settings.bad_rows))
    if not survey.rows:
        raise InputError(f"{plan.name} has no rows. Add the planned cells, or leave out --future.")
    return Plan(slabs, survey.rows)


def with_plan(
    fitted: FittedModel, horizon: int, states: Blocks[BlockState], slabs: Blocks[Slab], runtime: Runtime
) -> Blocks[tuple[BlockState, Series | None]]:
    """Shuffle the plan's rows to their blocks, and pair each block's state with its part of the plan."""
    axes, layout = fitted.axes, fitted.layout
    ahead = range(axes.calendar.periods, axes.calendar.periods + horizon)

    def route(value: BlockState | Slab) -> Iterator[tuple[int, BlockState | Piece]]:
        if isinstance(value, BlockState):
            return iter([(value.block, value)])
        piece = locate(axes, ahead, value)
        pairs = piece.stores, piece.products
        blocks = by_block(layout, piece.take((layout.splits.of(*pairs) >= 0) & (layout.block_of(*pairs) >= 0)))
        return ((number, part) for number, part in blocks if len(part.stores) and number in with_state)

    with_state = {number for split in fitted.splits for number in layout.numbers(split.number)}
    both = states.union(runtime.place(slabs, on_spark=not isinstance(states, LocalBlocks)))
    return both.regroup(route, partial(_merge, axes, horizon), layout.count)


def _merge(axes: Axes, horizon: int, _: int, values: list[BlockState | Piece]) -> tuple[BlockState, Series | None]:
    (state,) = (value for value in values if isinstance(value, BlockState))
    pieces = [value for value in values if isinstance(value, Piece)]
    return state, Series.join(list(join(axes, horizon, {}, pieces))) if pieces else None
