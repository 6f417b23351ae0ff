"""The report's fit diagnostics: the members' weights, how each factorization converged, and its latent series."""

from dataclasses import dataclass

import numpy as np

from atlas_spark.atlas.interface import NamedFit
from atlas_spark.panel import Calendar
from atlas_spark.report.charts import Json, line
from atlas_spark.report.words import period_labels
from atlas_spark.training.fitted import FittedModel

_FITS = 8
_LATENT_SERIES = 6
_LEAST_SIZE = 1e-3  # a ridge empties the factors that it has no use for. One below this share of the largest is dead


@dataclass(frozen=True)
class FitDiagnostics:
    name: str
    objective: str
    converged: bool
    sweeps: int
    losses: Json
    latent: list[tuple[int, Json]]  # each factor's number and chart, the largest norm first
    dead: int


def diagnostics(fitted: FittedModel) -> list[FitDiagnostics]:
    """Return the loss curve and the leading latent series of each of the model's first few factorizations."""
    fits = [(fitted.layout.splits.names[split.number], fit) for split in fitted.splits for fit in split.fits]
    return [_fit_diagnostics(split, fit, fitted.axes.calendar) for split, fit in fits[:_FITS]]


def member_weights(fitted: FittedModel) -> dict[str, float]:
    """Return each member's weight, in the mean over the splits. The paper's model has none."""
    weights: dict[str, list[float]] = {}
    for record in fitted.weight_records():
        weights.setdefault(record["member"], []).append(record["weight"])
    return {member: float(np.mean(each)) for member, each in weights.items()}


def _fit_diagnostics(split: str | None, fit: NamedFit, calendar: Calendar) -> FitDiagnostics:
    factors, losses = fit.factorization.factors, np.array(fit.factorization.losses)
    sizes = np.prod(
        [np.linalg.norm(matrix, axis=0) for matrix in (factors.stores, factors.products, factors.weeks)], axis=0
    )
    alive = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > _LEAST_SIZE * max(sizes.max(), 1))]
    labels = period_labels(calendar, calendar.periods - len(factors.weeks), calendar.periods)
    latent = [
        (int(column) + 1, {"labels": labels, "lines": [line("Value", "history", factors.weeks[:, column])]})
        for column in alive[:_LATENT_SERIES]
    ]
    sweeps = [str(sweep + 1) for sweep in range(len(losses))]
    return FitDiagnostics(
        f"{fit.name} ({split})" if split else fit.name,
        str(fit.objective),
        fit.factorization.converged,
        len(losses),
        {"labels": sweeps, "prefix": "Sweep ", "lines": [line("Loss", "forecast", losses)]},
        latent,
        factors.rank - len(alive),
    )
