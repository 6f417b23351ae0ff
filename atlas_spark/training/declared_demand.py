"""Turn sales into demand, as far as the user's tables tell: stock, closures, one-off events and inherited history.

Both models are trained on the result. A cell that was on sale for a part of its period is scaled up to the whole, and
one with too small a part is set aside.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray, ratio
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.time_grid import TimeGrid
from atlas_spark.errors import InputError
from atlas_spark.panel import DECLARED, IN_STOCK, Anomalies, Axes, Block, CellKind, Panel, Series
from atlas_spark.training.inheritance import Inheritance
from atlas_spark.training.open_flags import open_flags

_LEAST_SHARE = 0.3  # of its demand that a cell must have been able to sell
_SHARES = np.linspace(0, 1, 11)  # in stock, at which the share of demand that is met is measured
_PRIOR_CELLS = 100  # for which the share that is met is taken to be the share in stock


@dataclass(frozen=True)
class Demand:
    axes: Axes
    met: FloatArray  # the share of demand that is sold at each of _SHARES
    inheritance: Inheritance | None
    open_flags: tuple[int, ...]  # the covariates whose zero means closed

    @classmethod
    def of(cls, panel: Panel, stores: BoolArray, products: BoolArray) -> "Demand":
        """Measure what partial stock costs. The masks select the ids that this panel's model forecasts."""
        met: FloatArray = _SHARES
        if panel.axes.has_stock:
            met = _shares_met(*panel.blocks.total(partial(_stock_sums, TimeGrid(panel.axes.calendar, 1))))
        return cls(panel.axes, met, Inheritance.of(panel, stores, products), open_flags(panel))

    @property
    def changes_sales(self) -> bool:
        return self.axes.has_stock or self.axes.schedule is not None or bool(self.open_flags)

    def __call__(self, block: Block) -> Block:
        """The block's demand. It keeps every series and row, and `Series.usable` tells which to learn from."""
        if not self.changes_sales:
            return block
        block = block.transform(self._scaled)
        return self.inheritance(block) if self.inheritance else block

    def to_train_on(self, panel: Panel) -> Panel:
        """The panel of usable demand. Unless it is the given one, it is cached and must be released."""
        if not self.changes_sales:
            return panel
        usable = Panel.of(panel.axes, panel.blocks.map(lambda block: self(block).transform(Series.only_usable)))
        if not usable.stats.rows:
            raise InputError(
                "Every row is out of stock, closed, or outside its first and last day, so there is nothing to learn "
                "from. Check --in-stock-col, --start-col, --end-col and --events."
            )
        return usable

    def set_aside(self, demand: Block) -> Anomalies:
        """The runs of a block of demand that the user's tables set aside."""
        grid, found = TimeGrid(self.axes.calendar, 1), []
        for whole in demand if self.changes_sales else ():
            series = whole.between(grid.start, whole.periods)
            kinds, expected = np.where(series.seen, series.extras[DECLARED], 0), _around(series, series.usable, grid)
            pairs = series.stores, series.products
            found.append(Anomalies.of_cells(pairs, kinds.astype(np.int8), series.sales, expected, grid.start, True))
        return Anomalies.join(found)

    def could_have_a_row(self, series: Series) -> BoolArray:
        """The cells whose lack of a row says something of the series."""
        possible = self.axes.open_shares((series.stores, series.products), range(series.periods)) > 0
        if self.inheritance:
            inherited, waiting = self.inheritance.spans(series)
            possible = (possible | inherited) & ~waiting
        return possible | series.seen

    def _scaled(self, series: Series) -> Series:
        axes, pairs, periods = self.axes, (series.stores, series.products), range(series.periods)
        opened, in_stock = axes.open_shares(pairs, periods), _in_stock(series)
        opened = opened * np.all(series.covariates[list(self.open_flags)] != 0, axis=0)
        share = opened * np.interp(in_stock, _SHARES, self.met).astype(np.float32)
        is_one_off = axes.schedule is not None and axes.shares(axes.schedule.one_offs, pairs, periods) > 0
        is_of_kind: dict[CellKind, BoolArray] = {
            CellKind.CLOSED: opened < _LEAST_SHARE,
            CellKind.STOCK_OUT: share < _LEAST_SHARE,
            CellKind.ONE_OFF: series.seen & is_one_off,
            CellKind.ESTIMATED: (opened < 1) | (in_stock < 1),
        }
        kinds: IntArray = np.select(list(is_of_kind.values()), list(is_of_kind))
        sales = series.sales / np.where(kinds == CellKind.ESTIMATED, share, np.float32(1))
        extras = {name: values for name, values in series.extras.items() if name != IN_STOCK}
        return replace(series, sales=sales, extras={**extras, DECLARED: kinds.astype(np.float32)})


def _in_stock(series: Series) -> FloatArray:
    return np.nan_to_num(series.extras.get(IN_STOCK, np.ones_like(series.sales)), nan=1)


def _around(series: Series, counted: BoolArray, grid: TimeGrid) -> FloatArray:
    """The mean sales of the counted cells around each cell."""
    return grid.local_mean(series.sales * counted, counted, tuning.BASELINE_WEEKS)


def _shares_met(sales: FloatArray, expected: FloatArray, cells: FloatArray) -> FloatArray:
    """The share of demand that is met at each of _SHARES, from `_stock_sums`.

    Shelves empty on busy days, so a cell that is nearly in stock may outsell the fully stocked ones around it. That
    excess is demand, and is divided out. Shelves also empty late, when few still shop, so half a day in stock may meet
    far more than half. At best, demand falls evenly to nothing over the period, which bounds the share.
    """
    measured = (ratio(sales, expected) * cells + _SHARES * _PRIOR_CELLS) / (cells + _PRIOR_CELLS)
    met = np.maximum.accumulate(np.append(measured[:-1] / max(measured.max(), 1), 1))
    bounded: FloatArray = np.minimum(met, 1 - (1 - _SHARES) ** 2)
    return bounded


def _stock_sums(grid: TimeGrid, block: Block) -> FloatArray:
    """For each of _SHARES: the sales of its cells, those of fully stocked cells around them, and their number."""
    sums = np.zeros((3, len(_SHARES)))
    for whole in block:
        series = whole.between(grid.start, whole.periods)
        in_stock = _in_stock(series)
        expected = _around(series, series.seen & (in_stock == 1), grid)
        cells = series.seen & (in_stock < 1) & (expected > 0)
        places = np.rint(in_stock[cells] * (len(_SHARES) - 1)).astype(np.int64)
        sums += [np.bincount(places, values, len(_SHARES)) for values in (series.sales[cells], expected[cells], None)]
    return sums
