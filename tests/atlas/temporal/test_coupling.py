import numpy as np
import pytest

from atlas_spark.atlas.temporal.coupling import coupled_week_step, coupling_loss
from atlas_spark.atlas.temporal.extension import fit_forecaster
from atlas_spark.atlas.temporal.sarima import Order, Sarima, SeriesModel

SARIMA = Sarima(
    (
        SeriesModel(Order(1, 0, 1, 1, 0, 1), 2.0, 0.3, ar=(0.6,), ma=-0.2, seasonal_ar=0.9, seasonal_ma=-0.5),
        SeriesModel(Order(1, 1, 1), -1.0, 0.5, ar=(1.2, -0.2), ma=-0.8),
        SeriesModel(Order(), 0.7),
    ),
    season=7,
)


def normal_equations(week_factors):
    """Twelve noisy rows a week, and none in week 10."""
    random = np.random.default_rng(3)
    rows = random.normal(size=(len(week_factors), 12, 3))
    rows[10] = 0
    sales = np.einsum("tnk,tk->tn", rows, week_factors) + random.normal(size=rows.shape[:2])
    return rows.transpose(0, 2, 1) @ rows + 0.01 * np.eye(3), np.einsum("tnk,tn->tk", rows, sales)


def test_loss_of_a_random_walk_is_its_squared_steps():
    walk = Sarima((SeriesModel(Order(0, 1, 0), 1.0, ar=(1.0,)),), 52)
    assert coupling_loss(np.array([[1.0], [3.0], [0.0]]), walk) == pytest.approx(4 + 9)


@pytest.mark.parametrize("weight", [0.0, 0.5, 200.0])
def test_linear_step_equals_a_dense_solve(latent, weight):
    from scipy.linalg import block_diag

    start = latent[:30]
    grams, moments = normal_equations(start)

    def errors(flat):
        factors = flat.reshape(30, 3)
        missed = factors - SARIMA.one_step(factors)
        missed[:7, 0] = 0
        return missed.ravel()

    offset = errors(np.zeros(90))
    jacobian = np.column_stack([errors(unit) - offset for unit in np.eye(90)])
    matrix = block_diag(*grams) + weight * jacobian.T @ jacobian
    dense = np.linalg.solve(matrix, moments.ravel() - weight * jacobian.T @ offset)

    stepped = coupled_week_step(grams, moments, start, SARIMA, weight)
    np.testing.assert_allclose(stepped.ravel(), dense, atol=1e-6)
    assert coupling_loss(stepped, SARIMA) == pytest.approx(np.sum(errors(dense) ** 2))


def test_step_lowers_the_loss_and_fills_an_empty_week(kind, latent):
    grams, moments = normal_equations(latent)
    uncoupled = np.linalg.solve(grams, moments[:, :, None])[:, :, 0]
    forecaster = fit_forecaster(kind, uncoupled, np.arange(130) != 10, 52, 0)

    def loss(factors):
        quadratic = np.einsum("tk,tkl,tl", factors, grams, factors) - 2 * np.sum(moments * factors)
        return quadratic + 5 * coupling_loss(factors, forecaster)

    stepped = coupled_week_step(grams, moments, uncoupled, forecaster, 5.0)
    assert loss(stepped) < loss(uncoupled) - 50
    assert stepped[10, 2] == pytest.approx(-3, abs=0.5)
    assert loss(coupled_week_step(grams, moments, stepped, forecaster, 5.0)) <= loss(stepped) + 1e-6
