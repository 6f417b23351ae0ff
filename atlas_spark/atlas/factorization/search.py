"""Hyperparameter search: choose the rank, the ridge and the penalties by validation error, one at a time.

Where the best value is at the edge of its grid, the search goes on in that direction for as long as it gains.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from atlas_spark import limits
from atlas_spark.atlas.factorization.descent import Objective
from atlas_spark.atlas.factorization.factors import Factors
from atlas_spark.panel import Panel, members_by_group
from atlas_spark.settings.declaration import ModelSettings
from atlas_spark.tags import stored

RANKS = (4, 8, 16, 32, 64)
RIDGES = (3.0, 0.5, 20.0)
WEIGHTS = (1.0, 10.0)
RIVALRIES = (0.5, -0.5)
_LEAST_GAIN = 0.002  # a change must lower the error by this share: less is noise
_LEAST_RANK_GAIN = 0.01  # and a rank above its grid by this share, since doubling it makes a sweep three times as slow
_FURTHER_STEPS, _STEP = 4, 3.0  # how often the search goes on past the edge of a grid, and by what factor
_LARGEST_SEARCHED_GROUP = 1000  # the penalty of a larger one costs more than the rest of a sweep

# (objective, factors to start from) -> (validation error, the fitted factors)
Evaluate = Callable[[Objective, Factors | None], tuple[float, Factors]]


@stored("search_candidate")
class Candidate:
    objective: Objective
    error: float


def first_objective(settings: ModelSettings, panel: Panel) -> Objective:
    """Return the hyperparameters that the user set, with defaults for the rest."""
    axes = panel.axes
    aimed = settings.estimate_covariance or settings.rivalry is not None or axes.stores.covariances
    products_aimed = settings.product_rivalry is not None or axes.products.covariances
    return Objective(
        rank=min(settings.rank or RANKS[0], highest_rank(panel)),
        ridge=settings.ridge or RIDGES[0],
        competition=_or(settings.competition, WEIGHTS[0] if aimed else 0.0),
        rivalry=_or(settings.rivalry, 0.0 if axes.stores.covariances else RIVALRIES[0]),
        product_competition=_or(settings.product_competition, WEIGHTS[0] if products_aimed else 0.0),
        product_rivalry=_or(settings.product_rivalry, 0.0 if axes.products.covariances else RIVALRIES[0]),
        estimate_covariance=settings.estimate_covariance,
    )


def highest_rank(panel: Panel) -> int:
    """Return the highest rank worth fitting to the panel, capped by its number of series and by `limits.RANK`.

    Any tensor is fitted exactly at a rank equal to the product of its two shorter sides.
    """
    stats = panel.stats
    sides = sorted(int(np.count_nonzero(rows)) for rows in (stats.store_rows, stats.product_rows, stats.period_rows))
    return min(sides[0] * sides[1], stats.series, limits.RANK)


def search_hyperparameters(
    settings: ModelSettings,
    panel: Panel,
    evaluate: Evaluate,
    ranks: tuple[int, ...] = RANKS,
    most_rank: int = limits.RANK,
) -> tuple[Candidate, Factors, tuple[Candidate, ...]]:
    """Search greedily over the hyperparameters that the user left unset.

    Returns the best candidate, its factors, and all candidates that were tried. Each fit is warm-started from the best
    so far. The rank goes past its grid only up to `most_rank`.
    """
    first = first_objective(settings, panel)
    search = _Search(evaluate, first if settings.rank else replace(first, rank=min(ranks[0], highest_rank(panel))))
    if settings.rank is None:
        misses = 0
        for rank in ranks[1:]:
            if misses < 2 and rank <= highest_rank(panel):
                misses = 0 if search.attempt(rank=rank) else misses + 1
        search.go_on("rank", ranks, 2, min(highest_rank(panel), most_rank), _LEAST_RANK_GAIN)
    if settings.ridge is None:
        any(search.attempt(ridge=ridge) for ridge in RIDGES[1:])
        search.go_on("ridge", RIDGES, _STEP)
    axes = panel.axes
    for prefix, axis in (("", axes.stores), ("product_", axes.products)):
        sizes = [len(members) for _, members in members_by_group(axis.groups)]
        if sizes and max(sizes) <= _LARGEST_SEARCHED_GROUP:
            targeted = axis.covariances is not None or (settings.estimate_covariance and not prefix)
            _search_penalty(search, settings, f"{prefix}competition", f"{prefix}rivalry", targeted)
    return search.best, search.factors, tuple(search.tried)


def search_ridge(
    objective: Objective, evaluate: Evaluate, ridges: tuple[float, ...]
) -> tuple[float, tuple[Candidate, ...]]:
    """Try every one of these ridges with an objective, and return the best and all candidates that were tried."""
    search = _Search(evaluate, replace(objective, ridge=ridges[0]))
    for ridge in ridges[1:]:
        search.attempt(0, ridge=ridge)
    search.go_on("ridge", ridges, _STEP, least_gain=_LEAST_GAIN / 10)
    return search.best.objective.ridge, tuple(search.tried)


class _Search:
    def __init__(self, evaluate: Evaluate, first: Objective) -> None:
        self._evaluate = evaluate
        error, self.factors = evaluate(first, None)
        self.best = Candidate(first, error)
        self.tried = [self.best]

    def attempt(self, least_gain: float = _LEAST_GAIN, /, **changes: Any) -> bool:
        """Evaluate the best objective so far with these changes, and return whether it became the new best."""
        objective = replace(self.best.objective, **changes)
        if any(objective == candidate.objective for candidate in self.tried):
            return False
        error, factors = self._evaluate(objective, self.factors)
        self.tried.append(Candidate(objective, error))
        if better := error < (1 - least_gain) * self.best.error:
            self.best, self.factors = self.tried[-1], factors
        return better

    def go_on(
        self, name: str, grid: tuple[float, ...], step: float, most: float = np.inf, least_gain: float = _LEAST_GAIN
    ) -> None:
        """If the best value is the highest or the lowest of its grid, multiply or divide it while that gains."""
        value = getattr(self.best.objective, name)
        factor = {min(grid): 1 / step, max(grid): step}.get(value)
        for _ in range(_FURTHER_STEPS if factor else 0):
            value = type(value)(value * factor)
            if not (0 < value <= most and self.attempt(least_gain, **{name: value})):
                return


def _search_penalty(search: _Search, settings: ModelSettings, weight: str, rivalry: str, targeted: bool) -> None:
    set_weight, set_rivalry = getattr(settings, weight), getattr(settings, rivalry)
    if set_weight == 0:
        return
    rivalries = RIVALRIES if set_rivalry is None and not targeted else (getattr(search.best.objective, rivalry),)
    for target in rivalries:
        search.attempt(**{weight: set_weight or WEIGHTS[0], rivalry: target})
    if set_weight is None and getattr(search.best.objective, weight):
        for other in (*WEIGHTS[1:], 0.0):
            search.attempt(**{weight: other})
        search.go_on(weight, WEIGHTS, _STEP)


def _or(given: float | None, otherwise: float) -> float:
    return otherwise if given is None else given
