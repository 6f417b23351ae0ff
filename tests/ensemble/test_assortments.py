"""Slow series and new pairs, in a simulated chain whose stores are of a few kinds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from atlas_spark import Atlas, backtest
from atlas_spark.ensemble import tuning
from atlas_spark.panel.block import Tile
from tests.sales import PINNED, in_order, long_frame, panel_of

STORES, PRODUCTS, PAST = 72, 90, 80
QUICK = {**PINNED, "absent": "zero", "stale_after": 10_000, "skip_layers": ("corrector",)}


@dataclass(frozen=True)
class Chain:
    rates: np.ndarray  # (stores, products) once a pair has started
    sales: np.ndarray  # (stores, products, past and future weeks)

    @classmethod
    def simulated(cls):
        """A store takes up its own kind's products at a steady rate, and others seldom."""
        rng, weeks = np.random.default_rng(0), np.arange(PAST + 8)
        suits = np.arange(STORES)[:, None] % 3 == np.arange(PRODUCTS) % 3
        rates = np.where(suits, 0.2, 0.03) * rng.lognormal(0, 0.6, PRODUCTS) * rng.lognormal(0, 0.3, (STORES, 1))
        starts = np.where(
            rng.random(suits.shape) < np.where(suits, 0.5, 0.1), 0, rng.exponential(np.where(suits, 70, 900))
        )
        return cls(rates * (starts < PAST), rng.poisson(rates[:, :, None] * (weeks >= starts[:, :, None])))

    @property
    def history(self):
        return long_frame(self.sales[:, :, :PAST], self.sales[:, :, :PAST] > 0)

    @property
    def is_known(self):
        return self.sales[:, :, :PAST].any(axis=2)

    def matrix(self, forecasts):
        """The expected sales over the horizon, as (stores, products)."""
        pairs = forecasts["store"].str[1:].astype(int) * PRODUCTS + forecasts["product"].str[1:].astype(int)
        return np.bincount(pairs, forecasts.eval("forecast * chance"), STORES * PRODUCTS).reshape(STORES, PRODUCTS)

    def error(self, model):
        errors = (self.matrix(model.predict()) - 8 * self.rates)[self.is_known]
        return np.sqrt(np.mean(errors**2))


@pytest.fixture(scope="module")
def chain():
    return Chain.simulated()


@pytest.fixture(scope="module")
def model(chain):
    return Atlas(**QUICK).fit(chain.history)


@pytest.fixture
def few_states(monkeypatch):
    """Treat this small panel as a large one, most of whose slow series get no state."""
    monkeypatch.setattr(tuning, "MOST_SLOW_CELLS", 0)
    monkeypatch.setattr(tuning, "SLOW_SERIES_WITH_STATE", 200)


def chain_totals(model, **settings):
    return model.totals(**settings).query("total_by == 'chain'")


def test_pooled_levels_are_nearer_the_truth_than_the_ensembles_own(chain, model):
    plain = Atlas(**{**QUICK, "skip_layers": ("corrector", "pooling")}).fit(chain.history)
    assert chain.error(model) < 0.95 * chain.error(plain)
    assert model.weights.set_index("member")["weight"]["pooled_slow"] > 0.5


def test_the_chain_total_holds_the_pairs_that_have_not_yet_sold(chain, model):
    totals, ahead = chain_totals(model), chain.sales[:, :, PAST:]
    assert totals["new_pairs"].sum() == pytest.approx(ahead[~chain.is_known].sum(), rel=0.3)
    assert totals["forecast"].sum() == pytest.approx(ahead.sum(), rel=0.06)


@pytest.mark.parametrize("pairs", ["active", "likely", "all"])
def test_totals_reconcile_with_the_forecasts_and_count_a_new_pair_once(model, pairs):
    totals, rows = model.totals(pairs=pairs), model.predict(pairs=pairs).eval("expected = forecast * chance")
    for level in ("store", "product"):
        listed = (
            totals[totals["total_by"] == level].eval("listed = forecast - new_pairs").groupby(level)["listed"].sum()
        )
        assert listed.to_numpy() == pytest.approx(rows.groupby(level)["expected"].sum().to_numpy(), rel=1e-4)
    assert totals["forecast"].to_numpy() == pytest.approx(model.totals()["forecast"].to_numpy(), rel=1e-4)
    assert (totals["new_pairs"] == 0).all() == (pairs == "all")


