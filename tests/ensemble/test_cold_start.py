import numpy as np
import pandas as pd

from atlas_spark import Atlas
from tests.sales import PINNED, in_order, long_frame

SETTINGS = {**PINNED, "levels": (), "pairs": "all", "skip_layers": "corrector"}


def levels_found(means, seen, stores=None, products=None, weeks=16):
    """(stores, products) mean forecasts, from noisy sales of the seen pairs."""
    tensor = means[:, :, None] * np.random.default_rng(0).lognormal(0, 0.1, (*means.shape, weeks))
    sales = long_frame(tensor, np.broadcast_to(seen[:, :, None], tensor.shape))
    forecasts = in_order(Atlas(**SETTINGS).fit(sales, stores, products).predict())
    return forecasts["forecast"].to_numpy().reshape(*means.shape, -1).mean(axis=2)


def test_a_pair_that_never_sold_follows_stores_of_the_same_taste():
    likes = (np.arange(12)[:, None] + np.arange(20)) % 2
    means, seen = np.where(likes, 150.0, 50.0), np.random.default_rng(0).random(likes.shape) > 0.1
    np.testing.assert_allclose(levels_found(means, seen)[~seen], means[~seen], rtol=0.3)


def test_a_product_without_history_sells_like_those_with_its_words():
    names = [f"{'milk' if number % 2 else 'caviar'} brand{number}" for number in range(14)]
    products = pd.DataFrame({"product": [f"p{number:02}" for number in range(14)], "name": names})
    means = np.outer([1, 2, 3], np.tile([10.0, 200.0], 7))
    found = levels_found(means, np.broadcast_to(np.arange(14) < 12, means.shape), products=products)
    np.testing.assert_allclose(found[:, 12:], means[:, 12:], rtol=0.4)


def test_a_store_without_history_sells_by_its_floor_area():
    areas = np.array([500, 800, 1000, 1500, 2000, 3000, 4000, 5000, 6000, 900, 4500])
    stores = pd.DataFrame({"store": [f"s{number:02}" for number in range(11)], "area": areas})
    means = np.outer(areas / 100, [1.0, 2.0, 3.0, 4.0, 5.0])
    found = levels_found(means, np.broadcast_to(np.arange(11)[:, None] < 9, means.shape), stores)
    np.testing.assert_allclose(found[9:], means[9:], rtol=0.25)


def test_a_young_store_has_its_own_level_and_the_older_stores_season():
    tensor = 100 * np.random.default_rng(0).lognormal(0, 0.05, (6, 4, 100))
    tensor[:, :, 50] *= 4
    tensor[5] *= 2
    seen = np.ones(tensor.shape, bool)
    seen[5, :, :-3] = False
    forecasts = in_order(Atlas(**SETTINGS).fit(long_frame(tensor, seen)).predict())
    young = forecasts[forecasts["store"] == "s05"].groupby("horizon")["forecast"].mean()
    np.testing.assert_allclose(young[[1, 3, 8]], [200, 800, 200], rtol=0.25)
