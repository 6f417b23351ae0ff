"""Stacking: learn the members' weights and the corrector from the folds, and test both on the holdout folds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from atlas_spark.arrays import FloatArray, join_rows, take_rows
from atlas_spark.atlas.interface import HoldoutForecast
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.combination import combine, fit_weights
from atlas_spark.ensemble.components.decomposition import EnsembleConfig
from atlas_spark.ensemble.corrector import Corrector, earned_share, fit_corrector
from atlas_spark.ensemble.cross_validation import Fold
from atlas_spark.ensemble.members import MEMBERS
from atlas_spark.ensemble.members.member import ByMember
from atlas_spark.ensemble.time_grid import TimeGrid


@dataclass(frozen=True)
class Stacked:
    weights: ByMember
    corrector: Corrector | None
    holdouts: tuple[HoldoutForecast, ...] = ()  # the latest first


def stack(folds: Sequence[Fold], config: EnsembleConfig, grid: TimeGrid) -> Stacked:
    """Forecast each holdout with what the folds before it teach, and then learn from all folds.

    The corrector keeps the share of its correction that it earned on the holdouts, which may be none.
    """
    holdouts = []
    outcomes: list[FloatArray] = [np.zeros((3, 0))]  # each cell's correction, error and weight
    for fold in reversed(folds):
        if fold.holdout:
            (unweighted, state, cells), learnt = fold.holdout, _learn(folds, config, grid, fold.origin, networks=1)
            ensemble = replace(unweighted, weights=learnt.weights, corrector=learnt.corrector)
            holdouts.append(HoldoutForecast.of(fold.origin, ensemble, state, cells))
            if learnt.corrector:
                blend = combine(fold.cells.forecasts, learnt.weights, fold.steps)
                weights = fold.sampling_weights / (fold.cells.error_size(blend) + tuning.SMALLEST_CELL)
                outcomes.append(np.stack([learnt.corrector.correction(fold.cells, blend), fold.sales - blend, weights]))
    share = earned_share(*np.concatenate(outcomes, axis=1))
    learnt = _learn(folds, config, grid, grid.calendar.periods, tuning.NETWORKS if share else 0)
    return Stacked(learnt.weights, learnt.corrector and replace(learnt.corrector, share=share), tuple(holdouts))


def _learn(folds: Sequence[Fold], config: EnsembleConfig, grid: TimeGrid, origin: int, networks: int) -> Stacked:
    """Fit the weights, and a corrector of so many networks, to what was known at this origin."""
    earlier = [(fold, fold.relevance(origin, grid.pace)) for fold in folds if fold.origin < origin]
    priors = {member.name: member.prior for member in MEMBERS if member.gets_weight(config)}
    evidence = [(fold.cross_products, relevance) for fold, relevance in earlier if config.uses("blend")]
    weights = fit_weights(evidence, priors, grid.horizon)
    if not (earlier and networks and config.uses("corrector")):
        return Stacked(weights, None)
    parts = []
    for fold, relevance in earlier:
        importance = np.sqrt(relevance)[fold.steps] * fold.sampling_weights
        blend = combine(fold.cells.forecasts, weights, fold.steps)
        columns = {"cells": fold.cells, "blend": blend, "sales": fold.sales, "weights": importance}
        parts.append(take_rows(columns, np.flatnonzero(importance)))
    pooled: dict[str, Any] = join_rows(parts)
    if len(pooled["sales"]) < tuning.CORRECTOR_FEWEST_CELLS:
        return Stacked(weights, None)
    return Stacked(weights, fit_corrector(**pooled, seeds=range(config.settings.seed, config.settings.seed + networks)))
