"""The simulated stores and products, and which store carries which product when.

Everything follows from the scenario, so each Spark task builds its own copy and nothing large is sent.
"""

from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray
from atlas_spark.simulation.scenario import Scenario

SEGMENTS = 4  # kinds of shopper; a product appeals to a mix of them, and a store draws a mix
WEEKS_A_YEAR = 365.25 / 7


@dataclass(frozen=True)
class Stores:
    region: IntArray  # (stores,)
    coordinates: FloatArray  # (stores, 2), latitude and longitude
    size: FloatArray  # (stores,), about 1
    draw: FloatArray  # (stores, segments), its attraction for each segment, on the log scale
    fortune: FloatArray  # (weeks, stores), a slowly drifting multiplier of the store's appeal
    local_demand: FloatArray  # (weeks, stores), the same within a region
    life: IntArray  # (stores, 2), the first week and the week after the last


@dataclass(frozen=True)
class Products:
    category: IntArray  # (products,)
    popularity: FloatArray  # (products,), units a week in a usual store
    audience: FloatArray  # (products, segments), each row adds up to 1
    price: FloatArray  # (products,)
    elasticity: FloatArray  # (products,), of units by price
    demand: FloatArray  # (weeks, products), season times trend
    life: IntArray  # (products, 2)


@dataclass(frozen=True)
class Market:
    scenario: Scenario
    stores: Stores
    products: Products
    store: IntArray  # (series,)
    product: IntArray  # (series,)
    life: IntArray  # (2, series)
    appeal: FloatArray  # (series,), the store's size times its fit with the product
    price: FloatArray  # (series,), before any promotion
    contest: IntArray  # (series,), the same for the series of one product in one region
    rows: IntArray  # (weeks,), the number of sales rows to draw


def build_market(scenario: Scenario) -> Market:
    stores, products = build_stores(scenario), build_products(scenario)
    random = stream(scenario, 2)
    store, product = _assortment(scenario.series, stores.size, products.popularity, random)
    life = _series_lives(stores.life[store], products.life[product], scenario)
    fit = random.normal(0, 0.15, len(store))
    for segment in range(SEGMENTS):
        fit += stores.draw[store, segment] * products.audience[product, segment]
    price = products.price[product] * random.lognormal(0, 0.06, scenario.stores)[store]
    contest = np.unique(stores.region[store] * scenario.products + product, return_inverse=True)[1]
    return Market(
        scenario,
        stores,
        products,
        store,
        product,
        life,
        appeal=(stores.size[store] * np.exp(fit)).astype(np.float32),
        price=price.astype(np.float32),
        contest=contest.astype(np.int32),
        rows=_rows_by_week(life, scenario),
    )


def build_stores(scenario: Scenario) -> Stores:
    random, count = stream(scenario, 0), scenario.stores
    regions = max(1, round(count / scenario.stores_a_region))
    pull = random.lognormal(0, 0.8, regions)
    region = np.repeat(np.arange(regions), 1 + random.multinomial(count - regions, pull / pull.sum()))
    region = random.permutation(region)
    centres = random.uniform([30, -120], [47, -75], (regions, 2))
    return Stores(
        region=region,
        coordinates=centres[region] + random.normal(0, 0.04, (count, 2)),
        size=random.lognormal(0, 0.5, count),
        draw=random.normal(0, 0.6, (count, SEGMENTS)),
        fortune=_drifting_multipliers(scenario.weeks, count, 0.03, random),
        local_demand=_drifting_multipliers(scenario.weeks, regions, 0.01, random)[:, region],
        life=_lives(count, 0.2 * (1 - scenario.fill) + scenario.turnover, scenario.weeks, random),
    )


