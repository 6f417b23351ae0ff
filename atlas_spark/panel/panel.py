"""The store x product x period tensor of sales, the axes that index it, and the levels at which it is added up."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlas_spark.arrays import BoolArray, IntArray
from atlas_spark.engines.blocks import Blocks
from atlas_spark.panel.axis import Axis
from atlas_spark.panel.block import Block
from atlas_spark.panel.calendar import Calendar
from atlas_spark.panel.series import Series
from atlas_spark.panel.statistics import PanelStatistics
from atlas_spark.tags import stored

TOTAL_LEVELS = ("chain", "region", "product_group", "store", "product")


@stored("covariate")
class Covariate:
    """One numeric column of `Series.covariates`. A category has one for each level but its commonest."""

    column: str
    level: str | None = None

    @property
    def name(self) -> str:
        return self.column if self.level is None else f"{self.column}={self.level}"


@stored("axes")
class Axes:
    """The stores, products, calendar and covariates that index a panel's arrays."""

    stores: Axis
    products: Axis
    calendar: Calendar
    covariates: tuple[Covariate, ...] = ()

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.stores), len(self.products), self.calendar.periods


@dataclass(frozen=True)
class Panel:
    """Sales by store, product and period: blocks on an engine, with their axes and statistics on the driver.

    A panel made from another keeps its store and product positions, whether or not they still have rows.
    """

    axes: Axes
    blocks: Blocks[Block]
    stats: PanelStatistics

    @classmethod
    def of(cls, axes: Axes, blocks: Blocks[Block]) -> "Panel":
        """Build a panel, caching the blocks and computing their statistics in one pass. Call `release` when done."""
        cached = blocks.cache()
        return cls(axes, cached, cached.total(partial(PanelStatistics.of, axes.shape)))

    def transform(self, function: Callable[[Series], Series]) -> "Panel":
        """Return a new cached panel, made by applying a function to each tile's series."""
        return Panel.of(self.axes, self.blocks.map(lambda block: block.transform(function)))

    def until(self, periods: int) -> "Panel":
        """Return the panel as it was known after its first `periods` periods."""
        axes = replace(self.axes, calendar=self.axes.calendar.until(periods))
        return replace(self, axes=axes).transform(lambda series: series.until(periods))

    def subset(self, stores: BoolArray, products: BoolArray) -> "Panel":
        """Return the panel of the stores and products that two masks over the axes select."""
        return self.transform(partial(within, stores, products))

    def release(self) -> None:
        self.blocks.release()


def within(stores: BoolArray, products: BoolArray, series: Series) -> Series:
    """Return the series whose store and product are both selected by masks over the axes."""
    return series.take(stores[series.stores] & products[series.products])


def level_members(level: str, axes: Axes, stores: IntArray, products: IntArray) -> tuple[IntArray, int]:
    """Return the member of `level` that each store-product pair belongs to, and the number of members.

    For regions and product groups, one extra last member collects the stores or products that have none.
    """
    if level == "chain":
        return np.zeros(len(stores), np.int32), 1
    axis, positions = (axes.stores, stores) if level in ("store", "region") else (axes.products, products)
    if level in ("store", "product"):
        return positions, len(axis)
    return axis.groups[positions] % (len(axis.group_names) + 1), len(axis.group_names) + 1
