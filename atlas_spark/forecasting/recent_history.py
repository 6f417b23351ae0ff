"""Recent history of the largest totals and of the notable pairs, saved with the model for reports and plots."""

from functools import partial, reduce

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray, add_into
from atlas_spark.forecasting.overview import ForecastOverview, NotablePairs
from atlas_spark.packing.pack import PackedSales
from atlas_spark.panel import TOTAL_LEVELS, Axes, Block, Grouping, Panel, find, pair_keys
from atlas_spark.tags import stored

LARGEST_MEMBERS = 2000  # of each level
_PERIODS = {7: 400, 52: 110}  # enough to show the same time last year


@stored("recent_history")
class RecentHistory:
    """Sales of the last periods. Both dicts have a key for each level of totals, and one for "pair"."""

    members: dict[str, IntArray]  # sorted, as `level_members` or `pair_keys` numbers them
    sales: dict[str, FloatArray]  # (members, the last periods); a pair has NaN where it has no row
    notable: NotablePairs
    period_rows: IntArray  # of the input, for the guard `thin`
    period_sales: FloatArray  # of all that is forecast, for the guard `drift`; NaN where a period has no rows

    @classmethod
    def of(cls, packed: PackedSales, panels: list[Panel], overview: ForecastOverview) -> "RecentHistory":
        axes, stats, chosen = packed.axes, packed.stats, {"pair": overview.notable.keys}
        first = max(0, axes.calendar.periods - _PERIODS.get(axes.calendar.season, 60))
        for level in TOTAL_LEVELS:
            present = (sums := overview.totals[level]).present
            order = np.argsort(-sums.expected[present].sum(axis=1), kind="stable")
            chosen[level] = np.sort(present[order[:LARGEST_MEMBERS]])
        parts = [part for panel in panels for part in panel.blocks.map(partial(_add_up, axes, first, chosen)).collect()]
        sales = {level: reduce(np.add, (part[level] for part in parts)) for level in parts[0]}
        sales["pair"] = np.where(sales.pop("rows") > 0, sales["pair"], np.nan)
        totals = np.where(stats.period_rows > 0, sum(panel.stats.period_sales for panel in panels), np.nan)
        return cls(chosen, sales, overview.notable, stats.period_input_rows, totals)


def _add_up(axes: Axes, first: int, chosen: dict[str, IntArray], block: Block) -> dict[str, FloatArray]:
    periods = axes.calendar.periods - first
    sizes = {level: len(among) for level, among in chosen.items()} | {"rows": len(chosen["pair"])}
    sums: dict[str, FloatArray] = {name: np.zeros((size, periods)) for name, size in sizes.items()}

    groupings = {level: Grouping.of_level(level, axes) for level in TOTAL_LEVELS}

    def add(name: str, places: IntArray, values: FloatArray) -> None:
        add_into(sums[name], places[places >= 0], values[places >= 0].astype(np.float64))

    for whole in block:
        series = whole.between(first, whole.periods)
        for level, grouping in groupings.items():
            add(level, find(grouping.members(series.stores, series.products), chosen[level]), series.sales)
        pairs = find(pair_keys(series.stores, series.products), chosen["pair"])
        add("pair", pairs, series.sales)
        add("rows", pairs, series.seen.astype(np.float32))
    return sums
