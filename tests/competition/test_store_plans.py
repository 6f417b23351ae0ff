"""What-ifs of opening and closing stores."""

import numpy as np
import pandas as pd
import pytest

from atlas_spark import AtlasModel, InputError, SettingsError
from atlas_spark.report.page import render_report
from tests.browser import chromium, opened
from tests.competition.towns import LOSS, PAST, PAST_CLOSINGS, PAST_OPENINGS, Towns, name, week
from tests.outputs import as_csv, run, table
from tests.report.test_page import findings_of
from tests.sales import fit, in_order

EMPTY, OPEN = 7, 15  # a town whose first store has closed, and one where it trades
HOSTILE = "</title><script>alert(1)</script>"


@pytest.fixture(scope="module")
def towns():
    return Towns.of(PAST_OPENINGS, PAST_CLOSINGS)


@pytest.fixture(scope="module")
def model(towns):
    return towns.fit()


def site(store="new", **columns):
    return pd.DataFrame({"store": [store], "latitude": 30.0 + EMPTY, "longitude": 10.0, **columns})


def by_store(changes):
    return changes.fillna({"store": "chain"}).set_index("store")


def test_an_opening_gives_its_sales_the_neighbours_losses_and_the_net_gain(towns, model):
    plan = site(like=name(OPEN), start=week(PAST + 4))
    changes = by_store(model.store_changes(plan))
    assert changes["role"].tolist()[:4] == ["chain", "opens", "neighbour", "neighbour"]
    assert changes["forecast"]["new"] == pytest.approx(towns.means[4 * OPEN, :, PAST + 4 :].sum(), rel=0.05)
    near = changes.loc[[name(EMPTY, 1), name(EMPTY, 2)]]
    assert near["change_share"].mean() == pytest.approx((LOSS - 1) / 2, abs=0.015)
    assert near["distance_km"].tolist() == pytest.approx([0.4, 0.8], abs=0.01)
    assert changes["change"]["chain"] == pytest.approx(changes["change"][1:].sum(), rel=1e-3)

    rows = model.predict(store_plan=plan, explain=True, cumulative=True).eval("expected = forecast * chance")
    assert rows.groupby("store")["expected"].sum()[changes.index[1:]].tolist() == pytest.approx(
        changes["forecast"][1:].tolist(), rel=1e-4
    )
    assert rows.filter(like="part_").sum(axis=1).to_numpy() == pytest.approx(
        rows["forecast"].to_numpy(), rel=1e-3, abs=1e-3
    )
    own = rows[rows["store"] == "new"]
    assert set(own["history_kind"]) == {"new_store"}
    assert ((own["forecast"] > 0) == (own["horizon"] > 4)).all()
    chain = model.totals(store_plan=plan).query("total_by == 'chain'")["forecast"].sum()
    assert chain == pytest.approx(changes["forecast"]["chain"])


def test_a_closing_gives_the_neighbours_a_part_of_what_it_sold(model):
    changes = by_store(model.store_changes(pd.DataFrame({"store": [name(OPEN)], "closed": week(PAST - 1)})))
    assert (changes["role"][name(OPEN)], changes["forecast"][name(OPEN)]) == ("closes", 0)
    assert changes["change_share"][[name(OPEN, 1), name(OPEN, 2)]].mean() == pytest.approx(1 / LOSS - 1, abs=0.04)
    assert -changes["baseline"][name(OPEN)] < changes["change"]["chain"] < 0


def test_a_rival_only_takes_and_a_store_without_a_like_is_of_the_usual_size(towns, model):
    theirs, ours = (by_store(model.store_changes(site(rival=flag))) for flag in (True, False))
    assert "new" not in theirs.index
    assert theirs["change"]["chain"] == pytest.approx(ours["change"]["chain"] - ours["forecast"]["new"], rel=1e-3)
    assert ours["forecast"]["new"] == pytest.approx(towns.means[4 * OPEN, :, PAST:].sum(), rel=0.2)


def test_a_plan_leaves_the_neighbours_of_other_planned_stores_alone(towns):
    stores = towns.stores.assign(area=np.arange(len(towns.stores)) % 4 + 1.0)
    means = towns.means * stores["area"].to_numpy()[:, None, None]
    stores = pd.concat([stores, site("settled", opened=week(PAST + 1), area=3.0, latitude=31.0)])
    changes = Towns(means, stores).fit().store_changes(site(area=500.0))
    assert changes["distance_km"].max() < 10


