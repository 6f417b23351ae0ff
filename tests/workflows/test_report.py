import pytest

from atlas_spark import OutputError
from atlas_spark.cli.main import job
from tests.browser import chromium, opened
from tests.outputs import table

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def html(published):
    path = published.output.parent / "pages" / "report.html"
    job(["report", f"--output={published.output}", f"--html={path}"])
    return path


@pytest.fixture
def page(browser, html):
    with opened(browser, html) as page:
        yield page


@pytest.fixture(scope="module")
def forecasts(spark, published):
    rows = table(spark, published.output, "forecasts")
    assert rows["origin"].nunique() == 2
    return rows[rows["origin"] == rows["origin"].max()].assign(expected=lambda x: x["forecast"] * x["chance"])


def number(text):
    return float(text.replace(",", "").rstrip("%"))


def test_the_totals_equal_the_tables(page, forecasts, spark, published):
    assert number(page.inner_text("#total")) == pytest.approx(forecasts["expected"].sum(), abs=0.51)
    totals = table(spark, published.output, "totals").merge(forecasts[["run_id"]].drop_duplicates())
    chain = totals[totals["total_by"] == "chain"].sort_values("horizon")
    assert page.locator("#chain-table td:nth-child(2)").all_text_contents() == [f"{x:,.0f}" for x in chain["forecast"]]
    assert page.locator("#chain-table td:nth-child(4)").all_text_contents() == [
        f"{row.lo_95:,.0f} to {row.hi_95:,.0f}" for row in chain.itertuples()
    ]
    overall = table(spark, published.output, "metrics").query("scope == 'overall' and method == 'atlas'")
    assert page.inner_text("#wape") == f"{overall['wape'].item():.1%}"


@pytest.mark.parametrize(
    ("query", "name", "store", "product"),
    [
        ("s07", "Store s07", "s07", None),
        ("PRODUCT p02", "Product p02", None, "p02"),
        ("p01 s10", "Store s10 · Product p01", "s10", "p01"),
    ],
)
def test_search_finds_a_store_a_product_and_a_pair(page, forecasts, published, query, name, store, product):
    page.fill("#search", query)
    rows = forecasts[forecasts[published.store] == store] if store else forecasts
    rows = rows[rows["product"] == product] if product else rows
    assert page.inner_text("#chosen-name") == name
    assert number(page.inner_text("#chosen-total")) == pytest.approx(rows["expected"].sum(), abs=0.51)


def test_search_says_when_nothing_matches(page):
    page.fill("#search", "no such thing")
    assert (page.inner_text("#found"), page.locator("#results button").count()) == ("0 found", 0)


def test_a_hostile_id_stays_text(page, published):
    for store in published.hostile:
        page.fill("#search", store)
        assert page.inner_text("#chosen-name") == f"Store {store}"
    page.fill("#search", "r0")
    assert page.inner_text("#chosen-name") == "Region <b>r0</b>"
    assert page.locator("img, main b").count() == 0


def test_a_mover_opens_its_chart(page):
    page.click("[data-tab=movers-product]")
    assert page.is_hidden("#movers-pair")
    mover = page.locator("#movers-product button").first
    mover.click()
    assert page.inner_text("#chosen-name") == mover.inner_text()


def test_pointing_at_the_last_week_shows_its_forecast(page, forecasts):
    chart = page.locator("#chain-chart svg")
    chart.hover(position={"x": chart.bounding_box()["width"] - 4, "y": 100})
    shown = page.locator("#chain-chart .tip div", has_text="Forecast").locator("span").last.inner_text()
    assert number(shown) == pytest.approx(forecasts.query("horizon == 8")["expected"].sum(), abs=1)


def test_the_page_fits_a_phone(browser, html):
    with opened(browser, html, width=360) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_an_output_without_a_forecast_leaves_no_file(tmp_path):
    with pytest.raises(OutputError, match="holds no forecast"):
        job(["report", f"--output={tmp_path / 'out'}", f"--html={tmp_path / 'report.html'}"])
    assert list(tmp_path.iterdir()) == []
