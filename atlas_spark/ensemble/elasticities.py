"""Own-price and cross-price elasticities of each product, for the `effects` table. No forecast uses them.

They come from the promotions' Poisson regression without its shrinkage and its levelling off, which help a forecast
and bias an estimate. The cross-price elasticity is that to the sales-weighted price of the other products on the
shelf. Stores run the same promotions in the same weeks, so standard errors are clustered by period.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from atlas_spark.arrays import FloatArray, ratio
from atlas_spark.atlas.covariates.effects import Effects, Kind
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.components.lifts import Lifts
from atlas_spark.ensemble.sums import Keyed, sum_by_product
from atlas_spark.linear import apply
from atlas_spark.panel import Block, Panel

_TERMS: dict[Kind, str] = {"own_elasticity": "own", "cross_elasticity": "shelf"}


def elasticities(panel: Panel, lifts: Lifts, price_col: str | None) -> tuple[Effects, ...]:
    design, periods = lifts.promotions, lifts.grid.periods
    names = [panel.axes.covariates[column].name for column in design.columns]
    prices = [place for place, name in enumerate(names) if design.logged[place] and _is_price(name, price_col)]
    if not prices:
        return ()
    count, coefficients = len(design.terms), lifts.products.promotion
    width = count**2 + (count + 1) * periods
    for _ in range(tuning.ELASTICITY_NEWTON_STEPS):
        sums = sum_by_product(panel, panel.blocks, partial(_sums, lifts, coefficients), width)
        grams, by_period = sums[:, : count**2].reshape(-1, count, count), sums[:, count**2 :]
        sales, scores = by_period[:, :periods], by_period[:, periods:].reshape(-1, count, periods)
        least = tuning.LEAST_PRICE_VARIATION * sales.sum(axis=1) + 1e-12
        inverses = np.linalg.inv(grams + least[:, None, None] * np.eye(count) / 10)
        coefficients = coefficients + apply(inverses, scores.sum(axis=2)).clip(-1, 1).astype(np.float32)
    clusters = np.count_nonzero(sales, axis=1)
    freedom = np.maximum(clusters - count - 1, 1)
    errors = np.sqrt(np.sum((inverses @ scores) ** 2, axis=2) * (clusters / freedom)[:, None])
    found = []
    for place in prices:
        for kind, prefix in _TERMS.items():
            if (name := f"{prefix}_{design.columns[place]}") in design.terms:
                term = design.terms.index(name)
                products = np.flatnonzero((grams[:, term, term] > least) & (clusters > count + 1))
                estimates, spreads = (each[products, term] / design.spreads[place] for each in (coefficients, errors))
                found.append(Effects(names[place], kind, products, estimates, spreads, freedom[products]))
    return tuple(found)


def _is_price(name: str, price_col: str | None) -> bool:
    return "price" in name.casefold() if price_col is None else name.casefold() == price_col.casefold()


def _sums(lifts: Lifts, coefficients: FloatArray, block: Block) -> Iterator[Keyed]:
    """For each series: the information matrix, and then its sales and each term's score, period by period."""
    kernel = lifts.grid.kernel(tuning.BASELINE_WEEKS)
    for tile in lifts.inputs(block):
        series, terms = tile.series, tile.terms()
        lift = np.exp(lifts.promotions.linear_predictor(terms, coefficients[series.products]))
        expected, by_term = lifts.expected(series, lift), terms.transpose(1, 0, 2)
        # The baseline takes up slow changes of a term, so only its quick changes tell of its effect.
        quick = by_term - ((by_term * expected) @ kernel) * ratio(1, expected @ kernel)
        grams = (quick * expected).transpose(1, 0, 2) @ quick.transpose(1, 2, 0)
        scores = quick * (series.sales - expected)
        yield series.products, np.hstack([grams.reshape(len(series), -1), series.sales, *scores])
