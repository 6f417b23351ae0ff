import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tests.sales import fit, forecasts, long_frame, priced_sales, regions, steady_tensor


def coefficients(model, covariate):
    rows = model.effects.query("covariate == @covariate and effect_kind == 'coefficient'")
    return rows[rows["product"].isna()].iloc[0], rows.dropna(subset="product").set_index("product")


def test_the_common_effect_and_its_clustered_error_match_statsmodels():
    sales = priced_sales(stores=5).sample(frac=0.8, random_state=0)
    sales["deal"] = (sales["price"] + np.random.default_rng(0).normal(0, 0.3, len(sales)) < 2.3).astype(float)
    series = pd.factorize(sales["store"] + sales["product"])[0]
    design = np.column_stack([sales[["price", "deal"]], np.eye(20)[series]])
    expected = sm.OLS(sales["sales"].to_numpy(), design).fit(
        cov_type="cluster", cov_kwds={"groups": series, "use_correction": False}
    )
    model = fit(sales, covariates="price,deal", blocks=2)
    for column, name in enumerate(["price", "deal"]):
        common = coefficients(model, name)[0]
        assert common["coefficient"] == pytest.approx(expected.params[column], rel=1e-4)
        assert common["standard_error"] == pytest.approx(expected.bse[column] * np.sqrt(20 / 19), rel=1e-4)
    assert coefficients(model, "price")[0]["p_value"] < 1e-6 < 0.01 < coefficients(model, "deal")[0]["p_value"]


def test_planted_effects_are_recovered_and_a_product_without_evidence_gets_the_common_one():
    rng, planted = np.random.default_rng(0), np.array([-10, -20, -30, -40, -25])
    price = rng.uniform(2, 3, (12, 5, 60))
    price[:, 4] = 2.5
    sales = long_frame(steady_tensor(12, 5, 60, noise=0.02) + planted[:, None] * (price - 2.5), price=price)
    common, own = coefficients(fit(sales, covariates="price"), "price")
    assert own["standard_error"][:4].max() < 2
    assert (np.abs(own["coefficient"] - planted) < 3 * own["standard_error"]).all()
    assert own["coefficient"]["p04"] == pytest.approx(common["coefficient"])
    assert own["standard_error"]["p04"] > 5 * own["standard_error"]["p00"]


def test_effects_are_in_the_users_units():
    sales = priced_sales()
    in_cents = coefficients(fit(sales.assign(price=100 * sales["price"]), covariates="price"), "price")[1]
    in_dollars = coefficients(fit(sales, covariates="price"), "price")[1]
    np.testing.assert_allclose(100 * in_cents["coefficient"], in_dollars["coefficient"], rtol=1e-3)


def test_categories_and_store_attributes_are_covariates():
    rng = np.random.default_rng(0)
    display = rng.choice(["none", "aisle", "window"], (12, 10, 60), p=[0.6, 0.2, 0.2])
    size = np.arange(12.0)
    tensor = 100 + 20 * (display == "aisle") + 45 * (display == "window") + 3 * size[:, None, None]
    sales = long_frame(tensor + rng.normal(0, 1, tensor.shape), display=display)
    model = fit(sales, regions(12).assign(size=size), covariates="display,size")
    found = {name: coefficients(model, name)[0]["coefficient"] for name in model.effects["covariate"].unique()}
    assert found == pytest.approx({"display=aisle": 20, "display=window": 45, "size": 3}, rel=0.1)
    plan = pd.DataFrame({"store": ["s00"], "product": "p00", "week": sales["week"].max() + pd.Timedelta(days=7)})
    assert model.predict(plan.assign(display="window"))["forecast"][0] == pytest.approx(145, abs=4)


@pytest.mark.parametrize("model", ["atlas", "auto"])
def test_a_planned_price_cut_raises_its_own_forecast_without_a_refit(model):
    sales = priced_sales()
    fitted = fit(sales, covariates="price", model=model)
    usual = fitted.predict()
    cut = fitted.predict(usual.loc[[0], ["store", "product", "week"]].assign(price=2.0))
    assert cut["forecast"][0] - usual["forecast"][0] == pytest.approx(15, abs=7)
    elsewhere = usual["store"] != usual["store"][0]
    np.testing.assert_allclose(cut["forecast"][elsewhere], usual["forecast"][elsewhere], rtol=0.01)


@pytest.mark.parametrize("model", ["atlas", "auto"])
@pytest.mark.parametrize(("price", "warning"), [(np.nan, "missing"), (0.0, "bounded"), (250.0, "bounded")])
def test_a_wild_planned_price_gives_a_bounded_forecast_and_a_warning(model, price, warning):
    fitted = fit(priced_sales(), covariates="price", model=model)
    usual = fitted.predict()
    planned = fitted.predict(usual[["store", "product", "week"]].assign(price=price))
    assert (planned["forecast"] / usual["forecast"]).between(0.5, 1.7).all()
    assert any(warning in text for text in fitted.warnings)


def test_covariates_improve_the_forecast():
    sales = priced_sales(weeks=68, effect=-80)
    history, ahead = (
        part.reset_index(drop=True) for _, part in sales.groupby(sales["week"] > sales["week"].unique()[59])
    )
    without, given = forecasts(history), forecasts(history, future=ahead, covariates="price")
    assert np.std(given["forecast"] - ahead["sales"]) < 0.4 * np.std(without["forecast"] - ahead["sales"])
