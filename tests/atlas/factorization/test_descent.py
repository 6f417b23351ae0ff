from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from atlas_spark.atlas.factorization.descent import Objective, SweepSchedule, descend, penalties, sweep
from atlas_spark.atlas.factorization.factors import carried_over, random_start
from atlas_spark.atlas.factorization.rivals import find_rivals
from atlas_spark.atlas.factorization.sweep import step_stores_and_products
from tests.sales import fit, long_frame, panel_of, regions, steady_sales, steady_tensor


def planted(shape=(14, 12, 40), rank=3, fill=0.6, noise=0.01, seed=0):
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(size, rank)) for size in shape]
    tensor = np.einsum("il,jl,tl->ijt", *factors)
    return factors, tensor, long_frame(tensor + rng.normal(0, noise, shape), rng.random(shape) < fill)


def whole(factors):
    return factors.scale * np.einsum("il,jl,tl->ijt", factors.stores, factors.products, factors.weeks)


def test_planted_factors_are_recovered():
    factors, tensor, sales = planted()
    found = descend(panel_of(sales), Objective(3, ridge=1e-3), SweepSchedule(tolerance=1e-6)).factors
    for truth, estimate in zip(factors, (found.stores, found.products, found.weeks), strict=True):
        cosines = np.abs((truth / np.linalg.norm(truth, axis=0)).T @ (estimate / np.linalg.norm(estimate, axis=0)))
        assert cosines[linear_sum_assignment(-cosines)].min() > 0.999
    np.testing.assert_allclose(whole(found), tensor, atol=0.05)


@pytest.mark.parametrize("weight", [0, 0.1, 10, 1e3, 1e6])
def test_no_step_raises_the_loss(weight):
    sales = planted(noise=0.3)[2]
    products = regions(12, 4).rename(columns={"store": "product", "region": "group"}).replace("^s", "p", regex=True)
    panel = panel_of(sales, regions(14, 5), products, product_group_col="group")
    scale, factors = np.sqrt(np.mean(sales["sales"] ** 2)), random_start(panel.axes, 4, seed=0)
    factors = replace(factors, scale=scale)
    of_stores, of_products = penalties(panel, Objective(4, 0.1, weight, 0.5, weight, -0.3))
    of_stores, of_products = of_stores.smoothed(factors.stores, 1e-2), of_products.smoothed(factors.products, 1e-2)
    cells = (
        sales["store"].str[1:].astype(int),
        sales["product"].str[1:].astype(int),
        (sales["week"] - sales["week"].min()).dt.days // 7,
    )

    def loss(at):
        error = np.sum((sales["sales"] - whole(at)[cells]) ** 2) / scale**2
        return (
            error + of_stores.value(at.stores) + of_products.value(at.products) + of_stores.ridge * np.sum(at.weeks**2)
        )

    losses = [loss(factors)]
    for _ in range(5):
        halfway = step_stores_and_products(panel, factors, of_stores, of_products)
        losses += [loss(replace(factors, stores=halfway.stores)), loss(halfway)]
        factors, reported = sweep(panel, factors, of_stores, of_products)
        losses.append(loss(factors))
        assert reported * len(sales) == pytest.approx(losses[-1], rel=1e-4)
    assert np.all(np.diff(losses) <= 1e-6 * np.array(losses[:-1]))
    assert losses[-1] < 0.5 * losses[0]


@pytest.mark.parametrize("blocks", [2, 7])
@pytest.mark.parametrize("region_size", [2, 7])  # a region of 7 holds half of the rows, and is cut for 7 blocks
def test_the_block_count_changes_nothing(blocks, region_size):
    def fitted(count):
        panel = panel_of(planted(noise=0.3)[2], regions(14, region_size), blocks=count)
        assert len(panel.blocks.collect()) == count
        return whole(descend(panel, Objective(3, competition=0.3, rivalry=0.5), SweepSchedule(max_sweeps=6)).factors)

    np.testing.assert_allclose(fitted(blocks), fitted(1), atol=5e-3)


def test_descent_stops_by_the_papers_rule():
    result = descend(panel_of(planted(noise=0.5)[2]), Objective(3), SweepSchedule(tolerance=1e-3))
    gains = 1 - np.array(result.losses[1:]) / result.losses[:-1]
    assert result.converged
    assert gains[-1] <= 1e-3 < gains[:-1].min()


def test_running_out_of_sweeps_warns_with_a_remedy():
    assert any("--max-sweeps" in warning for warning in fit(steady_sales(), max_sweeps=1).warnings)


def test_a_start_follows_from_the_ids_text_alone():
    sales = steady_sales().assign(store=lambda rows: rows["store"].str[1:].astype(int))
    everyone = random_start(panel_of(sales).axes, 3, seed=1).stores
    as_text = random_start(panel_of(sales[sales["store"] > 1].astype({"store": str})).axes, 3, seed=1).stores
    np.testing.assert_array_equal(as_text, everyone[2:])


def test_a_warm_start_takes_in_new_weeks_stores_and_products():
    sales = planted(shape=(30, 25, 60), rank=5, noise=0.3)[2]
    new = (sales["week"] == sales["week"].max()) | (sales["store"] == "s00") | (sales["product"] == "p03")
    before, after, objective = panel_of(sales[~new]), panel_of(sales), Objective(5)
    earlier = carried_over(descend(before, objective, SweepSchedule()).factors, before.axes, after.axes)
    warm, cold = descend(after, objective, SweepSchedule(), earlier), descend(after, objective, SweepSchedule())
    assert len(warm.losses) < len(cold.losses)
    assert warm.losses[-1] <= 1.01 * cold.losses[-1]


def test_rivals_and_allies_are_told_from_residuals():
    rng = np.random.default_rng(0)
    tensor = steady_tensor(stores=12, products=40, weeks=60, noise=0.05)
    tug, boost, everywhere = rng.normal(0, 0.08, (3, 40, 60))
    tensor *= 1 + everywhere
    tensor[[0, 1, 3, 4]] *= 1 + np.stack([tug, -tug, boost, boost])
    panel = panel_of(long_frame(tensor), regions(12), blocks=2)
    rivals = find_rivals(panel, descend(panel, Objective(1), SweepSchedule()).factors, seed=0)
    found = dict(
        zip(
            zip(rivals.covariances.first, rivals.covariances.second, strict=True),
            rivals.covariances.values,
            strict=True,
        )
    )
    assert found[0, 1] < -0.5
    assert found[3, 4] > 0.5
    assert abs(found[6, 7]) < 0.2
