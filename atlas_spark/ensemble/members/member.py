"""The interface of an ensemble member. docs/contributing.md shows how to add one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.ensemble.components.decomposition import Components, EnsembleConfig
from atlas_spark.ensemble.series_history import SeriesHistory
from atlas_spark.panel import Panel

MemberState = dict[str, FloatArray]  # arrays by name, each with a row for each series; kept as float32
ByMember = dict[str, FloatArray]  # forecasts or weights, by the member's name


@dataclass(frozen=True)
class FutureEffects:
    """Some pairs, and the effects on them that are known ahead. Each effect is (pairs, horizon)."""

    stores: IntArray
    products: IntArray
    terms: dict[str, FloatArray]  # the planned covariates, as the promotion regression's terms
    promotion: FloatArray
    calendar: FloatArray
    season: FloatArray
    on_sale: FloatArray  # the chance of it; the ensemble applies it to every member's forecast

    @cached_property
    def total(self) -> FloatArray:
        """The factor that turns a level into a forecast."""
        return self.calendar * self.season * self.promotion

    def without_plan(self, mean_lift: FloatArray) -> "FutureEffects":
        """The same future with every covariate at its usual value, and the (pairs, 1) mean lift about that."""
        zeros = np.zeros_like(self.promotion)
        return replace(self, terms=dict.fromkeys(self.terms, zeros), promotion=zeros + mean_lift)


@dataclass(frozen=True)
class Member(ABC):
    """One forecast that the ensemble weighs. A subclass is declared with `@stored`, and is saved with the model.

    Attributes:
        name: The unique key of its weight, its state and its input to the corrector.
        prior: Its weight, relative to the others', before cross-validation has tested it.
        variant_of: The member from which it differs only by a season or a trend. `--explain` counts the difference
            between the two as season and trend.
    """

    name: str
    prior: float = field(default=0.0, kw_only=True)
    variant_of: str | None = field(default=None, kw_only=True)

    def gets_weight(self, config: EnsembleConfig) -> bool:
        """Whether it takes part in the blend. It should not if its layer is skipped, or if it would repeat another.

        A member without a weight is still an input of the corrector.
        """
        return True

    def fit(self, components: Components, sample: Panel) -> "Member":
        """Return the member with any parameters that all series share. It runs on the driver, once at each origin.

        Neither the components nor the sample hold anything from after that origin. The sample has the input's own
        units; divide by `components.lifts.unit` for those of `state` and `forecast`.
        """
        return self

    @abstractmethod
    def state(self, history: SeriesHistory) -> MemberState:
        """Return what `forecast` needs to know of each series. It runs on the executors, a tile at a time."""

    def forecast(self, state: MemberState, future: FutureEffects) -> FloatArray:
        """Return (series, horizon) sales that are not negative. By default, the state's "level" times all effects."""
        return state["level"][:, None] * future.total
