"""What is kept of each series: enough to forecast it under any plan, without its history."""

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.ensemble.backbone import roots
from atlas_spark.ensemble.habits import habits
from atlas_spark.ensemble.layers import Layers
from atlas_spark.ensemble.lifts import Lifted, Response, exposure, shelf_weights
from atlas_spark.ensemble.rows import joined
from atlas_spark.ensemble.sums import ratio
from atlas_spark.ensemble.timeline import Timeline
from atlas_spark.panel.block import Block
from atlas_spark.panel.series import Series
from atlas_spark.tags import stored

LEVELS = (
    *("latest", "quick", "medium", "slow", "long_run"),  # at the timeline's half-lives
    *("size", "shrunk", "shrunk_root"),  # store times product, and the series' own shrunk towards it
    *("factors_quick", "factors_slow"),
    *("own_season_medium", "own_season_long_run"),  # for the series' own view of the season
    "unpromoted",  # if promotions did nothing
    "when_selling",
    "reach",  # how far from its own level the series may plausibly go
)
_SHRINK_ROWS, _SHRINK_ROOT_ROWS = 2, 10
_REACH = 1.5  # standard deviations
_FALLBACK_ROWS = 0.1  # a level with less recent data than this follows the next slower one


@stored("memory")
class Memory:
    """Sales are in units of the sample's mean."""

    response: Response
    levels: FloatArray  # (series, LEVELS)
    growth: FloatArray  # (series,) a period, as a logarithm
    ages: FloatArray  # (series, 2) periods from the centres of the latest and the medium level to the origin
    season: FloatArray  # (series, horizon)
    own_season: FloatArray  # (series, horizon)
    habits: FloatArray  # (series, habits) for the corrector
    shelf_weights: FloatArray  # (series,)
    returns: FloatArray  # (series,) the mean of negative sales


def remember(layers: Layers, block: Block) -> Memory | None:
    tiles = zip(layers.lifts.of(block), block, strict=True)
    states = [_of_tile(layers, lifted, whole) for lifted, whole in tiles]
    return joined(states) if states else None


def factor_levels(layers: Layers, stores: IntArray, products: IntArray, season: FloatArray) -> FloatArray:
    """(series, 2) the backbone's quick and slow level, over the periods in which the product was on sale."""
    timeline = layers.timeline
    on_sale = (layers.seasons.norms[products] > 0) + np.float32(1e-6)
    decays = timeline.decays[:, [1, 3]]
    fitted = layers.backbone.fitted(stores, products) * on_sale
    return ratio(fitted @ decays, (season[:, : timeline.periods] * on_sale) @ decays)


def _of_tile(layers: Layers, lifted: Lifted, whole: Series) -> Memory:
    series, timeline, backbone = lifted.stored(), layers.timeline, layers.backbone
    pairs, sales, periods, decays = (series.stores, series.products), series.sales, series.periods, timeline.decays
    season = own_season = np.ones((len(series), periods + timeline.horizon), np.float32)
    if layers.seasonal:
        season, own_season = layers.seasons.index(series, backbone.fitted(*pairs))
    lift, size = exposure(series), backbone.sizes.of(*pairs)
    exposures = lift * season[:, :periods]
    sums, weights = sales @ decays, exposures @ decays
    own, slow = _levels(sums, weights, size), decays[:, 3]
    when_selling = ratio(sums[:, 3], (exposures * (sales > 0)) @ slow, size)
    reach = _reach(series, exposures, own[:, -1], size, decays[:, -1])
    shrunk = (sums[:, -1] + _SHRINK_ROWS * size) / (weights[:, -1] + _SHRINK_ROWS)
    shrunk_root = size * _shrunk_root(layers, series, season[:, :periods]) ** 2
    borrowed = np.column_stack([size, shrunk, shrunk_root, factor_levels(layers, *pairs, season)])
    levels = [
        own,
        np.clip(borrowed, (own.min(axis=1) - reach)[:, None], (own.max(axis=1) + reach)[:, None]),
        _levels(sums, (lift * own_season[:, :periods]) @ decays, size)[:, [2, 4]],
        ratio(sums[:, 3], (exposures / lifted.promotion) @ slow, size),
        when_selling,
        reach,
    ]
    ago = np.arange(periods, dtype=np.float32)[::-1]
    recent = whole.between(timeline.start, whole.periods)
    return Memory(
        lifted.response,
        np.column_stack(levels),
        _growth(sales, exposures, timeline),
        ratio(exposures @ (decays[:, [0, 2]] * ago[:, None]), weights[:, [0, 2]]),
        season[:, periods:],
        own_season[:, periods:],
        habits(layers, series, exposures, own[:, 3], when_selling),
        shelf_weights(series, timeline),
        ratio(np.minimum(recent.sales, 0) @ decays[:, -1], recent.seen @ decays[:, -1]) / layers.lifts.unit,
    )


def _levels(sums: FloatArray, weights: FloatArray, size: FloatArray) -> FloatArray:
    """(series, half-lives) sales over exposure."""
    levels = ratio(sums, weights, size[:, None])
    for column in reversed(range(levels.shape[1] - 1)):
        fallback = _FALLBACK_ROWS * levels[:, column + 1]
        levels[:, column] = (sums[:, column] + fallback) / (weights[:, column] + _FALLBACK_ROWS)
    return levels


def _shrunk_root(layers: Layers, series: Series, season: FloatArray) -> FloatArray:
    """The mean root of sales over size, shrunk towards one. A rare large sale moves it less than it moves a mean."""
    backbone, recency = layers.backbone, layers.timeline.decays[:, -1]
    total = ratio(roots(series, backbone.sizes) @ recency, backbone.mean_roots[series.products])
    return ratio(total + _SHRINK_ROOT_ROWS, (np.sqrt(season) * series.seen) @ recency + _SHRINK_ROOT_ROWS)


def _reach(
    series: Series, exposures: FloatArray, level: FloatArray, size: FloatArray, recency: FloatArray
) -> FloatArray:
    """Wide for an unsteady series or one of few rows. A steady one has nothing to learn from others."""
    variance = ratio((series.sales - level[:, None] * exposures) ** 2 @ recency, exposures**2 @ recency)
    rows = np.maximum(series.seen.sum(axis=1), 1)
    reach: FloatArray = (_REACH * np.sqrt(variance) + (level + size) / rows**2).astype(np.float32)
    return reach


def _growth(sales: FloatArray, exposures: FloatArray, timeline: Timeline) -> FloatArray:
    """The slope of a weighted line, damped for short histories and held within a factor of e a year."""
    time = np.arange(1 - timeline.periods, 1, dtype=np.float32)
    powers = timeline.decay(timeline.year)[:, None] * time[:, None] ** np.arange(3, dtype=np.float32)
    sold, exposed = sales @ powers, exposures @ powers
    centre, level = ratio(exposed[:, 1], exposed[:, 0]), ratio(sold[:, 0], exposed[:, 0])
    spread = level * (exposed[:, 2] - centre * exposed[:, 1]) + sold[:, 0] * (timeline.year / 8) ** 2
    return np.clip(ratio(sold[:, 1] - centre * sold[:, 0], spread), -1 / timeline.year, 1 / timeline.year)
