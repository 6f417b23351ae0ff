import numpy as np
import pandas as pd
import pytest
from scipy.linalg import fractional_matrix_power
from scipy.optimize import minimize

from atlas_spark import InputError
from atlas_spark.atlas.factorization.penalty import Group, GroupProblem, groups_of
from atlas_spark.linear import quadratic, solve
from tests.sales import panel_of, regions, steady_sales


def problem(weight, correlation=0.0, size=5, rank=8, seed=0):
    rng = np.random.default_rng(seed)
    designs = rng.normal(size=(size, rank, 3 * rank))
    grams = designs @ designs.transpose(0, 2, 1) / rank
    factors = rng.normal(size=(size, rank)) + 0.3 * rng.normal(size=rank)
    return GroupProblem(
        Group(np.arange(size), correlation), grams, np.einsum("mij,mj->mi", grams, factors), weight, 1e-2
    )


def solved(group_problem):
    return group_problem.solve(solve(group_problem.grams, group_problem.moments), steps=100)


@pytest.mark.parametrize("correlation", [-0.2, 0, 0.6])
def test_the_penalty_is_the_papers(correlation):
    factors = np.random.default_rng(0).normal(size=(5, 4))
    target = np.full((5, 5), correlation) + (1 - correlation) * np.eye(5)
    whitener, centring = fractional_matrix_power(target, -0.5), np.eye(4) - np.full((4, 4), 1 / 4)
    sigma = whitener @ factors @ centring @ factors.T @ whitener
    expected = sum(abs(sigma[a, b]) for a in range(5) for b in range(5) if a != b)
    assert Group(np.arange(5), correlation).penalty(factors, 0) == pytest.approx(expected)
    assert Group(np.arange(5), whitener=whitener).penalty(factors, 0) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_solver_ends_near_a_general_optimiser(seed):
    task = problem(weight=1, correlation=-0.1, seed=seed)
    free = solve(task.grams, task.moments)
    floor = quadratic(task.grams, task.moments, free)  # so that the objective is a squared error plus a penalty
    general = minimize(lambda x: task.objective(x.reshape(free.shape)), free.ravel(), method="BFGS").fun
    assert task.objective(solved(task)) - floor <= 1.05 * (general - floor)


def test_a_stronger_penalty_leaves_smaller_off_diagonals():
    left = [problem(w).group.penalty(solved(problem(w)), 0) for w in (0, 0.1, 0.5, 5)]
    assert left == sorted(left, reverse=True)
    assert left[-1] < 0.02 * left[0]


@pytest.mark.parametrize("target", [-0.22, 0.8])
def test_correlations_move_towards_the_target(target):
    def distance(weight):
        return abs(np.corrcoef(solved(problem(weight, target)))[np.triu_indices(5, 1)].mean() - target)

    assert distance(10) < distance(0.1) < distance(0)
    assert distance(10) < 0.4 * distance(0)


def test_a_table_of_pairs_sets_the_target_and_joins_groups():
    pairs = pd.DataFrame({"first": ["s00", "s02"], "second": ["s01", "s03"], "covariance": [-0.4, 0.3]})
    stores = panel_of(steady_sales(), regions(4), store_covariances=pairs).axes.stores
    (group,) = groups_of(stores, np.ones(6, bool), 0.0)
    expected = np.eye(4)
    expected[0, 1] = expected[1, 0] = -0.4
    expected[2, 3] = expected[3, 2] = 0.3
    assert group.members.tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(np.linalg.inv(group.whitener @ group.whitener), expected, atol=1e-12)


def test_impossible_covariances_are_refused():
    pairs = pd.DataFrame({"first": ["s00", "s00", "s01"], "second": ["s01", "s02", "s02"], "covariance": -0.9})
    stores = panel_of(steady_sales(), regions(), store_covariances=pairs).axes.stores
    with pytest.raises(InputError, match=r'"r0".*not positive definite'):
        groups_of(stores, np.ones(6, bool), 0.0)


def test_a_rivalry_is_shared_among_a_groups_pairs():
    stores = panel_of(steady_sales(stores=7), regions(7, size=5)).axes.stores
    assert [group.correlation for group in groups_of(stores, np.ones(7, bool), 0.8)] == [-0.2, -0.8]
    assert [group.correlation for group in groups_of(stores, np.arange(7) < 6, -0.3)] == [0.3]
