"""Block coordinate descent on

    sum over seen cells of weight * (sales / scale - sum_l P Q W)^2 + ridge * (|P|^2 + |Q|^2 + |W|^2)
        + the competition penalties of the store groups and of the product groups
        + for an end-to-end fit, the squared errors of W's own forecaster.

`scale` is the root mean square of sales and the weights average one, so the same settings serve cents and millions.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from atlas_spark.arrays import FloatArray
from atlas_spark.atlas.factorization.equations import steadied
from atlas_spark.atlas.factorization.factors import Factors, random_start, warm_start
from atlas_spark.atlas.factorization.groups import Penalty, groups_of
from atlas_spark.atlas.factorization.rivals import find_rivals
from atlas_spark.atlas.factorization.sweep import step_stores_and_products, sum_weeks
from atlas_spark.linear import quadratic, solve
from atlas_spark.panel.panel import Panel
from atlas_spark.tags import stored

_SMOOTHINGS = (1e-1, 1e-2, 1e-3)  # shares of the mean whitened variance, for the first sweeps; the last is held


@stored("objective")
class Objective:
    rank: int
    ridge: float = 1.0
    competition: float = 0.0  # the weight of the store groups' penalty
    rivalry: float = 0.0  # their target: above zero rivals, below zero allies
    product_competition: float = 0.0
    product_rivalry: float = 0.0
    estimate_covariance: bool = False  # take the stores' target from the residuals of a fit without it
    coupling: float = 0.0  # the weight for whoever builds the end-to-end `Coupling`

    def __str__(self) -> str:
        text = f"rank {self.rank}, ridge {self.ridge:g}"
        if self.competition:
            target = "an estimated target" if self.estimate_covariance else f"rivalry {self.rivalry:g}"
            text += f", competition {self.competition:g} at {target}"
        if self.product_competition:
            text += f", product competition {self.product_competition:g} at rivalry {self.product_rivalry:g}"
        return text + (f", coupling {self.coupling:g}" if self.coupling else "")


@dataclass(frozen=True)
class SweepSchedule:
    seed: int = 0
    tolerance: float = 1e-3  # stop when a sweep lowers the loss by this share or less
    max_sweeps: int = 100


@stored("factorization")
class Factorization:
    factors: Factors
    losses: tuple[float, ...]  # after each sweep, for each row; 1 is the loss of forecasting zero
    converged: bool


class Coupling(Protocol):
    """The end-to-end term, which ties each week to those before it."""

    def step(self, grams: FloatArray, moments: FloatArray, weeks: FloatArray) -> tuple[FloatArray, float]:
        """New week factors and the term's value, with a sum of it and the quadratic that is no higher."""


def descend(
    panel: Panel,
    objective: Objective,
    schedule: SweepSchedule,
    start: Factors | None = None,
    *,
    coupling: Coupling | None = None,
    on_sweep: Callable[[Factorization], None] = lambda _: None,
) -> Factorization:
    """`start` may have another rank, fewer weeks, and zeros for stores and products that it never saw."""
    if objective.estimate_covariance and objective.competition:
        start = descend(panel, replace(objective, competition=0), schedule, start).factors
        estimated = find_rivals(panel, start, schedule.seed).covariances
        panel = replace(panel, axes=replace(panel.axes, stores=replace(panel.axes.stores, covariances=estimated)))
    factors = _start(panel, objective.rank, schedule.seed, start)
    stores, products = penalties(panel, objective)
    smoothings = list(_SMOOTHINGS if start is None else _SMOOTHINGS[-1:]) * bool(stores.groups or products.groups)
    if smoothings and start is None:  # the penalty of random factors says nothing, so fit the sales once first
        factors, _ = sweep(panel, factors, Penalty(stores.ridge), Penalty(stores.ridge))
    if smoothings and coupling is None:
        factors = _rescaled(factors, stores.smoothed(factors.stores, 1e-3), products.smoothed(factors.products, 1e-3))
    fit, comparable = Factorization(factors, (), converged=False), False
    while not fit.converged and len(fit.losses) < schedule.max_sweeps:
        if smoothings:
            share, comparable = smoothings.pop(0), False
            stores, products = stores.smoothed(factors.stores, share), products.smoothed(factors.products, share)
        factors, loss = sweep(panel, factors, stores, products, coupling)
        converged = comparable and fit.losses[-1] - loss <= schedule.tolerance * fit.losses[-1]
        fit, comparable = Factorization(factors, (*fit.losses, loss), converged or loss <= 0), True
        on_sweep(fit)
    return fit


