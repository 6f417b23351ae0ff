import sys

import numpy as np
import pytest

from atlas_spark.atlas.temporal.extension import fit_forecaster

torch = pytest.importorskip("torch")


def fit(series, seed=0, like=None):
    return fit_forecaster("lstm", series, np.ones(len(series), bool), 52, seed, like)


def test_numpy_forecast_equals_torch_and_does_not_need_it(latent, monkeypatch):
    from atlas_spark.atlas.temporal.lstm_training import TorchLstm

    lstm = fit(latent)
    standard = torch.tensor((latent - lstm.mean) / lstm.spread, dtype=torch.float32)
    for _ in range(5):
        following = TorchLstm(lstm)(torch.cat([standard, torch.zeros(1, 3)]))[-1:]
        standard = torch.cat([standard, following.detach()])
    monkeypatch.setitem(sys.modules, "torch", None)
    expected = lstm.mean + lstm.spread * standard[-5:].numpy()
    np.testing.assert_allclose(lstm.forecast(latent, 5), expected, atol=1e-4)


def test_the_seed_decides_the_fit_and_leaves_torchs_own_alone(latent):
    state = torch.random.get_rng_state()
    first, again, other = (fit(latent, seed).forecast(latent, 4) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    assert torch.equal(state, torch.random.get_rng_state())


def test_training_stops_early_on_noise():
    noise = np.random.default_rng(0).normal(size=(100, 8))
    lstm = fit(noise)
    assert lstm.epochs < 30
    assert np.abs(lstm.forecast(noise, 8)).mean() < 0.25


def test_a_refit_starts_from_the_earlier_weights(latent):
    first = fit(latent)
    second = fit(latent, seed=9, like=first)
    assert np.corrcoef(first.hidden_weights.ravel(), second.hidden_weights.ravel())[0, 1] > 0.9
