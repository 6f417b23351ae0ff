import numpy as np
import pandas as pd
import pytest

from atlas_spark import Atlas
from tests.sales import PINNED, in_order, long_frame

OWN, CROSS = np.array([-1.0, -2.0, -3.0]), 0.6
WEEKS = 80


@pytest.fixture(scope="module")
def market():
    """Three products of equal sales, whose prices change in all stores at once."""
    rng = np.random.default_rng(0)
    logs = np.broadcast_to(rng.normal(0, 0.12, (1, 3, WEEKS + 8)), (8, 3, WEEKS + 8))
    means = 100 * np.exp(OWN[:, None] * logs + CROSS * (logs.sum(axis=1, keepdims=True) - logs) / 2)
    rows = long_frame(rng.poisson(means), price=2 * np.exp(logs), truth=means)
    past = rows["week"] < rows["week"].min() + pd.Timedelta(weeks=WEEKS)
    return Atlas(**PINNED, covariates="price").fit(rows[past].drop(columns="truth")), in_order(rows[~past])


def test_planned_prices_move_the_forecast_as_they_move_sales(market):
    model, ahead = market
    errors = in_order(model.predict(ahead[["store", "product", "week", "price"]]))["forecast"] - ahead["truth"]
    assert errors.std() < 0.3 * ahead["truth"].std()


def test_elasticities_are_recovered_with_honest_errors(market):
    effects = market[0].effects
    for kind, truth in (("own_elasticity", OWN), ("cross_elasticity", CROSS)):
        found = effects[effects["effect_kind"] == kind].sort_values("product")
        assert len(found) == 3
        assert np.all(np.abs(found["coefficient"] - truth) < 3.5 * found["standard_error"])
        assert found["standard_error"].max() < 0.15  # they also cover the shrinkage that the forecasts have


def test_the_error_of_a_coefficient_is_in_the_sales_of_one_cell_as_the_coefficient_is(market):
    by_kind = market[0].effects.dropna(subset="product").pivot(index="product", columns="effect_kind")
    slope = 100 / 2  # sales over price, which turns an elasticity into a coefficient
    for column in ("coefficient", "standard_error"):
        np.testing.assert_allclose(by_kind[column, "coefficient"], slope * by_kind[column, "own_elasticity"], rtol=0.15)


def test_parts_add_up_and_only_a_plan_has_a_price_part(market):
    model, ahead = market
    plan = ahead[["store", "product", "week"]].assign(price=1.6)[ahead["product"] == "p02"]
    usual, planned = (in_order(model.predict(future, explain=True)) for future in (None, plan))
    np.testing.assert_allclose(planned.filter(like="part_").sum(axis=1), planned["forecast"], rtol=1e-4)
    np.testing.assert_allclose(planned["part_level"], usual["part_level"], rtol=1e-4)
    assert usual["part_price_and_promotion"].abs().max() < 5
    by_product = planned.groupby("product")["part_price_and_promotion"].mean()
    assert by_product["p02"] > 50
    assert by_product[["p00", "p01"]].max() < 0  # its siblings lose