def test_a_sample_of_the_new_pairs_stands_for_all(chain, model, monkeypatch):
    monkeypatch.setattr(tuning, "FEWEST_SAMPLED_PAIRS", 600)
    sampled = Atlas(**{**QUICK, "skip_layers": ("corrector", "trees")}).fit(chain.history)
    assert sampled._saved.fitted.splits[0].predictor.new_pairs.sampled_above > 0
    known = chain_totals(sampled).eval("forecast - new_pairs").sum()
    assert chain_totals(sampled)["new_pairs"].sum() == pytest.approx(
        chain_totals(sampled, pairs="all")["forecast"].sum() - known, rel=0.05
    )


def test_likely_pairs_are_those_that_stores_of_the_same_kind_carry(chain, model):
    likely = model.predict(pairs="likely").query("history_kind == 'new_pair'")
    stores, products = np.nonzero(chain.matrix(likely))
    assert not chain.is_known[stores, products].any()
    assert len(stores) == pytest.approx(tuning.LIKELY_SHARE * chain.is_known.sum(), rel=0.1)
    suited = (np.arange(STORES)[:, None] % 3 == np.arange(PRODUCTS) % 3) & ~chain.is_known
    assert suited[stores, products].sum() > 0.7 * suited.sum()
    started = chain.sales[stores, products, PAST:].any(axis=1).mean()
    assert likely.query("horizon == 8")["chance"].mean() == pytest.approx(started, abs=0.04)


def test_without_any_start_totals_gain_nothing_and_the_gaps_in_an_assortment_are_still_listed():
    rng = np.random.default_rng(0)
    suits = np.arange(24)[:, None] % 2 == np.arange(30) % 2
    carried = suits & (rng.random(suits.shape) < 0.85)
    sales = long_frame(rng.poisson(20, (24, 30, 30)), np.repeat(carried[:, :, None], 30, axis=2))
    model = Atlas(**{**QUICK, "skip_layers": ("corrector", "trees")}).fit(sales)
    assert chain_totals(model).eval("new_pairs / forecast").max() < 1e-6
    likely = model.predict(pairs="likely").query("history_kind == 'new_pair' and horizon == 8").nlargest(40, "chance")
    assert (likely["store"].str[1:].astype(int) % 2 == likely["product"].str[1:].astype(int) % 2).mean() > 0.9
    assert likely["forecast"].mean() == pytest.approx(20, rel=0.1)


def test_a_store_that_has_ended_gets_no_new_pairs(chain):
    stores = pd.DataFrame({"store": ["s00"], "end": chain.history["week"].max()})
    totals = (
        Atlas(**{**QUICK, "skip_layers": ("corrector", "trees"), "end_col": "end"}).fit(chain.history, stores).totals()
    )
    assert "s00" not in set(totals["store"])


@pytest.mark.slow
def test_series_without_a_state_are_forecast_as_well_on_either_engine(spark, chain, model, few_states):
    local, on_spark = (Atlas(**QUICK, **engine).fit(chain.history) for engine in ({}, {"engine": "spark", "blocks": 2}))
    (state,) = local._saved.states.collect()
    assert len(state.model_state.scale) < len(state.summary.rows) / 2
    assert chain.error(local) < 1.1 * chain.error(model)
    assert chain.error(on_spark) == pytest.approx(chain.error(local), rel=0.05)
    rows = in_order(local.predict(explain=True))
    assert rows.filter(like="part_").sum(axis=1).to_numpy() == pytest.approx(rows["forecast"].to_numpy(), abs=1e-4)
    assert in_order(local.predict(horizon=2))["forecast"].tolist() == pytest.approx(
        rows.query("horizon <= 2")["forecast"].tolist()
    )


def test_a_mistyped_sale_of_a_slow_series_hardly_moves_the_total(chain, model, few_states):
    history = chain.history
    history.loc[history["week"].idxmax(), "sales"] = 1e6
    assert chain_totals(Atlas(**QUICK).fit(history))["forecast"].sum() == pytest.approx(
        chain_totals(model)["forecast"].sum(), rel=0.08
    )


