"""What is known ahead of time, promotions and the calendar's rhythms, fitted on all blocks and taken out first."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.ensemble import promotions, rhythms
from atlas_spark.ensemble.promotions import Departures, Scales, Siblings, lift_of, pull
from atlas_spark.ensemble.shrinkage import Evidence, product_coefficients, series_coefficients
from atlas_spark.ensemble.sums import Adder, Keyed, ratio
from atlas_spark.ensemble.timeline import Timeline
from atlas_spark.panel.block import Block
from atlas_spark.panel.panel import Panel
from atlas_spark.panel.series import Series
from atlas_spark.tags import stored

_NEWTON_STEPS = 2  # for the products; each series then takes one of its own


@stored("response")
class Response:
    """How some series, or products, answer to a plan and to the calendar."""

    promotions: FloatArray  # (members, promotion terms)
    rhythms: FloatArray  # (members, rhythm terms)
    usual: FloatArray  # (members, covariates), NaN if never known
    latest: FloatArray  # (members, covariates) the departure in the last period


@dataclass(frozen=True)
class Lifted:
    """A tile of series, in units of mean sales, with the lifts that they had."""

    series: Series
    promotion: FloatArray  # (series, periods)
    rhythm: FloatArray  # (series, periods)
    response: Response

    def stored(self) -> Series:
        """For later passes, which need only the whole lift. It takes the covariates' place."""
        return replace(self.series, covariates=(self.promotion * self.rhythm)[None])


def exposure(stored: Series) -> FloatArray:
    """(series, periods): the lift where a row was seen, and else zero. Sales over it are a level."""
    return np.where(stored.seen, stored.covariates[0], 0)


@stored("lifts")
class Lifts:
    timeline: Timeline
    unit: float  # of sales
    scales: Scales
    rhythm_terms: FloatArray  # (periods + horizon, terms)
    shelf_groups: IntArray  # (products,)
    products: Response

    def of(self, block: Block) -> Iterator[Lifted]:
        """The block's tiles, with each store's and each series' own departure from its product."""
        tiles = Tiles.of(self, block)
        if not tiles.series:
            return
        stores = np.concatenate([series.stores for series in tiles.series])
        products = np.concatenate([series.products for series in tiles.series])
        of_promotions, of_rhythms = map(Evidence.join, zip(*(self._evidence(*tile) for tile in tiles), strict=True))
        promoted = series_coefficients(of_promotions, self.products.promotions[products], stores, promotions.RIDGES)
        rhythmic = series_coefficients(of_rhythms, self.products.rhythms[products], stores, rhythms.RIDGES)
        for (series, terms), own, rows in zip(tiles, tiles.departures, tiles.rows, strict=True):
            response = Response(promoted[rows], rhythmic[rows], own.usual.T, own.values[:, :, -1].T.copy())
            rhythm = rhythms.rhythm_lift(self.rhythm_terms[: series.periods], response.rhythms)
            yield Lifted(series, lift_of(pull(terms, response.promotions)), rhythm, response)

    def prepared(self, whole: Series) -> Series:
        """The timeline's periods in units of mean sales. Returns, and zeros before a launch, are left out."""
        series = whole.between(self.timeline.start, whole.periods)
        sales = np.maximum(series.sales, 0) * np.float32(1 / self.unit)
        launch = (whole.sales > 0).argmax(axis=1) - self.timeline.start
        seen = series.seen & (np.arange(series.periods) >= launch[:, None])
        # A series starts with a sale however seldom it sells, so that one counts only as often as it does sell.
        launched = np.flatnonzero(launch >= 0)
        sales[launched, launch[launched]] *= ratio(np.count_nonzero(sales, axis=1), seen.sum(axis=1))[launched]
        return replace(series, sales=sales, seen=seen)

    def expected(self, series: Series, lift: FloatArray) -> FloatArray:
        """The sales of each seen cell, from this lift and the periods around it."""
        lift, nearby = lift * series.seen, self.timeline.nearby(promotions.BASELINE_WEEKS)
        expected: FloatArray = ratio(series.sales @ nearby, lift @ nearby) * lift
        return expected

    def _evidence(self, series: Series, terms: FloatArray) -> tuple[Evidence, Evidence]:
        pulls = pull(terms, self.products.promotions[series.products])
        expected, timeline = self.expected(series, lift_of(pulls)), self.timeline
        return (
            promotions.lift_evidence(terms, series.sales, expected, pulls, timeline.decay(timeline.year)),
            rhythms.rhythm_evidence(self.rhythm_terms, series.sales, expected, timeline.calendar.freq == "W"),
        )

    def _product_sums(self, block: Block) -> Iterator[Keyed]:
        tiles = Tiles.of(self, block)
        for (series, terms), own in zip(tiles, tiles.departures, strict=True):
            evidence = [part.packed() for part in self._evidence(series, terms)]
            usual = [np.nan_to_num(own.usual.T), ~np.isnan(own.usual.T)]
            yield series.products, np.column_stack([*evidence, *usual])


