"""The page, from findings made without Spark."""

import html
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from atlas_spark import backtest
from atlas_spark.report.findings import MOVERS, Findings, RunRecord, Scores, within_room
from atlas_spark.report.page import render_report
from atlas_spark.report.timelines import timelines
from atlas_spark.report.words import amount
from tests.browser import chromium, opened
from tests.outputs import QUICK
from tests.sales import fit, long_frame, priced_sales, regions, steady_sales, steady_tensor


def findings_of(model, metrics=None, **backtest_settings):
    fitted, recent_history = model._saved.fitted, model._saved.recent_history
    totals, pairs = (pa.Table.from_pandas(frame) for frame in (model.totals(), model.predict()))
    shown = {
        level: timelines(fitted, recent_history, level, pairs if level == "pair" else totals)
        for level in recent_history.members
    }
    run = RunRecord("run", {"rank": 2}, {}, model.warnings)
    scores = None if metrics is None else Scores(replace(run, settings=run.settings | backtest_settings), metrics)
    return Findings(run, fitted, shown, {level: len(held) for level, held in shown.items()}, scores)


def text_of(findings):
    page = re.sub(r"<(script|style).*?</\1>", "", render_report(findings), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


@pytest.fixture(scope="module")
def sales():
    return priced_sales(weeks=70)


@pytest.fixture(scope="module")
def model(sales):
    return fit(sales, regions(12), covariates="price")


@pytest.fixture(scope="module")
def metrics():
    return backtest(steady_sales(), windows=1, **QUICK).metrics


def test_the_headline_compares_with_the_last_weeks_and_with_last_year(model, sales):
    weekly, expected = sales.groupby("week")["sales"].sum(), model.predict().eval("forecast * chance").sum()
    text = text_of(findings_of(model)).replace("\N{MINUS SIGN}", "-")
    assert f"Expected, next 8 weeks {expected:,.0f}" in text
    for label, before in (("the last 8 weeks", weekly[-8:].sum()), ("last year", weekly[-52:-44].sum())):
        assert f"Against {label} {expected / before - 1:+.1%} from {before:,.0f}" in text


def test_a_planted_price_effect_is_put_in_words(model):
    size = re.search(r"One unit more goes with ([\d.]+) lower sales", text_of(findings_of(model)))[1]
    assert float(size) == pytest.approx(30, abs=2)


def test_the_default_model_tells_of_price_once_as_an_elasticity(sales):
    model = fit(sales, model="auto", covariates="price")
    typical = model.effects.query("effect_kind == 'own_elasticity'")["coefficient"].median()
    text = text_of(findings_of(model))
    assert f"1% more goes with {-typical:.2f}% lower sales . The effect is clear for 4 of 4 products" in text
    assert "One unit more" not in text


def test_a_pair_that_just_spiked_heads_the_falls():
    tensor = steady_tensor()
    tensor[3, 2, -8:-6] += 400
    assert "Falls Store s03 · Product p02" in text_of(findings_of(fit(long_frame(tensor), rank=1)))


@pytest.mark.parametrize(("wape", "verdict"), [(0.15, "25.0% less"), (0.2, "about as well"), (0.3, "50.0% more")])
def test_the_verdict_admits_a_loss(model, metrics, wape, verdict):
    errors = {"atlas": wape, "last_value": 0.4, "last_year": 0.2, "exponential_mean": 0.3, "plain_cp": 0.1}
    text = text_of(findings_of(model, metrics.assign(wape=metrics["method"].map(errors))))
    assert re.search(rf"{verdict} (than|as) the best simple method \(same time last year\)", text)


def test_a_backtest_of_other_settings_is_flagged(model, metrics):
    assert "may not hold" not in text_of(findings_of(model, metrics))
    assert "may not hold: rank." in text_of(findings_of(model, metrics, rank=5))


def test_missing_sections_say_how_to_get_them():
    text = text_of(findings_of(fit(steady_sales())))
    for words in ("atlas-spark backtest", "--covariates", "--region-col", "no such weeks in the history"):
        assert words in text


def test_a_long_horizon_leaves_room_for_fewer_series_and_the_page_says_so(model):
    """At the paper's full size, by days, with sales in the hundreds of millions."""
    rng, findings, (periods, horizon) = np.random.default_rng(0), findings_of(model), (400, 56)
    fitted = replace(findings.fitted, settings=findings.fitted.settings | {"horizon": horizon})
    sizes = {"chain": 1, "region": 256, "product_group": 8, "store": 1535, "product": 2000, "pair": 1100}
    recent_history = model._saved.recent_history
    moves = rng.normal(size=1100)
    recent_history = replace(
        recent_history,
        members={level: np.arange(size) for level, size in sizes.items()},
        sales={level: rng.uniform(1e8, 9e8, (size, periods)) for level, size in sizes.items()},
        notable=replace(recent_history.notable, expected=moves, recent=0 * moves),
    )
    kept = within_room(recent_history, fitted)
    assert set(np.argsort(moves)[[*range(MOVERS), *range(-MOVERS, 0)]]) <= set(kept.members["pair"])
    assert recent_history.sales["store"].sum(axis=1).argmax() in kept.members["store"]

    def timeline(level, history):
        ahead = {"forecast": history[:horizon], "ends": np.tile(history[:horizon], (2, 2, 1))}
        return replace(findings.timelines["chain"][0], level=level, history=history, **ahead)

    shown = {level: [timeline(level, history) for history in kept.sales[level]] for level in sizes}
    page = render_report(replace(findings, fitted=fitted, timelines=shown, counts=sizes | {"product": 15_560}))
    assert len(page.encode()) < 15e6
    assert f"{len(shown['product']):,} of the 15,560 products" in page
    assert "all 256 regions" in page


def test_a_hostile_name_cannot_end_the_pages_data():
    hostile = "</script><!-- <script>"
    page = render_report(findings_of(fit(steady_sales().replace({"s00": hostile}))))
    data = json.loads(re.search(r'id="data">(.*?)</script>', page, re.DOTALL)[1])
    assert hostile not in page
    assert f"Store {hostile}" in [timeline["name"] for timeline in data["timelines"]]


@pytest.mark.parametrize(
    ("value", "text"), [(1234567.8, "1,234,568"), (12.345, "12.3"), (0.01234, "0.0123"), (0, "0"), (-5, "\u22125.00")]
)
def test_amounts_keep_three_digits(value, text):
    assert amount(value) == text


@pytest.mark.slow
def test_unusual_forecasts_draw_without_a_fault(tmp_path):
    sales = steady_sales()
    steps = (sales["week"] - sales["week"].min()).dt.days // 7
    cases = [
        fit(sales, horizon=1, levels=[]),
        fit(sales.assign(week=steps + 1).query("store == 's00' and product == 'p00'"), rank=1),
        fit(sales.assign(week=pd.date_range("2020-01-01", periods=40, freq="MS")[steps]), horizon=18),
        fit(sales.assign(week=pd.date_range("2020-01-01", periods=40)[steps]), pairs="all"),
        fit(sales.assign(sales=sales["sales"] * (sales["store"] != "s01") / 1e4)),
        fit(priced_sales(), regions(12), model="auto", covariates="price"),
    ]
    with chromium() as browser:
        for model in cases:
            (path := tmp_path / "report.html").write_text(render_report(findings_of(model)))
            with opened(browser, path) as page:
                page.fill("#search", "s01")
                assert page.locator("#chain-chart .line.history").count() == 1
                assert not re.search(r"\b(nan|NaN|undefined|Infinity)\b", page.inner_html("main"))


def test_the_page_says_where_last_year_is_only_the_recent_average(model, metrics):
    assert "100% of the forecasts had no sales record a year before" in text_of(findings_of(model, metrics))
    earlier_release = metrics.drop(columns=["fallback_cells", "out_of_stock_cells"])
    assert "no sales record" not in text_of(findings_of(model, earlier_release))


def test_the_analyst_sees_every_members_weight_and_no_dead_factor():
    model = fit(steady_sales(), model="auto", rank=4, ridge=1000, skip_layers="trees,corrector")
    text = text_of(findings_of(model))
    weights = model.weights.set_index("member")["weight"]
    assert weights["factors_extended"] > 0
    assert all(f"{member} {weight:.1%}" in text for member, weight in weights.items())
    assert "The ridge emptied 4 factors" in text
    assert "Latent series" not in text
