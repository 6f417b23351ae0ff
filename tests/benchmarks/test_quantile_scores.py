import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks import quantile_scores
from benchmarks.datasets import Dataset
from benchmarks.default_model import DECILE_COLUMNS, DECILES
from benchmarks.direct_trees import DirectTrees
from benchmarks.scoring import backtest, last_value
from tests.sales import priced_sales


def forecast_by(law, sales):
    return pd.DataFrame({"sales": sales, **dict(zip(DECILE_COLUMNS, law.ppf(DECILES), strict=True))})


def test_the_true_law_is_calibrated_however_many_ties_it_has_and_another_is_not():
    sales = np.random.default_rng(0).normal(size=50_000)
    right, wide = forecast_by(stats.norm(), sales), forecast_by(stats.norm(0, 2), sales)
    assert quantile_scores.decile_miss(right) < 0.01 < 0.1 < quantile_scores.decile_miss(wide)
    assert quantile_scores.quantile_loss(right).mean() < quantile_scores.quantile_loss(wide).mean()
    counts = forecast_by(stats.poisson(0.3), np.random.default_rng(0).poisson(0.3, 50_000))
    assert quantile_scores.decile_miss(counts) == 0
    assert quantile_scores.coverage_with_ties_shared(counts) == pytest.approx(0.8, abs=0.03)


def test_the_direct_peer_learns_a_price():
    sales = priced_sales(stores=4, weeks=40)
    peer = DirectTrees(Dataset("priced", sales, covariates=("price",)))
    assert backtest(peer, sales, 1).score().rmse < 0.7 * backtest(last_value, sales, 1).score().rmse