def build_products(scenario: Scenario) -> Products:
    random, count, kinds = stream(scenario, 1), scenario.products, len(scenario.categories)
    category = np.repeat(np.arange(kinds), [size for _, size in scenario.categories])
    years = np.arange(scenario.weeks)[:, None] / WEEKS_A_YEAR
    phase = random.uniform(0, 1, kinds)[category] + random.normal(0, 0.08, count)
    season = random.uniform(0.05, 0.35, count) * np.cos(2 * np.pi * (years - phase))
    from_holiday = ((years - random.uniform(0, 1, kinds)[category] + 0.5) % 1 - 0.5) * WEEKS_A_YEAR
    holiday = random.uniform(0, 0.7, count) * np.exp(-(from_holiday**2) / 2)
    trend = random.normal(0, 0.1, count) * (years - years.mean())
    return Products(
        category=category,
        popularity=random.lognormal(1.8, 0.8, count),
        audience=random.dirichlet(np.full(SEGMENTS, 0.4), count),
        price=0.5 + random.lognormal(1.2, 0.4, count),
        elasticity=random.uniform(-3, -1.5, count),
        demand=np.exp(season + holiday + trend).astype(np.float32),
        life=_lives(count, 0.6 * (1 - scenario.fill), scenario.weeks, random),
    )


def stream(scenario: Scenario, *key: int) -> np.random.Generator:
    """Return an independent random generator for the part of the simulation that `key` names.

    So a week can be drawn without the weeks before it.
    """
    return np.random.default_rng(np.random.SeedSequence(scenario.seed, spawn_key=key))


def highest(scores: FloatArray, count: int) -> BoolArray:
    """Return a mask of the `count` highest scores, which marks exactly that many even when scores tie."""
    if count == 0:
        return np.zeros(len(scores), bool)
    bar = np.partition(scores, -count)[-count]
    chosen: BoolArray = scores > bar
    chosen[np.flatnonzero(scores == bar)[: count - chosen.sum()]] = True
    return chosen


def _assortment(
    series: int, size: FloatArray, popularity: FloatArray, random: np.random.Generator
) -> tuple[IntArray, IntArray]:
    """Draw which stores carry which products, and return each series' store and product.

    Large stores carry more products, and popular products are in more stores.
    """
    scores = random.standard_normal((len(size), len(popularity)), np.float32)
    scores += 0.7 * np.log(size, dtype=np.float32)[:, None]
    scores += 0.7 * np.log(popularity, dtype=np.float32)
    everyone = np.arange(max(scores.shape))
    scores[everyone % len(size), everyone % len(popularity)] = np.inf
    store, product = np.nonzero(highest(scores.ravel(), series).reshape(scores.shape))
    return store.astype(np.int32), product.astype(np.int32)


def _lives(count: int, churn: float, weeks: int, random: np.random.Generator) -> IntArray:
    """Draw (count, 2) lifespans, as the first week and the week after the last.

    A share `churn` starts late, and as many others end early.
    """
    fate, moment = random.random(count), random.uniform(0.1, 0.95, count) * weeks
    first = np.where(fate < churn, moment, 0)
    end = np.where(fate > 1 - min(churn, 1 - churn), moment + 1, weeks)
    return np.column_stack([first, end]).astype(np.int32)


def _series_lives(of_store: IntArray, of_product: IntArray, scenario: Scenario) -> IntArray:
    first, end = np.maximum(of_store[:, 0], of_product[:, 0]), np.minimum(of_store[:, 1], of_product[:, 1])
    never_met = end <= first
    first[never_met], end[never_met] = of_store[never_met].T
    missing = scenario.rows - int((end - first).sum(dtype=np.int64))
    if missing > 0:  # a small market can lose so many weeks by chance that the rows would not fit
        restored = np.searchsorted(np.cumsum(scenario.weeks - (end - first)), missing) + 1
        first[:restored], end[:restored] = 0, scenario.weeks
    return np.stack([first, end])


def _rows_by_week(life: IntArray, scenario: Scenario) -> IntArray:
    """Divide the scenario's rows among the weeks, in proportion to the number of series active in each."""
    born, died = (np.bincount(weeks, minlength=scenario.weeks + 1)[:-1] for weeks in life)
    cells = np.cumsum(np.cumsum(born - died)).tolist()  # Python's integers, since the products can overflow
    return np.diff([0, *(scenario.rows * so_far // cells[-1] for so_far in cells)])


def _drifting_multipliers(weeks: int, count: int, step: float, random: np.random.Generator) -> FloatArray:
    """Draw (weeks, count) multipliers around 1 whose logs follow a slowly mean-reverting AR(1) process."""
    memory = 0.98
    logs = random.normal(0, step, (weeks, count))
    logs[0] /= np.sqrt(1 - memory**2)
    for week in range(1, weeks):
        logs[week] += memory * logs[week - 1]
    return np.exp(logs).astype(np.float32)