def sweep(
    panel: Panel, factors: Factors, stores: Penalty, products: Penalty, coupling: Coupling | None = None
) -> tuple[Factors, float]:
    """Update P, Q and W in turn. The weeks' equations also give the loss, so it needs no pass of its own."""
    stats, ridge = panel.stats, stores.ridge
    factors = step_stores_and_products(panel, factors, stores, products)
    equations = sum_weeks(panel, factors)
    system = steadied(*equations.unpack(factors.rank, ridge), factors.weeks)
    if coupling is None:
        weeks, coupling_loss = np.where(stats.period_rows[:, None] > 0, solve(*system), 0.0), 0.0
    else:
        weeks, coupling_loss = coupling.step(*system, factors.weeks)
    squares = stats.rows if stats.squares else 0
    error = max(0.0, squares + quadratic(*equations.unpack(factors.rank, 0.0), weeks))

    def loss(candidate: Factors) -> float:
        penalty = stores.value(candidate.stores) + products.value(candidate.products)
        return (error + penalty + Penalty(ridge).value(candidate.weeks) + coupling_loss) / stats.rows

    factors = replace(factors, weeks=weeks)
    candidates = [factors]
    if coupling is None:  # a forecaster knows W's scale
        candidates.append(_balanced(factors))
        if stores.groups or products.groups:
            candidates += [_rescaled(candidate, stores, products) for candidate in candidates]
    lowest, best = min((loss(candidate), number) for number, candidate in enumerate(candidates))
    return candidates[best], lowest


def penalties(panel: Panel, objective: Objective) -> tuple[Penalty, Penalty]:
    """Of the stores, and of the products."""
    axes, stats = panel.axes, panel.stats
    # Balanced factors make a member's squared error curve as rows^(2/3), so the weights grow alike.
    unit = stats.rows ** (2 / 3) / 1000
    ridge = objective.ridge * min(1.0, unit)  # a full ridge would flatten a fit to a few rows
    stores = products = Penalty(ridge)
    if objective.competition:
        groups = groups_of(axes.stores, stats.store_rows > 0, objective.rivalry)
        stores = Penalty(ridge, objective.competition * unit, groups)
    if objective.product_competition:
        groups = groups_of(axes.products, stats.product_rows > 0, objective.product_rivalry)
        products = Penalty(ridge, objective.product_competition * unit, groups)
    return stores, products


def _start(panel: Panel, rank: int, seed: int, earlier: Factors | None) -> Factors:
    axes, stats = panel.axes, panel.stats
    start = random_start(axes, rank, seed) if earlier is None else warm_start(earlier, axes, rank, seed)
    scale = float(np.sqrt(stats.squares / stats.weight)) or 1.0
    factors = Factors(
        start.stores * (stats.store_rows > 0)[:, None],
        start.products * (stats.product_rows > 0)[:, None],
        start.weeks * (stats.period_rows > 0)[:, None] * (1 if earlier is None else start.scale / scale),
        scale,
    )
    return factors if earlier and earlier.rank == rank else _balanced(factors)


def _balanced(factors: Factors) -> Factors:
    """The same fit with the least ridge: each column gets one length in all three matrices."""
    matrices = factors.stores, factors.products, factors.weeks
    return _evened(factors, np.array([np.sum(matrix**2, axis=0) for matrix in matrices]))


def _rescaled(factors: Factors, stores: Penalty, products: Penalty) -> Factors:
    """The same fit with less penalty: each matrix gets one cost. Sweeps alone would creep there for long."""
    weeks = Penalty(stores.ridge).value(factors.weeks)
    return _evened(factors, np.array([stores.value(factors.stores), products.value(factors.products), weeks]))


def _evened(factors: Factors, costs: FloatArray) -> Factors:
    """`costs`, which grow with the square of each matrix or column, all become their geometric mean."""
    shares = np.sqrt(np.cbrt(costs.prod(axis=0)) / np.maximum(costs, 1e-300))
    return Factors(factors.stores * shares[0], factors.products * shares[1], factors.weeks * shares[2], factors.scale)
