"""The migration from format 1. Nothing outside this package knows that format.

Format 1 named each class by its module, and left the constants of a forecast in the code. The codec hands every object
of such a document to `migrate`, the innermost first, and gets today's object back.
"""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from atlas_spark.storage.format_1 import old_ensemble, old_intervals
from atlas_spark.tags import CLASSES

_TAGS = {
    "context.effects:Effects": "effects",
    "context.ranges:Ranges": "covariate_ranges",
    "context.regression:Centring": "centring",
    "context.regression:Regression": "regression",
    "factorization.descent:Factorization": "factorization",
    "factorization.descent:Objective": "objective",
    "factorization.factors:Factors": "factors",
    "factorization.rivals:Rivals": "rivals",
    "factorization.tuning:Candidate": "search_candidate",
    "models.atlas.model:Memory": "paper_state",
    "models.atlas.model:PaperModel": "paper_model",
    "models.training:NamedFit": "named_fit",
    "packing.keys:Keys": "keys",
    "packing.layout:Layout": "block_layout",
    "packing.layout:Splits": "splits",
    "panel.axis:Axis": "axis",
    "panel.axis:Covariances": "covariances",
    "panel.calendar:Calendar": "calendar",
    "panel.panel:Axes": "axes",
    "panel.panel:Covariate": "covariate",
    "prediction.digest:Digest": "recent_history",
    "prediction.fitted:Fitted": "fitted_model",
    "prediction.fitted:FittedSplit": "fitted_split",
    "prediction.fitted:Memory": "block_state",
    "prediction.fitted:Predictor": "predictor",
    "prediction.outlook:Notable": "notable_pairs",
    "prediction.summary:Summary": "series_summary",
    "temporal.lstm:Lstm": "lstm",
    "temporal.sarima:Order": "sarima_order",
    "temporal.sarima:Sarima": "sarima",
    "temporal.sarima:SeriesModel": "sarima_series",
}
_RENAMED_FIELDS = {
    "block_state": {"of_model": "model_state"},
    "predictor": {"newcomer_chance": "new_pair_chance"},
    "fitted_split": {"choice": "hyperparameters", "choice_age": "hyperparameters_age"},
}
_CONSTANTS: dict[str, dict[str, Any]] = {
    "covariate_ranges": {"reach": 0.5},
    "predictor": {"short_history": 8},
}
_ENSEMBLE = {
    "models.layered.model:LayeredModel": old_ensemble.ensemble,
    "models.layered.memory:Memory": old_ensemble.state,
}


def migrate(name: str, fields: dict[str, Any]) -> Any:
    """Build today's object from a class name of format 1 and its fields, which are migrated already."""
    if name in _ENSEMBLE:
        return _ENSEMBLE[name](SimpleNamespace(**fields))
    if name.startswith(("models.layered.", "prediction.intervals")):  # a part that its owner reads as it is
        return SimpleNamespace(**fields)
    tag = _TAGS[name]
    fields = {_RENAMED_FIELDS.get(tag, {}).get(field, field): value for field, value in fields.items()}
    if tag == "fitted_model":
        fields["levels"] = fields["splits"][0].predictor.calibration.cells.levels
    if tag == "fitted_split":
        old = fields["predictor"].calibration, fields.pop("shared_errors"), fields.pop("trials")
        fields["predictor"] = replace(fields["predictor"], calibration=old_intervals.calibration(*old))
    if tag == "series_summary":
        fields |= {"zero_share": np.zeros_like(fields["level"]), "is_whole": np.zeros(len(fields["level"]), bool)}
    if tag == "recent_history":  # format 1 does not tell a period without rows from one without sales
        (chain,) = fields["sales"]["chain"]
        fields["period_sales"] = np.where(chain != 0, chain, np.nan)
        fields["period_rows"] = np.zeros(len(chain), np.int64)  # it kept none, and so no period counts as thin
    return CLASSES[tag](**fields, **_CONSTANTS.get(tag, {}))
