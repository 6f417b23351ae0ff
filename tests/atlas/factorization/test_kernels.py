"""The fast steps against the paper's formulas, written out cell by cell."""

from dataclasses import replace

import numpy as np
import pytest

from atlas_spark.atlas.factorization import sweep
from atlas_spark.atlas.factorization.descent import Objective, SweepSchedule, descend
from atlas_spark.atlas.factorization.descent import sweep as one_sweep
from atlas_spark.atlas.factorization.factors import Factors
from atlas_spark.atlas.factorization.kernels import Kernels
from atlas_spark.atlas.factorization.penalty import Penalty
from atlas_spark.panel import block
from atlas_spark.panel.block import Block
from atlas_spark.panel.series import Series
from tests.sales import long_frame, panel_of, regions, steady_sales

SHAPE, RANK, RIDGE = (7, 9, 50), 3, 0.7


def literal_update(tensor, weights, factors, mode):
    """x = (sum z z' + ridge I)^-1 sum y z over a member's seen cells, with z the product of the other two factors."""
    updated = np.zeros_like(factors[mode])
    for member in range(len(updated)):
        gram, moment = RIDGE * np.eye(RANK), np.zeros(RANK)
        for cell in zip(*np.nonzero(weights), strict=True):
            if cell[mode] == member:
                z = np.prod([factors[other][cell[other]] for other in range(3) if other != mode], axis=0)
                gram += weights[cell] * np.outer(z, z)
                moment += weights[cell] * tensor[cell] * z
        updated[member] = np.linalg.solve(gram, moment)
    return updated


@pytest.mark.parametrize("fill", [1.0, 0.6, 0.08])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_sweep_equals_the_literal_updates(monkeypatch, fill, weighted):
    monkeypatch.setattr(block, "TILE_SERIES", 16)
    rng = np.random.default_rng(1)
    tensor, seen = rng.gamma(2, 5, SHAPE), rng.random(SHAPE) < fill
    seen[0, 0, [0, 1, -1]] = True
    of_pairs = rng.uniform(0.5, 2, SHAPE[:2]) if weighted else np.ones(SHAPE[:2])
    panel = panel_of(long_frame(tensor, seen), blocks=2)
    if weighted:
        panel = panel.transform(lambda s: replace(s, weights=of_pairs[s.stores, s.products]))
    weights = seen * of_pairs[:, :, None] / (seen * of_pairs[:, :, None])[seen].mean()
    scale = np.sqrt(np.sum(weights * tensor**2) / seen.sum())
    literal = [rng.normal(size=(size, RANK)) for size in SHAPE]

    fast, loss = one_sweep(panel, Factors(*literal, scale), Penalty(RIDGE), Penalty(RIDGE))

    for mode in range(3):
        literal[mode] = literal_update(tensor / scale, weights, literal, mode)
    expected = np.einsum("il,jl,tl->ijt", *literal)
    matrices = fast.stores, fast.products, fast.weeks
    np.testing.assert_allclose(np.einsum("il,jl,tl->ijt", *matrices), expected, atol=2e-4)
    penalty = RIDGE * sum(np.sum(matrix**2) for matrix in matrices)
    assert loss == pytest.approx((np.sum(weights * (tensor / scale - expected) ** 2) + penalty) / seen.sum(), rel=1e-4)


@pytest.mark.parametrize(
    ("shape", "rank", "fill"),
    [((40, 30, 70), 33, 0.5), ((60, 50, 64), 8, 1.0), ((3, 4, 1), 1, 1.0), ((5, 6, 1001), 9, 0.01)],
    ids=["several strips", "long sums of one pattern", "one period", "long and thin"],
)
def test_the_equations_equal_sums_over_all_cells(shape, rank, fill):
    rng = np.random.default_rng(2)
    sales, seen = rng.gamma(2, 5, shape), rng.random(shape) < fill
    products, stores = np.divmod(np.arange(shape[0] * shape[1]), shape[0])
    weights, factors = rng.uniform(0.5, 2, shape[:2]), [rng.uniform(0.5, 1.5, (size, rank)) for size in shape]
    rows = sales[stores, products], seen[stores, products], np.zeros((0, len(stores), shape[2]))
    kernels = Kernels.of(Block.pack(0, [Series(stores, products, *rows, weights[stores, products])]), shape[2], 4, 3)

    sums = kernels.over_weeks(factors[2])
    found = sums.store_equations(factors[1]), sums.product_equations(factors[0]), kernels.week_equations(*factors[:2])

    cells = 3 * seen * weights[:, :, None]
    for mode, equations in enumerate(found):
        first, second = (factors[other] for other in range(3) if other != mode)
        z = (first[:, None] * second).reshape(-1, rank)
        counted, sold = (np.moveaxis(each, mode, 0).reshape(shape[mode], -1) for each in (cells, cells * sales / 4))
        grams, moments = equations.unpack(rank, 0.0)
        np.testing.assert_allclose(grams, (counted[:, None] * z.T) @ z, rtol=2e-6)
        np.testing.assert_allclose(moments, sold @ z, rtol=5e-6)


def test_a_block_without_series_adds_nothing():
    kernels, factors = Kernels.of(Block(0, ()), 9, 1.0, 1.0), np.ones((9, 2))
    assert kernels.over_weeks(factors).store_equations(factors).sums.shape == (0, 5)
    assert not kernels.week_equations(factors, factors).sums.any()


def test_executors_solve_the_products_as_the_driver_does(monkeypatch):
    products = regions(12, 4).rename(columns={"store": "product", "region": "group"}).replace("^s", "p", regex=True)
    panel = panel_of(steady_sales(products=12), regions(), products, product_group_col="group", blocks=3)
    objective, schedule = (
        Objective(3, competition=1, product_competition=1, product_rivalry=0.5),
        SweepSchedule(max_sweeps=4),
    )
    on_driver = descend(panel, objective, schedule)
    monkeypatch.setattr(sweep, "DRIVER_BYTES", 0)
    assert sweep._bundles(panel, 3, Penalty(1)).max() > 0
    np.testing.assert_allclose(descend(panel, objective, schedule).factors.products, on_driver.factors.products)