def test_a_silent_store_or_product_has_ended_and_a_planned_store_sells_as_the_others(chain, few_states):
    history, last = chain.history, chain.history["week"].max()
    is_silent = history.eval("store == 's01' or product == 'p01'") & (history["week"] > last - pd.Timedelta(weeks=10))
    stores = pd.DataFrame({"store": ["new"], "start": last + pd.Timedelta(weeks=1)})
    totals = Atlas(**QUICK, start_col="start").fit(history[~is_silent], stores).totals()
    by_store, by_product = (totals.groupby(level)["forecast"].mean() for level in ("store", "product"))
    assert by_store["s01"] < 0.15 * chain.rates[1].sum()
    assert by_product["p01"] < 0.25 * chain.rates[:, 1].sum()  # 0.09 to 0.16 by seed, and 0.6 if silence is ignored
    assert by_store["new"] == pytest.approx(chain.rates.sum(axis=1).mean(), rel=0.15)


def test_the_first_young_store_gets_a_warning_whose_remedy_works(chain, model, few_states):
    history, last = chain.history, chain.history["week"].max()
    history = history[(history["store"] != "s02") | (history["week"] > last - pd.Timedelta(weeks=5))]
    stores = pd.DataFrame({"store": history["store"].unique()})
    stores["like"] = stores["store"].map({"s02": "s20"})  # of its kind and size
    plain, told = Atlas(**QUICK).fit(history), Atlas(**QUICK, like_col="like").fit(history, stores)
    warned = [any('a few weeks old ("s02")' in text for text in each.warnings) for each in (model, plain, told)]
    assert warned == [False, True, False]
    total = told.totals().query("total_by == 'store' and store == 's02'")["forecast"].mean()
    assert total == pytest.approx(chain.rates[2].sum(), rel=0.25)


def test_a_backtest_counts_new_pairs_once_however_many_blocks_there_are(chain, few_states):
    metrics = backtest(chain.history, **QUICK, windows=1, blocks=3).metrics
    assert abs(metrics.query("scope == 'chain_total'")["bias"].item()) < 0.08


def test_zeros_take_no_room_in_a_tile(chain):
    (block,) = panel_of(chain.history, absent="zero").blocks.collect()
    assert sum(tile.cells.values.size for tile in block.tiles) == len(chain.history)
    tile = block.tiles[0]
    for other in (tile.with_zeros(), Tile.pack(tile.unpack())):
        assert np.array_equal(other.unpack().sales, tile.unpack().sales)
        assert np.array_equal(other.unpack().seen, tile.unpack().seen)
    assert tile.with_zeros().cells.values.size == tile.unpack().seen.sum()


@pytest.mark.parametrize("seed", range(12))
def test_any_small_sparse_panel_gives_finite_totals_that_reconcile(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(tuning, "FEWEST_SLOW_SERIES", int(rng.choice([1, 1000])))
    monkeypatch.setattr(tuning, "MOST_SLOW_CELLS", int(rng.choice([0, 10**7])))
    monkeypatch.setattr(tuning, "SLOW_SERIES_WITH_STATE", 8)
    monkeypatch.setattr(tuning, "BUNDLE_SERIES", 10)
    shape = rng.choice([1, 2, 7, 14]), rng.choice([1, 3, 14]), rng.choice([3, 7, 20, 60])
    lives = np.sort(rng.integers(-shape[2], 2 * shape[2], (2, shape[0], 1, 1)), axis=0)
    seen = (
        (rng.random(shape) < rng.random((*shape[:2], 1)) ** 3)
        & (lives[0] <= np.arange(shape[2]))
        & (np.arange(shape[2]) < lives[1])
    )
    seen[0, 0] = True
    sales = long_frame(rng.choice([-1, 0, 1, 2, 30], shape, p=[0.02, 0.2, 0.5, 0.25, 0.03]), seen)
    stores = pd.DataFrame({"store": sales["store"].unique()}).assign(lat=lambda s: 50 + rng.random(len(s)) / 50, lon=8)
    settings = {
        "absent": rng.choice(["zero", "unknown"]),
        "blocks": int(rng.choice([1, 3])),
        "horizon": int(rng.choice([1, 8])),
    }
    model = Atlas(**{**QUICK, **settings}).fit(sales, stores)
    for pairs in ("active", "likely", "all"):
        totals, rows = chain_totals(model, pairs=pairs), model.predict(pairs=pairs)
        assert np.isfinite(totals[["forecast", "new_pairs", "lo_95", "hi_95"]].to_numpy()).all()
        assert totals.eval("forecast - new_pairs").sum() == pytest.approx(
            rows.eval("forecast * chance").sum(), rel=1e-3, abs=1e-4
        )
    assert model.rivals["covariance"].abs().le(1).all()
