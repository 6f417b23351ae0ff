"""What the default model learns from openings and closings."""

import numpy as np
import pandas as pd
import pytest

from atlas_spark import InputError
from atlas_spark.ensemble.competition.steps import StoreSteps
from atlas_spark.simulation import Scenario, simulate_frames
from tests.competition.towns import PAST, PAST_CLOSINGS, PAST_OPENINGS, QUICK, Towns, name, week
from tests.sales import fit, packed

PLANNED_OPENING, RECENT_OPENING, PLANNED_CLOSING = 7, 8, 12  # towns
LATE = slice(3, None)


@pytest.fixture(scope="module")
def towns():
    return Towns.of((*PAST_OPENINGS, PAST + 3, PAST - 2), (*PAST_CLOSINGS, PAST + 3))


@pytest.fixture(scope="module")
def forecasts(towns):
    return towns.fit().predict()


def near(town):
    return [name(town, 1), name(town, 2)]


def gravity_of(model):
    return model._saved.fitted.splits[0].market.study.gravity


@pytest.mark.parametrize("town", [PLANNED_OPENING, PLANNED_CLOSING])
def test_a_planned_event_moves_the_near_stores_from_its_date_on(towns, forecasts, town):
    assert towns.ratio(forecasts, near(town), slice(3)) == pytest.approx(1, abs=0.03)
    assert towns.ratio(forecasts, near(town), LATE) == pytest.approx(1, abs=0.04)
    assert towns.ratio(forecasts, [name(town, 3)], LATE) == pytest.approx(1, abs=0.04)


def test_past_openings_are_taken_for_neither_a_trend_nor_a_season(towns, forecasts):
    year_ago = PAST_OPENINGS.index(84)
    for town in (RECENT_OPENING, year_ago):
        assert towns.ratio(forecasts, near(town)) == pytest.approx(1, abs=0.03)
    plain = towns.fit(skip_layers=(*QUICK["skip_layers"], "openings")).predict()
    assert towns.ratio(plain, near(RECENT_OPENING)) > 1.06
    assert towns.ratio(plain, near(PLANNED_OPENING), LATE) > 1.15


def test_past_dates_come_from_the_sales_and_short_names_of_coordinates_serve(towns):
    stores = towns.stores.drop(columns=["opened", "closed"]).rename(columns={"latitude": "Lat", "longitude": "LNG"})
    model = towns.fit(stores, start_col=None, end_col=None)
    study = model._saved.fitted.splits[0].market.study
    assert (study.openings, study.closings) == (len(PAST_OPENINGS) + 1, len(PAST_CLOSINGS))
    assert towns.ratio(model.predict(), near(RECENT_OPENING)) == pytest.approx(1, abs=0.03)


def test_without_coordinates_a_region_is_the_neighbourhood(towns):
    places = np.arange(len(towns.stores))
    stores = towns.stores.drop(columns=["latitude", "longitude"]).assign(
        region=np.where(places % 4 < 3, places // 4, 99 + places)
    )
    assert towns.ratio(towns.fit(stores).predict(), near(PLANNED_OPENING), LATE) == pytest.approx(1, abs=0.04)


def test_rivals_move_their_neighbours_and_get_no_forecast(towns):
    is_rival = towns.stores["opened"].notna()
    stores = towns.stores.assign(theirs=np.where(is_rival, "yes", None))
    sales = towns.sales[~towns.sales["store"].isin(stores["store"][is_rival])]
    model = towns.fit(stores, sales, rival_col="theirs")
    forecasts = model.predict(pairs="all")
    assert set(forecasts["store"]) == set(stores["store"][~is_rival & ~(stores["closed"] < week(PAST))])
    assert towns.ratio(forecasts, near(PLANNED_OPENING), LATE) == pytest.approx(1, abs=0.04)


def test_shuffled_coordinates_give_no_effect(towns):
    for seed in range(3):
        shuffled = towns.stores.assign(latitude=np.random.default_rng(seed).permutation(towns.stores["latitude"]))
        assert not gravity_of(towns.fit(shuffled)).has_effect


@pytest.mark.parametrize(
    "changes", [{"openings": (50, 75)}, {"openings": PAST_OPENINGS, "loss": 1}], ids=["few", "none"]
)
def test_few_events_or_harmless_ones_give_no_effect(changes):
    assert not gravity_of(Towns.of(**changes).fit()).has_effect


def test_a_shop_that_only_changes_its_id_moves_nobody(towns):
    successor = towns.stores[towns.stores["store"] == name(PLANNED_CLOSING)].assign(
        store="heir", opened=week(PAST + 3), closed=week(PAST + 99)
    )
    forecasts = towns.fit(pd.concat([towns.stores, successor])).predict()
    by_step = forecasts[forecasts["store"].isin(near(PLANNED_CLOSING))].groupby("horizon")["forecast"].sum()
    assert by_step.iloc[-1] / by_step.iloc[0] == pytest.approx(1, abs=0.03)


def test_a_step_within_a_period_counts_for_the_rest_of_it():
    steps = StoreSteps(np.array([1, 1]), np.array([0, 0]), np.array([1.0, 3.25]), np.log([0.5, 16]))
    assert steps.factors(np.array([1, 0]), range(5), origin=3) == pytest.approx(np.array([[2, 1, 1, 8, 16], [1] * 5]))


@pytest.mark.parametrize(
    ("marks", "message"),
    [({"s00": "maybe"}, '"maybe" in "theirs"'), ({"s01": "true"}, 'marks 1 store \\("s01"\\) as a rival')],
)
def test_a_wrong_mark_of_a_rival_is_named(towns, marks, message):
    with pytest.raises(InputError, match=message):
        packed(towns.sales, towns.stores.assign(theirs=towns.stores["store"].map(marks)), rival_col="theirs")


def test_faulty_coordinates_are_warned_of_and_do_not_stop_the_run(towns):
    stores = towns.stores.astype({"latitude": object})
    stores.loc[0, "latitude"], stores.loc[1, "latitude"], stores.loc[2, ["latitude", "longitude"]] = "tbd", 412.0, 0.0
    assert any("coordinates of 3 stores" in each for each in fit(towns.sales, stores.astype(str)).warnings)


@pytest.mark.parametrize("columns", [["region"], ["latitude", "longitude"]])
def test_the_rivals_table_finds_the_simulators_rivals_and_no_others(columns):
    shares = {}
    for strength in (0, 1):
        size = {"rows": 50_000, "weeks": 104, "fill": 0.9, "stores_a_region": 2, "noise": 0.15}
        frames = simulate_frames(Scenario(24, (("coffee", 30),), **size, competition=strength))
        pairs = fit(frames.sales, frames.stores[["store", *columns]], model="auto", covariates="price", **QUICK).rivals
        regions = frames.stores.set_index("store")["region"]
        pairs = pairs[pairs["first"].map(regions) == pairs["second"].map(regions)]
        shares[strength] = (pairs["relation"] == "rivals").mean()
    assert shares[0] < 0.1
    assert shares[1] > 0.7
