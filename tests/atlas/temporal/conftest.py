import numpy as np
import pytest


@pytest.fixture
def latent():
    """130 weeks of three series: a sharp yearly peak, a wandering level, and noise around a mean."""
    random = np.random.default_rng(0)
    weeks = np.arange(130)
    peaked = 10 + 8 * (weeks % 52 == 20) + 2 * np.sin(2 * np.pi * weeks / 52)
    wandering = np.cumsum(random.normal(0, 0.5, 130))
    return np.column_stack([peaked, wandering, np.full(130, -3.0)]) + random.normal(0, 0.1, (130, 3))


@pytest.fixture(params=["sarima", "lstm"])
def kind(request):
    if request.param == "lstm":
        pytest.importorskip("torch")
    return request.param