def test_a_store_that_moves_keeps_its_sales(model):
    plan = pd.concat([site(like=name(OPEN)), pd.DataFrame({"store": [name(OPEN)], "end": week(PAST - 1)})])
    changes = by_store(model.store_changes(plan))
    assert changes["forecast"]["new"] == pytest.approx(changes["baseline"][name(OPEN)], rel=1e-3)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (pd.DataFrame({"store": [name(OPEN)]}), "changes nothing"),
        (site(name(OPEN)), "another place"),
        (pd.DataFrame({"store": [name(OPEN)], "start": week(PAST + 1)}), "a start after its first sale"),
        (pd.DataFrame({"store": [name(OPEN)], "rival": True}), "the mark of a rival"),
        (site(like="nobody"), 'like "nobody"'),
        (site(start=week(PAST + 4), end=week(PAST)), "ends before it starts"),
    ],
)
def test_a_plan_that_cannot_be_meant_is_refused(model, plan, message):
    with pytest.raises(InputError, match=message):
        model.store_changes(plan)


def test_what_a_plan_cannot_do_is_warned_of(model):
    model.store_changes(pd.DataFrame({"store": ["new"], "opens": week(PAST + 2), "end": week(PAST + 99)}))
    for words in ('has "opens"', "neither coordinates nor a region", "after the horizon"):
        assert any(words in each for each in model.warnings), words


def test_ids_keep_their_type_and_a_chain_without_events_is_told_so(towns):
    calm = Towns.of((), count=3)
    sales, stores = (frame.assign(store=frame["store"].str[1:].astype(int)) for frame in (calm.sales, calm.stores))
    model = calm.fit(stores.drop(columns=["opened", "closed"]), sales, start_col=None, end_col=None)
    assert model.store_changes(site(99, latitude=30.0))["store"].tolist() == [pd.NA, 99]
    assert any("no clear effect" in each for each in model.warnings)
    with pytest.raises(InputError, match="not of the sales' type"):
        model.store_changes(site())
    with pytest.raises(SettingsError, match="knows which stores are neighbours"):
        fit(sales, stores).store_changes(site(99))


def test_blocks_and_splits_by_product_give_the_same_changes(towns, model):
    products = towns.sales["product"].eq("p00").map({True: "a", False: "b"})
    plan = site(like=name(OPEN))
    for settings in ({"blocks": 5}, {"sales": towns.sales.assign(kind=products), "split_col": "kind"}):
        changes = by_store(towns.fit(**settings).store_changes(plan))["change"]
        assert changes[:2].tolist() == pytest.approx(model.store_changes(plan)["change"][:2].tolist(), rel=0.05)


@pytest.mark.slow
def test_the_command_writes_the_scenario_and_its_changes_from_the_saved_model(spark, model, tmp_path):
    model.save(output := tmp_path / "out")
    plan = as_csv(site(like=name(OPEN)), tmp_path, "plan")
    run("predict", output=output, store_plan=plan, engine="spark")
    written, expected = (
        in_order(each, ["role", "store"]) for each in (table(spark, output, "store_changes"), model.store_changes(plan))
    )
    columns = "role store distance_km baseline forecast change change_share origin scenario model_run_id run_id"
    assert list(written) == columns.split()
    assert written["change"].tolist() == pytest.approx(expected["change"].tolist(), rel=1e-4)
    assert "new" in set(table(spark, output, "scenarios")["store"]) - set(AtlasModel.load(output).predict()["store"])
    run("predict", output=output)
    assert table(spark, output, "store_changes").empty


@pytest.mark.slow
def test_the_report_maps_a_planned_opening_without_a_network(towns, tmp_path):
    stores = pd.concat([towns.stores, site(HOSTILE, opened=week(PAST + 1))])
    (path := tmp_path / "report.html").write_text(render_report(findings_of(towns.fit(stores))), encoding="utf-8")
    with chromium() as browser, opened(browser, path) as page:
        page.click("#openings .tabs button:nth-child(2)")
        view = page.locator("#openings .map:visible")
        assert HOSTILE in view.locator("circle.opens").text_content()
        heights = [float(each.get_attribute("cy")) for each in view.locator("circle.opens, circle.loses").all()]
        assert len(np.unique(heights)) >= 3
        assert view.locator("circle.opens").bounding_box()["y"] > view.locator("circle.loses").first.bounding_box()["y"]
        assert "factors_extended" in page.inner_text("#weights")