@dataclass(frozen=True)
class Tiles:
    """A block's prepared series. The promotion terms are made on use, being several times their size."""

    series: list[Series]
    departures: list[Departures]
    siblings: Siblings | None

    @classmethod
    def of(cls, lifts: Lifts, block: Block) -> "Tiles":
        tiles, departures = [], []
        for series in map(lifts.prepared, block):
            departures.append(Departures.of(series, lifts.scales, lifts.timeline))
            tiles.append(replace(series, covariates=np.zeros((0, *series.sales.shape), np.float32)))
        if not tiles:
            return cls([], [], None)
        siblings = Siblings.of(
            np.concatenate([series.stores for series in tiles]),
            np.concatenate([lifts.shelf_groups[series.products] for series in tiles]),
            np.concatenate([shelf_weights(series, lifts.timeline) for series in tiles]),
            [own.values[: lifts.scales.full] for own in departures],
        )
        return cls(tiles, departures, siblings)

    @property
    def rows(self) -> list[slice]:
        ends = np.cumsum([len(series) for series in self.series])
        return [slice(end - len(series), end) for series, end in zip(self.series, ends, strict=True)]

    def __iter__(self) -> Iterator[tuple[Series, FloatArray]]:
        for series, own, rows in zip(self.series, self.departures, self.rows, strict=True):
            assert self.siblings is not None
            yield series, self.siblings.terms(rows, own.values)


def shelf_weights(series: Series, timeline: Timeline) -> FloatArray:
    """(series,) how much each counts among its siblings."""
    return series.sales @ timeline.decays[:, -1]


def fit_lifts(panel: Panel, timeline: Timeline, unit: float, scales: Scales, with_rhythms: bool) -> Lifts:
    rhythm_terms = rhythms.rhythm_terms(timeline)[:, : None if with_rhythms else 0]
    counts = scales.terms, rhythm_terms.shape[1], len(scales), len(scales)
    nothing = Response(*(np.zeros((len(panel.axes.products), count), np.float32) for count in counts))
    lifts = Lifts(timeline, unit, scales, rhythm_terms, promotions.shelf_groups(panel.axes.products.groups), nothing)
    ends = np.cumsum([Evidence.width(counts[0]), Evidence.width(counts[1]), *counts[2:]])
    for _ in range(_NEWTON_STEPS if len(scales) else 1):
        sums = Adder.by_product(panel).total(panel.blocks, partial(Lifts._product_sums, lifts), ends[-1])
        of_promotions, of_rhythms, usual, known = np.split(sums, ends[:-1], axis=1)
        products = Response(
            product_coefficients(Evidence.unpacked(of_promotions, counts[0]), promotions.RIDGES),
            product_coefficients(Evidence.unpacked(of_rhythms, counts[1]), rhythms.RIDGES),
            ratio(usual, known, np.nan),
            nothing.latest,
        )
        lifts = replace(lifts, products=products)
    return lifts
