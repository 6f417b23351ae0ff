"""The yearly season: how like periods of other years stood against their year's level.

There are six views of it, from the product group's to the series' own. A period's views come from other years only,
so history itself shows which views foretell a product's sales. Those of a product without a season get no weight.
A product's peaks are taken out of them all and weighed apart, so that quiet weeks cannot discredit a Christmas.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray, add_up
from atlas_spark.ensemble.lifts import exposure
from atlas_spark.ensemble.shrinkage import Evidence, Ridges, product_coefficients
from atlas_spark.ensemble.sums import Keyed, ratio
from atlas_spark.ensemble.timeline import Timeline
from atlas_spark.panel.block import Block
from atlas_spark.panel.series import Series
from atlas_spark.tags import stored

VIEWS = ("group", "product", "product_blurred", "factors", "own", "own_blurred", "peaks")
_PRODUCT, _OWN, _PEAKS = (VIEWS.index(name) for name in ("product", "own", "peaks"))
# The weights before history has tested them: of a product whose stores move apart, and of one whose stores move as one.
UNTESTED_WEIGHTS = np.array([[0.25, 0.05, 0.05, 0.0, 0.0, 0.0, 0.3], [0.0, 0.3, 0.0, 0.2, 0.4, 0.1, 1.0]], np.float32)
RIDGES = Ridges(chain=5, product=50, store=np.inf, series=300)
_BOUNDS = 0.02, 50.0
_PEAK_MOVES, _LOWEST_PEAK = 5, 0.3  # above the year's level: in usual moves, and at the least
_BLUR_WEEKS = 1.5
_DRIFT_WEEKS = 4  # the levels follow slower changes, so views are judged on quicker ones
_PRODUCT_SHRINKAGE, _SERIES_SHRINKAGE = 0.02, 0.05  # in periods; they decide where a like period has no rows


@stored("seasons")
class Seasons:
    timeline: Timeline
    sales: FloatArray  # (products, periods)
    norms: FloatArray  # (products, periods) sales at each series' level of the surrounding year
    groups: IntArray  # (products,) from zero
    group_views: FloatArray  # (groups, periods + horizon)
    ceilings: FloatArray  # (products,) above which a period is a peak
    weights: FloatArray  # (products, VIEWS)
    typical_noise: float = 0.0  # of a series in a period

    @classmethod
    def untested(cls, timeline: Timeline, sums: FloatArray, groups: IntArray) -> "Seasons":
        """From the products' `period_sums`."""
        sales, norms = np.split(sums[:, 2:].astype(np.float32), 2, axis=1)
        coherence = _coherence(sales, norms, sums[:, 0], sums[:, 1]) ** 2
        likes, groups = _likes(timeline)[0], groups + 1
        chain = _view(sales.sum(axis=0, keepdims=True), norms.sum(axis=0, keepdims=True), likes, 1.0)
        count = int(groups.max()) + 1
        views = _view(add_up(groups, sales, count), add_up(groups, norms, count), likes, chain)
        weights = np.column_stack([1 - coherence, coherence]) @ UNTESTED_WEIGHTS
        return cls(timeline, sales, norms, groups, views, _ceilings(sales, norms), weights)

    def tested(self, products: Evidence, series: int) -> "Seasons":
        """With the weights that the products' summed `evidence` supports."""
        weights = self.weights + product_coefficients(products.beyond(self.weights), RIDGES)
        return replace(self, weights=weights, typical_noise=float(products.units.sum() / series))

    @cached_property
    def likes(self) -> tuple[FloatArray, FloatArray]:
        return _likes(self.timeline)

    def views(self, series: Series, fitted: FloatArray) -> tuple[FloatArray, FloatArray]:
        """(VIEWS, series, periods + horizon) less one, and the series' norms. `fitted` is the backbone's."""
        (sharp, blurred), exposures = self.likes, exposure(series)
        members, codes = np.unique(series.products, return_inverse=True)
        views, norms = self._pooled_views(members)[:, codes], _norms(series.sales, exposures, self.timeline)
        peaks, fitted = views[_PEAKS], fitted * exposures
        product = 1 + views[_PRODUCT] + peaks
        as_product = norms * ratio(self.sales[members], self.norms[members], 1)[codes]
        own = {
            "factors": _view(fitted, _norms(fitted, exposures, self.timeline), sharp, product, _SERIES_SHRINKAGE),
            "own": _view(series.sales, norms, sharp, product, _SERIES_SHRINKAGE),
            "own_blurred": _view(series.sales, as_product, blurred, 1.0, _SERIES_SHRINKAGE) * product,
        }
        for name, view in own.items():
            views[VIEWS.index(name)] = np.clip(view, *_BOUNDS) - peaks - 1
        return views, norms

    def evidence(self, sales: FloatArray, views: FloatArray, norms: FloatArray) -> Evidence:
        """Of the weights, from the periods that have likes."""
        periods, nearby = self.timeline.periods, self.timeline.nearby(_DRIFT_WEEKS)
        tested = self.timeline.has_likes[:periods]
        weights, both = norms * tested, np.empty((len(VIEWS) + 1, *sales.shape), np.float32)
        both[:-1], both[-1] = views[:, :, :periods], ratio(sales, norms)
        both -= ((both * weights) @ nearby) * ratio(1, weights @ nearby)
        both *= np.sqrt(weights)
        bordered = both.transpose(1, 0, 2) @ both.transpose(1, 2, 0)
        misfit = np.append(-UNTESTED_WEIGHTS.mean(axis=0), np.float32(1))
        noise = np.maximum(bordered @ misfit @ misfit, 0) / max(int(tested.sum()), 1)
        return Evidence(bordered[:, :-1, :-1], bordered[:, :-1, -1], noise)

    def index(self, series: Series, fitted: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The weighted season and the series' own view of it, each (series, periods + horizon)."""
        views, norms = self.views(series, fitted)
        weights = self.weights[series.products]
        evidence = self.evidence(series.sales, views, norms).beyond(weights)
        weights = weights + evidence.solve(RIDGES.series, 0.3 * self.typical_noise)
        return _weighted(views, weights), 1 + views[_OWN] + views[_PEAKS]

    def pooled_index(self, products: IntArray) -> FloatArray:
        """For pairs without sales."""
        return _weighted(self._pooled_views(products), self.weights[products])

    def _pooled_views(self, products: IntArray) -> FloatArray:
        """As `views`, with the product's in place of the series' own."""
        group, ceilings = self.group_views[self.groups[products]], self.ceilings[products, None]
        sharp, blurred = (
            np.clip(_view(self.sales[products], self.norms[products], likes, group), *_BOUNDS) for likes in self.likes
        )
        calm = {"group": group, "product_blurred": blurred}
        views = np.stack([np.minimum(calm.get(name, sharp), ceilings) - 1 for name in VIEWS])
        views[_PEAKS] = np.maximum(sharp - ceilings, 0)
        return views


def _weighted(views: FloatArray, weights: FloatArray) -> FloatArray:
    index: FloatArray = np.clip(1 + (weights[:, None, :] @ views.transpose(1, 0, 2))[:, 0], 0.05, _BOUNDS[1])
    return index


def _ceilings(sales: FloatArray, norms: FloatArray) -> FloatArray:
    """(products,) from how far each usually moves between one period and the next."""
    moves = np.abs(np.diff(ratio(sales, norms, np.nan), axis=1, append=np.nan))
    moves[np.isnan(moves).all(axis=1)] = np.inf
    typical = np.nanmedian(moves, axis=1)
    ceilings: FloatArray = (1 + np.maximum(_PEAK_MOVES * typical, _LOWEST_PEAK)).astype(np.float32)
    return ceilings


def period_sums(timeline: Timeline, block: Block) -> Iterator[Keyed]:
    """For each series, its scatter about its norms and their count; then its sales, and the norms."""
    for series in block:
        norms = _norms(series.sales, exposure(series), timeline)
        cells = np.count_nonzero(norms, axis=1).astype(np.float32)
        yield series.products, np.column_stack([_scatter(series.sales, norms), cells, series.sales, norms])


def _scatter(sales: FloatArray, norms: FloatArray) -> FloatArray:
    scatter: FloatArray = ratio((sales - norms) ** 2, norms).sum(axis=1)
    return scatter


def _coherence(sales: FloatArray, norms: FloatArray, scatter: FloatArray, cells: FloatArray) -> FloatArray:
    """(products,) the share of its series' scatter that a product has in all stores at once, beyond chance."""
    common, periods = _scatter(sales, norms), np.count_nonzero(norms, axis=1)
    by_chance = (scatter - common) * ratio(periods, cells - periods)
    return np.where(cells > periods, ratio(common - by_chance, scatter).clip(0, 1), np.float32(0.5))


def _norms(sales: FloatArray, exposures: FloatArray, timeline: Timeline) -> FloatArray:
    return ratio(sales @ timeline.surrounding_year, exposures @ timeline.surrounding_year) * exposures


def _view(
    sales: FloatArray,
    norms: FloatArray,
    likes: FloatArray,
    otherwise: FloatArray | float,
    shrinkage: float = _PRODUCT_SHRINKAGE,
) -> FloatArray:
    prior = shrinkage * norms.mean(axis=1, keepdims=True) + np.float32(1e-12)
    view: FloatArray = (sales @ likes + prior * otherwise) / (norms @ likes + prior)
    return view


def _likes(timeline: Timeline) -> tuple[FloatArray, FloatArray]:
    """Sharp and blurred. A past period without likes stands for itself, so that its level is comparable."""
    blur = timeline.nearby(_BLUR_WEEKS)
    blur = blur / blur.sum(axis=0)
    lacking = np.maximum(1 - timeline.likes[:, : timeline.periods].sum(axis=0), 0)
    itself = np.pad(blur * lacking, [(0, 0), (0, timeline.horizon)])
    return timeline.likes + itself, blur @ timeline.likes + itself
