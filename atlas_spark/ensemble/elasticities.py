"""Own-price and cross-price elasticities of each product.

They come from the promotions' Poisson regression without its shrinkage and its levelling off, which help a forecast
and bias an estimate. The cross-price elasticity answers to the sales-weighted price of the other products on the
shelf. Stores run the same promotions in the same weeks, so standard errors are clustered by period.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from atlas_spark.arrays import FloatArray
from atlas_spark.atlas.covariates.effects import Effects, Kind
from atlas_spark.ensemble.lifts import Lifts, Tiles
from atlas_spark.ensemble.promotions import BASELINE_WEEKS, pull
from atlas_spark.ensemble.sums import Adder, Keyed, ratio
from atlas_spark.linear import apply
from atlas_spark.panel.block import Block
from atlas_spark.panel.panel import Panel

_NEWTON_STEPS = 2
_LEAST_VARIATION = 1e-4  # of a product's price, as a share of the usual variance, for it to be reported


def elasticities(panel: Panel, lifts: Lifts, price_col: str | None) -> tuple[Effects, ...]:
    scales, periods = lifts.scales, lifts.timeline.periods
    names = [panel.axes.covariates[column].name for column in scales.columns]
    prices = [place for place, name in enumerate(names) if scales.logged[place] and _is_price(name, price_col)]
    if not prices:
        return ()
    count, coefficients = scales.terms, lifts.products.promotions
    for _ in range(_NEWTON_STEPS):
        sums = Adder.by_product(panel).total(
            panel.blocks, partial(_sums, lifts, coefficients), count * count + (count + 1) * periods
        )
        grams, by_period = sums[:, : count * count].reshape(-1, count, count), sums[:, count * count :]
        sales, scores = by_period[:, :periods], by_period[:, periods:].reshape(-1, count, periods)
        least = _LEAST_VARIATION * sales.sum(axis=1) + 1e-12
        breads = np.linalg.inv(grams + least[:, None, None] * np.eye(count) / 10)
        coefficients = coefficients + apply(breads, scores.sum(axis=2)).clip(-1, 1).astype(np.float32)
    clusters = np.count_nonzero(sales, axis=1)
    freedom = np.maximum(clusters - count - 1, 1)
    errors = np.sqrt(np.sum((breads @ scores) ** 2, axis=2) * (clusters / freedom)[:, None])
    found = []
    for place in prices:
        kinds: dict[Kind, int] = {"own_elasticity": place}
        if place < scales.full:
            kinds["cross_elasticity"] = len(scales) + place
        for kind, term in kinds.items():
            products = np.flatnonzero((grams[:, term, term] > least) & (clusters > count + 1))
            estimates, spreads = (values[products, term] / scales.spreads[place] for values in (coefficients, errors))
            found.append(Effects(names[place], kind, products, estimates, spreads, freedom[products]))
    return tuple(found)


def _is_price(name: str, price_col: str | None) -> bool:
    return "price" in name.casefold() if price_col is None else name.casefold() == price_col.casefold()


def _sums(lifts: Lifts, coefficients: FloatArray, block: Block) -> Iterator[Keyed]:
    """For each series, the information matrix; then its sales and each term's score, period by period."""
    nearby = lifts.timeline.nearby(BASELINE_WEEKS)
    for series, terms in Tiles.of(lifts, block):
        expected = lifts.expected(series, np.exp(pull(terms, coefficients[series.products])))
        by_term = terms.transpose(1, 0, 2)
        # The baseline takes up slow changes of a term, so only departures from them inform.
        local = by_term - ((by_term * expected) @ nearby) * ratio(1, expected @ nearby)
        grams = (local * expected).transpose(1, 0, 2) @ local.transpose(1, 2, 0)
        scores = local * (series.sales - expected)
        yield series.products, np.hstack([grams.reshape(len(series), -1), series.sales, *scores])
